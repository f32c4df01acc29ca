"""From a user's arguments to the runs that they ask for, all checked before the first starts."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.common.errors import InputError
from hil.plan import Scenario, find_plans, load_scenario
from hil.rigs.connection import PlantConnection, open_rig
from hil.rigs.opendss.connection import open_fast, open_real_time

if TYPE_CHECKING:  # With it come the tables of every kind of link, which a run on the software plant does not need.
    from hil.rigs.signal_map.binding import RigBinding


@dataclass(frozen=True)
class Job:
    """A scenario and where it runs: on the rig that it is bound to, or else on the software plant."""

    scenario: Scenario
    binding: "RigBinding | None" = None

    def __post_init__(self) -> None:
        if self.scenario.plan.controller.on_rig and not self.binding:
            raise InputError(
                f'{self.scenario.path}: controller.kind: "on-rig" needs the rig that the controller is wired to, and '
                "the software plant has none; give --rig FILE, which hil emulate --box writes for a rehearsal"
            )

    @property
    def rig_path(self) -> Path | None:
        return self.binding.rig.path if self.binding else None

    @property
    def plant_name(self) -> str:
        if not self.binding:
            return "software"
        file = self.binding.rig.file
        return f"rig {file.name}, over {file.link.kind}" + (
            f", {file.simulation} simulation" if file.simulation else ""
        )

    @property
    def plant_outlives_run(self) -> bool:
        """Whether the next run meets the plant as this one leaves it."""
        return self.binding is not None

    def connect(self, check_stop: Callable[[], None], *, fast: bool = False) -> AbstractContextManager[PlantConnection]:
        if self.binding:
            return open_rig(self.binding, check_stop)
        return open_fast(self.scenario) if fast else open_real_time(self.scenario, check_stop)


def load_jobs(plan: str, rig_path: Path | None, changes: Mapping[str, Any]) -> list[Job]:
    """Load every plan that `plan` stands for; an error in any of them, or in the rig file, refuses them all."""
    jobs: list[Job] = []
    problems: list[str] = []
    rig = None
    if rig_path:
        from hil.rigs.config.rig_file import load_rig
        from hil.rigs.signal_map.binding import bind_rig

        try:
            rig = load_rig(rig_path)
        except InputError as error:
            problems += error.problems
    for path in find_plans(plan):
        try:
            scenario = load_scenario(path, changes)
            binding = bind_rig(scenario, rig) if rig else None
            if rig or not rig_path:
                jobs.append(Job(binding.scenario if binding else scenario, binding))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return jobs
