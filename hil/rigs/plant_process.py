"""The software plant's own process, for runs in real time."""

from hil.links.parent import serve_parent
from hil.plan.feeders import PlantSpec
from hil.rigs.software import SoftwareDevice

if __name__ == "__main__":
    serve_parent(lambda config: SoftwareDevice(PlantSpec.model_validate_json(config), alone=True))
