"""The probes by which a model says that a run must end."""

from collections.abc import Sequence
from dataclasses import replace

from hil.common.errors import PlantError, join_names
from hil.links.interface import Link, RunConfig, Sample, SingleLink


def with_alarms(config: RunConfig, alarms: Sequence[str]) -> RunConfig:
    return config.model_copy(update={"reads": (*config.reads, *alarms)})


class AlarmLink(SingleLink):
    """A link that reads the alarms along with the run's signals.

    They are judged here and not in the gateway, which answers no more reads after a failure. The delivered power could
    then not confirm the safe setpoints.
    """

    def __init__(self, link: Link, alarms: Sequence[str]) -> None:
        self._link, self._alarms = link, alarms
        self._ending = False
        self.acknowledges = link.acknowledges
        self.capabilities, self.plant_time_s = link.capabilities, link.plant_time_s
        self.write, self.stop = link.write, link.stop

    @property
    def plant_busy_us(self) -> float:
        return self._link.plant_busy_us

    @property
    def lost_port(self) -> str:
        return self._link.lost_port

    def start(self, config: RunConfig) -> None:
        self._ending = False
        self._link.start(with_alarms(config, self._alarms))

    def read(self, timeout_s: float) -> Sample | None:
        if (sample := self._link.read(timeout_s)) is None:
            return None
        count = len(sample.values) - len(self._alarms)
        states = zip(self._alarms, sample.values[count:], strict=True)
        if not self._ending and (raised := [f"{name} reads {value:g}" for name, value in states if value != 0]):
            remedy = "if an earlier run left it raised, restart the simulation"
            raise PlantError(f"the model raised an alarm: {join_names(raised)}; {remedy}")
        return replace(sample, values=sample.values[:count])

    def make_safe(self) -> bool:
        self._ending = True
        return self._link.make_safe()
