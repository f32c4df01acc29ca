"""The order and the independence of the requests to several links."""

import threading
from contextlib import ExitStack, closing
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from hil.common.errors import PlantError
from hil.links.interface import Gaps, RunConfig, Sample, StopReport
from hil.rigs.config.link import LinkTable
from hil.rigs.safety.monitor import SafetyLimits, SafetyMonitor
from hil.rigs.several.link import CombinedLink
from hil.rigs.several.member import Member
from hil.rigs.signal_map.readings import Reading

LONG_S = 30.0
CONFIG = RunConfig(
    reads=("b:v", "c:v"), writes=("c:q", "b:q"), initial=(1, 2), safe=(0, 0), period_s=0.01, watchdog_s=1
)


class Recorded:
    """A link that notes each request, and first calls what `before` has for it."""

    acknowledges, lost_port, plant_busy_us = True, "", 0.0

    def __init__(self, name, log):
        self.name, self.log, self.before, self.written = name, log, {}, []
        self.time_s, self.step_s = 0.0, 1.0

    def _note(self, request):
        self.before.get(request, lambda: None)()
        self.log.append(f"{request} {self.name}")

    def start(self, config):
        self._note("start")

    def read(self, timeout_s):
        self._note("read")
        self.time_s += self.step_s
        return Sample(np.array([ord(self.name)]), self.time_s)

    def write(self, values, timeout_s):
        self.written.append(list(values))
        return True

    def make_safe(self):
        self._note("safe")
        return True

    def stop(self):
        self._note("stop")
        return StopReport(flags=("flag",) if self.name == "a" else ())


@pytest.fixture
def rig():
    """Link a has no signals."""
    log = []
    links = {name: Recorded(name, log) for name in "abc"}
    with ExitStack() as stack:
        members = [stack.enter_context(closing(Member(LinkTable(kind="", name=name), links[name]))) for name in links]
        yield Stub(link=CombinedLink(members), log=log, **links)


def fail():
    raise PlantError("it broke")


def test_links_start_in_order_and_stop_in_reverse_once_all_are_safe(rig, wait_for):
    rig.c.before["start"] = lambda: wait_for(lambda: [2] in rig.b.written)  # Its watchdog is fed meanwhile.
    rig.link.start(CONFIG)
    rig.a.written.clear()
    assert list(rig.link.read(LONG_S).values) == [ord("b"), ord("c")]
    assert rig.link.write(np.array([5.0, 6.0]), LONG_S)
    assert rig.link.make_safe()
    assert rig.link.stop().flags == ("link a: flag",)
    assert (rig.a.written, rig.b.written[-1], rig.c.written[-1]) == ([[]], [6], [5])
    assert rig.log[:3] + rig.log[-3:] == ["start a", "start b", "start c", "stop c", "stop b", "stop a"]


def test_a_link_that_hangs_holds_up_no_other(rig, wait_for):
    release = threading.Event()
    rig.b.before["read"] = lambda: release.wait(LONG_S)
    rig.link.start(CONFIG)
    wait_for(lambda: rig.link.read(0.05).gaps == Gaps(late=("b",), frozen=()))
    assert not rig.link.write(np.array([5.0, 6.0]), LONG_S)
    assert rig.c.written[-1] == [5]
    rig.c.before["safe"] = release.set
    assert rig.link.make_safe()
    assert rig.log.index("read c") < rig.log.index("read b")


def test_a_miss_counts_against_the_plant_of_the_slowest_link(rig):
    def busy(link, busy_us):
        link.plant_busy_us += busy_us

    b, c = rig.link.members[1:]
    rig.b.before["read"] = lambda: busy(rig.b, 7)
    rig.c.before["read"] = lambda: busy(rig.c, 100)
    rig.link.start(CONFIG)
    rig.link.read(LONG_S)
    assert rig.link.plant_busy_us == (7 if b.took_s > c.took_s else 100)


def test_a_link_that_fails_is_named_and_keeps_no_other_from_its_end(rig):
    rig.link.start(CONFIG)
    rig.c.before = dict.fromkeys(("read", "safe", "stop"), fail)
    with pytest.raises(PlantError, match="link c: it broke"):
        rig.link.read(LONG_S)
    assert (rig.link.make_safe(), rig.link.unacknowledged) == (False, ["c"])
    assert rig.link.read(LONG_S).values[0] == ord("b")
    assert rig.link.stop().flags[0].startswith("link c: it could not be stopped")
    assert {"safe b", "stop b", "stop a"} <= set(rig.log)


def test_a_link_after_one_that_cannot_start_is_left_alone(rig):
    rig.b.before["start"] = fail
    with pytest.raises(PlantError, match="link b: it broke"):
        rig.link.start(CONFIG)
    assert not rig.link.make_safe()
    rig.link.stop()
    assert sorted(rig.log) == ["safe a", "safe b", "start a", "stop a", "stop b"]


def test_the_clock_of_every_link_is_watched(rig):
    rig.link.start(CONFIG)
    rig.link.read(LONG_S)
    rig.c.step_s = 0
    sample = rig.link.read(LONG_S)
    assert (str(sample.gaps), sample.plant_t_s, np.isnan(sample.values[1])) == (
        "the clock of link c is frozen",
        2,
        True,
    )
    rig.c.step_s = -1
    rig.link.read(LONG_S)
    assert rig.link.stop().flags[0].startswith("link c: its clock went back")


def test_a_voltage_trips_while_another_link_is_silent():
    context = Stub(nodes=("end.1",), period_s=0.1, optional=Stub(lines=()))
    monitor = SafetyMonitor(context, SafetyLimits(stale_s=2, trip_max_pu=1.1))
    reading = Reading(np.array([1.2]), np.array([np.nan]), np.empty(0), 0.0, 0.0, gaps=Gaps(("inverter",), ()))
    assert not monitor.is_fresh(reading)
    assert "node end.1 read 1.2 pu" in str(monitor.trip_reason(None, 0))


def test_a_voltage_that_comes_in_every_other_tick_still_trips():
    limits = SafetyLimits(stale_s=2, trip_max_pu=1.1, trip_after_s=0.3)
    monitor = SafetyMonitor(Stub(nodes=("a.1", "b.1"), period_s=0.1), limits)
    readings = [Reading(np.array([1.0, v_pu]), np.empty(0), np.empty(0), 0.0, 0.0) for v_pu in [1.2, np.nan] * 3]
    assert [tick for tick, reading in enumerate(readings) if monitor.trip_reason(reading, tick)] == [4]
