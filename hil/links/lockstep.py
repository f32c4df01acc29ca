"""A link with no wire: the device lives in this process and moves only with the run's clock."""

from hil.common.clock import Clock
from hil.common.signals import Floats
from hil.links.interface import Capabilities, Device, RunConfig, Sample, SingleLink, StopReport


class LockstepLink(SingleLink):
    plant_busy_us = 0.0
    acknowledges = True
    lost_port = ""

    def __init__(self, device: Device, clock: Clock) -> None:
        self._device = device
        self._clock = clock
        self._config: RunConfig | None = None
        self._started_ns = 0

    def capabilities(self) -> Capabilities:
        return self._device.capabilities()

    def start(self, config: RunConfig) -> None:
        self._device.start(config)
        self._config = config
        self._started_ns = self._clock.now_ns()

    def plant_time_s(self, timeout_s: float) -> float:
        return self._device.time_s()

    def read(self, timeout_s: float) -> Sample:
        self._device.advance(self._clock.now_ns() - self._started_ns)
        sample = self._device.read()
        return Sample(sample.values, sample.plant_t_s, age_us=0.0)

    def write(self, values: Floats, timeout_s: float) -> bool:
        self._device.write(values)
        return True

    def make_safe(self) -> bool:
        return self._config is not None and self.write(self._config.safe_values(), 0.0)

    def stop(self) -> StopReport:
        return StopReport(flags=self._device.stop(), warnings=self._device.take_warnings())
