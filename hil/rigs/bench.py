"""Everything on the plant's side of a run, opened and ready to start."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from hil.clock import Clock, SimulatedClock, WallClock
from hil.links.client import FrameLink
from hil.links.interface import Contract, Link
from hil.links.lockstep import LockstepLink
from hil.links.zeromq import ZmqChannel
from hil.loop import Limits
from hil.plan import Scenario
from hil.rigs.child import Child
from hil.rigs.software import SoftwareDevice
from hil.rigs.wiring import WiredPlant, software_wires

_LOAD_TIMEOUT_S = 300.0


@dataclass(frozen=True)
class Bench:
    link: Link
    plant: WiredPlant
    contract: Contract
    clock: Clock
    limits: Limits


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
    with (
        closing(Child("hil.rigs.plant_process", scenario.plant.model_dump_json(), what)) as child,
        closing(ZmqChannel(child.address(_LOAD_TIMEOUT_S))) as channel,
    ):
        yield _software_bench(scenario, FrameLink(channel, what, watch=child.check_alive), WallClock(check_stop))


def _software_bench(scenario: Scenario, link: Link, clock: Clock) -> Bench:
    patience_s = max(2.0, 3 * scenario.scope.period_s)
    plant = WiredPlant(scenario, link, software_wires(scenario))
    return Bench(link, plant, plant.contract(watchdog_s=patience_s), clock, Limits(stale_s=patience_s))
