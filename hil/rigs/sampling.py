"""Work a plant outside a run: sample its readings, or write to it with the same care as a run does."""

import time
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from hil.common.errors import PlantError
from hil.common.interrupts import InterruptHandler
from hil.common.signals import NO_VALUES, Floats
from hil.links.interface import Gaps, Link
from hil.rigs.config.link import LinkTable
from hil.rigs.connection import PlantConnection, Shutdown
from hil.rigs.several.link import CombinedLink
from hil.rigs.several.routing import signals_on
from hil.rigs.signal_map.binding import RigBinding


@dataclass(frozen=True)
class ReadingSamples:
    """`v_pu` has a row for each fresh reading, and the times an entry for each attempt.

    `positions`, and the plan's `optional` signals, are those of the last. `gaps` are the last that there were.
    """

    v_pu: Floats
    read_us: Floats
    plant_us: Floats
    stale: int
    positions: Floats
    optional: Floats
    gaps: Gaps | None = None


@dataclass(frozen=True)
class WriteTime:
    """What a tick's write takes on the link of this table: its own time, and the plant's for each call."""

    table: LinkTable
    link_s: float = 0.0
    call_s: float = 0.0
    calls: int = 1

    @property
    def plant_s(self) -> float:
        return self.calls * self.call_s

    @property
    def total_s(self) -> float:
        return self.link_s + self.plant_s


@contextmanager
def running(connection: PlantConnection, stop: InterruptHandler, *, write: bool) -> Iterator[Future[Shutdown]]:
    """Start the plant, and end as a run ends. The future then holds how that went.

    Raises `PlantError` if the rig may not be safe, whatever else was raised.
    """
    if not write:
        connection = replace(
            connection, config=connection.config.model_copy(update={"writes": (), "initial": (), "safe": ()})
        )
    ended = Future[Shutdown]()
    try:
        with stop.interruptible():
            if write:
                connection.start()
            else:
                connection.link.start(connection.config)
        yield ended
    finally:
        ended.set_result(shutdown := connection.finish())
        if shutdown.unsafe:
            raise PlantError(shutdown.unsafe)


def paced(connection: PlantConnection) -> Iterator[None]:
    """Yield once a period, without making up for lost time."""
    while True:
        due_ns = connection.clock.now_ns() + round(connection.config.period_s * 1e9)
        yield
        connection.clock.wait_until(due_ns)


def sample_readings(connection: PlantConnection, ticks: int) -> ReadingSamples:
    """Read once a period, with time to spare, so that a slow rig is measured and not given up on."""
    fresh, read_us, plant_us = [], [], []
    plant_t_s, gaps = -np.inf, None
    positions = optional = NO_VALUES
    for _ in zip(range(ticks), paced(connection), strict=False):
        began_ns, busy_us = time.perf_counter_ns(), connection.plant.busy_us
        reading = connection.plant.read(connection.limits.stale_s / 2)
        read_us.append((time.perf_counter_ns() - began_ns) / 1e3)
        plant_us.append(connection.plant.busy_us - busy_us)
        if reading and reading.gaps:
            gaps = reading.gaps
        elif reading and reading.plant_t_s != plant_t_s:
            fresh.append(reading.v_pu)
            plant_t_s, positions = reading.plant_t_s, reading.positions
            optional = np.concatenate((reading.p_delivered_kw, reading.i_a, reading.losses_kw))
    return ReadingSamples(
        np.array(fresh), np.array(read_us), np.array(plant_us), ticks - len(fresh), positions, optional, gaps
    )


def write_time(connection: PlantConnection, binding: RigBinding) -> WriteTime:
    """Estimate a write from the plant's smallest request. Of several links, return the slowest."""
    setpoints = binding.scenario.base_setpoints()
    signals = [mapping.signal for name, mapping in binding.signal_map.writes if name in setpoints]
    together, timeout_s = connection.capabilities.set_together, connection.limits.stale_s / 2
    if not isinstance(connection.link, CombinedLink):
        return _write_time(binding.rig.file.link, connection.link, signals, together, timeout_s)
    asked = {
        each: each.submit(_write_time, each.table, each.link, own, signals_on(each.table, together), timeout_s)
        for each in connection.link.members
        if (own := signals_on(each.table, signals))
    }
    times = [member.result(future) for member, future in asked.items()]
    return max(times, key=lambda each: each.total_s, default=WriteTime(binding.rig.file.link))


def _write_time(
    table: LinkTable, link: Link, signals: Collection[str], set_together: Collection[str], timeout_s: float
) -> WriteTime:
    times_s = []
    for _ in range(5):
        began_s, busy_us = time.perf_counter(), link.plant_busy_us
        if link.plant_time_s(timeout_s) is None:
            return WriteTime(table)
        call_s = (link.plant_busy_us - busy_us) / 1e6
        times_s.append((max(time.perf_counter() - began_s - call_s, 0.0), call_s))
    link_s, call_s = np.median(times_s, axis=0)
    return WriteTime(table, float(link_s), float(call_s), table.calls_per_write(signals, set_together))
