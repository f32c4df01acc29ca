"""Everything on the plant's side of a run, opened and ready to start."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from hil.common.clock import Clock, WallClock
from hil.common.errors import InputError, join_names
from hil.links.interface import ONLY_LINK, Capabilities, Link, RunConfig, StopReport
from hil.rigs.lock import rig_lock
from hil.rigs.plant_clock import PlantClock
from hil.rigs.safety.monitor import SafetyLimits
from hil.rigs.safety.safe_state import SafePower
from hil.rigs.safety.startup import await_steady
from hil.rigs.signal_map.binding import RigBinding, capability_problems
from hil.rigs.signal_map.mapping import MappedPlant

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shutdown:
    """
    Attributes:
        confirmed: The plant has shown that it is at the safe setpoints.
        unsafe: Why a rig may not be, where it could have shown so.
    """

    confirmed: bool
    unsafe: str
    report: StopReport


@dataclass(frozen=True)
class PlantConnection:
    """`binding` is absent for the software plant, which starts steady and ends with the run."""

    capabilities: Capabilities
    link: Link
    plant: MappedPlant
    config: RunConfig
    clock: Clock
    limits: SafetyLimits
    binding: RigBinding | None = None

    def start(self) -> None:
        """Start the plant, and return when tick 0 is due."""
        self.link.start(self.config)
        if self.binding:
            await_steady(self.binding, self.plant, self.clock)
            if self.binding.scenario.plan.controller.on_rig:
                self.plant.enable_controller()

    def finish(self) -> Shutdown:
        """Apply the safe setpoints, see them delivered, and only then stop. Never raises."""
        try:
            confirmed, problem = self._make_safe()
        except Exception as error:
            log.exception("the safe setpoints could not be applied")
            confirmed, problem = False, f"the safe setpoints could not be applied: {type(error).__name__}: {error}"
        try:
            report = self.link.stop()
        except Exception as error:
            log.exception("the plant could not be stopped")
            report = StopReport(flags=(f"the plant could not be stopped: {type(error).__name__}: {error}",))
        # The software plant ends with the run, so its silence makes the run invalid and endangers nobody.
        unsafe, flag = (problem and f"the rig may not be safe: {problem}", "") if self.binding else ("", problem)
        flags = tuple(filter(None, (self.link.lost_port, *report.flags, flag)))
        return Shutdown(confirmed, unsafe, report.model_copy(update={"flags": flags}))

    def _make_safe(self) -> tuple[bool, str]:
        acknowledged = self.link.make_safe()
        controls_ders = not self.binding or self.binding.controls_ders
        if not self.config.writes:
            return acknowledged and controls_ders, ""
        lost = () if acknowledged else self.link.unacknowledged
        unheard = _describe_unacknowledged(lost) if lost else ""
        if not self.binding:
            return not lost, unheard
        if not controls_ders:
            return False, unheard
        # The DERs on the links that still answer get time to reach their safe setpoints before any link stops.
        period_s, power = self.config.period_s, SafePower(self.binding, self.plant, lost)
        problem = power.wait(max(self.clock.host_s(period_s * 1e9) / period_s, 1.0))
        if lost or problem:
            return False, "; ".join(filter(None, (unheard, problem)))
        # With no acknowledgement, only power that has left its safe value and come back shows that the rig hears us.
        heard = acknowledged or all(map(power.has_answered, self.link.without_echo))
        return heard and not power.silent_powers, ""


def _describe_unacknowledged(links: Sequence[str]) -> str:
    where = "" if ONLY_LINK in links else f" on link {join_names(links)}"
    return f"the safe setpoints were not acknowledged{where}"


@contextmanager
def connect_rig(binding: RigBinding, check_stop: Callable[[], None]) -> Iterator[PlantConnection]:
    """Lock the rig and ask what it offers. Nothing is set yet."""
    table = binding.rig.file.link
    with rig_lock(table.lock_names(), binding.scenario.plan.name), table.open(binding.groups) as link:
        capabilities = link.capabilities()
        clock = PlantClock(link, binding.limits.stale_s, check_stop) if capabilities.paced else WallClock(check_stop)
        yield PlantConnection(
            capabilities,
            link,
            MappedPlant(binding.scenario, link, binding.signal_map),
            binding.config,
            clock,
            binding.limits,
            binding,
        )


@contextmanager
def open_rig(binding: RigBinding, check_stop: Callable[[], None]) -> Iterator[PlantConnection]:
    """Like `connect_rig`, but raises `InputError` if the rig is not as its file says."""
    with connect_rig(binding, check_stop) as connection:
        if problems := [
            problem for each in capability_problems(binding, connection.capabilities).values() for problem in each
        ]:
            raise InputError(*(f"{binding.rig.path}: {problem}" for problem in problems))
        yield connection
