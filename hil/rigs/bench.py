"""Everything on the plant's side of a run, opened and ready to start."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from hil.child import GRACE_S, Child
from hil.clock import Clock, SimulatedClock, WallClock
from hil.errors import InputError
from hil.links.client import FrameLink
from hil.links.interface import Catalog, Contract, Debrief, Link
from hil.links.lockstep import LockstepLink
from hil.links.zeromq import ZmqChannel
from hil.loop import Limits
from hil.plan import Scenario
from hil.rigs.fitting import Fit, catalog_faults
from hil.rigs.lock import rig_lock
from hil.rigs.pacing import PlantClock
from hil.rigs.software import SoftwareDevice
from hil.rigs.wiring import WiredPlant, contract_for, software_wiring

_LOAD_TIMEOUT_S = 300.0


@dataclass(frozen=True)
class Bench:
    catalog: Catalog
    link: Link
    plant: WiredPlant
    contract: Contract
    clock: Clock
    limits: Limits

    def finish(self) -> tuple[bool, Debrief]:
        """Go safe and only then stop. Returns whether the plant acknowledged the safe values. Never raises."""
        safe = self.link.make_safe()
        debrief = self.link.stop()
        if self.link.acknowledges and self.contract.writes and not safe:
            flags = (*debrief.flags, "the plant did not acknowledge the safe setpoints")
            debrief = debrief.model_copy(update={"flags": flags})
        return safe, debrief


@contextmanager
def open_fast(scenario: Scenario) -> Iterator[Bench]:
    """The software plant in this process, in lockstep on simulated time."""
    clock = SimulatedClock()
    with closing(SoftwareDevice(scenario.plant)) as device:
        yield _software_bench(scenario, LockstepLink(device, clock), clock)


@contextmanager
def open_real_time(scenario: Scenario, check_stop: Callable[[], None]) -> Iterator[Bench]:
    """The software plant in its own process and on its own clock, reached over ZeroMQ as a rig is."""
    what = "the OpenDSS plant"
    child = Child("hil.rigs.plant_process", scenario.plant.model_dump_json(), what)
    try:
        with closing(ZmqChannel(child.address(_LOAD_TIMEOUT_S))) as channel:
            yield _software_bench(scenario, FrameLink(channel, what, watch=child.check_alive), WallClock(check_stop))
    finally:
        child.close(GRACE_S)


@contextmanager
def connect_rig(fit: Fit, check_stop: Callable[[], None]) -> Iterator[Bench]:
    """Lock the rig and ask what it offers. Nothing is set yet."""
    table = fit.rig.file.link
    with rig_lock(table.identity(), fit.scenario.plan.name), table.open(fit.groups) as link:
        catalog = link.catalog()
        clock = PlantClock(link, fit.limits.stale_s, check_stop) if catalog.paced else WallClock(check_stop)
        yield Bench(catalog, link, WiredPlant(fit.scenario, link, fit.wiring), fit.contract, clock, fit.limits)


@contextmanager
def open_rig(fit: Fit, check_stop: Callable[[], None]) -> Iterator[Bench]:
    """Like `connect_rig`, but raises `InputError` if the rig is not as its file says."""
    with connect_rig(fit, check_stop) as bench:
        if faults := [fault for each in catalog_faults(fit, bench.catalog).values() for fault in each]:
            raise InputError(*(f"{fit.rig.path}: {fault}" for fault in faults))
        yield bench


def _software_bench(scenario: Scenario, link: Link, clock: Clock) -> Bench:
    limits, wiring = Limits.of(scenario.scope.period_s), software_wiring(scenario)
    contract = contract_for(scenario, wiring, watchdog_s=limits.stale_s)
    return Bench(link.catalog(), link, WiredPlant(scenario, link, wiring), contract, clock, limits)
