"""The Typhoon gateway's own process, for a run that starts one itself."""

from hil.links.parent import serve_parent
from hil.typhoon.device import TyphoonDevice
from hil.typhoon.settings import TyphoonSettings

if __name__ == "__main__":
    serve_parent(lambda config: TyphoonDevice(TyphoonSettings.model_validate_json(config)))
