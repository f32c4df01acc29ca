"""The harness's end of a direct link."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hil.common.errors import PlantError, join_names
from hil.common.signals import Floats
from hil.links.interface import Capabilities, RunConfig, Sample, SingleLink, StopReport
from hil.rigs.direct.echo import MOST_UNCONFIRMED, UnconfirmedWrites
from hil.rigs.direct.layout import Fields, Layout
from hil.rigs.direct.stream import RESTART_FRAMES, SequenceFilter, Stream

# On Windows, Ctrl-C cannot break a blocking receive, so every wait is cut into slices.
_SLICE_S = 0.05
# With no echo to wait for: enough for the rig to find the frames' alignment, and to accept a new count.
_BLIND_REPEATS = 3 + RESTART_FRAMES


def capabilities_of(layout: Layout, where: str) -> Capabilities:
    return Capabilities(description=f"direct link, {where}", reads=layout.reads, writes=layout.writes)


class DirectLink(SingleLink):
    """Takes the newest of the frames that a rig streams, and sends one frame for each write.

    Args:
        where: The other end, for messages.
        timeout_s: How long to wait in the calls that have no tick to keep: `capabilities`, `start` and `make_safe`.
    """

    plant_busy_us = 0.0

    def __init__(self, channel: Stream, layout: Layout, where: str, *, timeout_s: float = 3.0) -> None:
        self.acknowledges = layout.from_rig.has("echo")
        self._channel = channel
        self._layout = layout
        self._where = where
        self._timeout_s = timeout_s
        codec = layout.from_rig
        self._filter = SequenceFilter(codec, codec.modulus("counter") if codec.has("counter") else None)
        self._period_s = math.inf
        self._looked_s = time.perf_counter()
        self._newest: Fields | None = None  # Not yet returned by `read`.
        self._arrived_s = math.nan
        self._writing = False
        self._ending = False
        self._alarm = 0.0  # The last that was not 0, since a frame that raises one may not be the newest.
        self._counter = 0
        self._unconfirmed = UnconfirmedWrites()

    @property
    def lost_port(self) -> str:
        return str(getattr(self._channel, "lost_port", ""))

    def capabilities(self) -> Capabilities:
        self._await_fresh(1)
        return capabilities_of(self._layout, self._where)

    def start(self, config: RunConfig) -> None:
        layout = self._layout
        if unknown := [name for name in config.reads if name not in layout.reads]:
            raise PlantError(f"the frames from {self._where} have no signal {join_names(unknown)}")
        if config.writes and (odd := sorted(set(config.writes) ^ set(layout.writes))):
            raise PlantError(f"a frame to {self._where} sets all its signals and no others; see {join_names(odd)}")
        self._reads = np.array([layout.reads.index(name) for name in config.reads], dtype=np.intp)
        self._period_s = config.period_s
        self._await_fresh(1)
        if config.writes:
            self._writes = np.array([config.writes.index(name) for name in layout.writes], dtype=np.intp)
            self._values = np.array(config.initial)[self._writes]
            self._safe = config.safe_values()
            if self._filter.echo is not None:  # Start beyond what a former run sent and the rig has yet to echo.
                self._counter = int(self._filter.echo) + min(MOST_UNCONFIRMED, layout.counter_modulus // 4)
            self._writing = True
            if not self._send_with_retry() and self.acknowledges:
                raise PlantError(
                    f"{self._where} did not echo our counter within {self._timeout_s:g} s: we sent {self._counter}, "
                    f"and its echo is {self._filter.echo}; check that it gets our frames of {layout.to_rig.size} bytes"
                )
            if not self.acknowledges:
                self._await_fresh(2)
        # What came before the run, such as the half frame that we joined at, does not count against the run.
        self._filter.counters.clear()
        self._ending, self._alarm = False, 0.0

    def plant_time_s(self, timeout_s: float) -> float | None:
        self._wait(lambda: self._newest is not None, timeout_s)
        return None if self._newest is None else self._newest.time

    def read(self, timeout_s: float) -> Sample | None:
        if self._ending and self._writing:
            self._send()  # The counter is the heartbeat, and no write comes while the safe setpoints are awaited.
        self._wait(lambda: self._newest is not None, timeout_s)
        self._check_alarm()
        fields, self._newest = self._newest, None
        if fields is None:
            return None
        age_us = (time.perf_counter() - self._arrived_s) * 1e6
        return Sample(fields.values[self._reads], math.nan if fields.time is None else float(fields.time), age_us)

    def write(self, values: Floats, timeout_s: float) -> bool:
        if not self._writing:
            return True
        if not len(self._reads):  # No read will look for the alarm.
            self._look(0.0)
            self._check_alarm()
        self._set(values)
        self._send()
        if self._unconfirmed.are_overdue(self._period_s):
            self._look(0.0)
        return not self._unconfirmed.are_overdue(self._period_s)

    def make_safe(self) -> bool:
        self._ending = True
        if self._writing:
            self._set(self._safe)
            with suppress(PlantError, OSError):
                return self._send_with_retry()
        return False

    def stop(self) -> StopReport:
        self._writing = False
        return StopReport(counters=dict(self._filter.counters))

    def _check_alarm(self) -> None:
        if self._alarm and not self._ending:
            raise PlantError(f"the model raised an alarm: the alarm field from {self._where} reads {self._alarm:g}")

    def _set(self, values: Floats) -> None:
        values = values[self._writes]
        self._values = np.where(np.isfinite(values), values, self._values)

    def _send(self) -> None:
        # A rig that has just started echoes 0, and one that has stopped listening echoes what it did before.
        modulus = self._layout.counter_modulus
        self._counter = (self._counter + 1) % modulus
        while self._counter in (0, self._filter.echo):
            self._counter = (self._counter + 1) % modulus
        if self.acknowledges:
            self._unconfirmed.add(self._counter)
        self._channel.send(self._layout.to_rig.pack(Fields(self._values, self._counter)))

    def _send_with_retry(self) -> bool:
        """Repeat the present values, and return whether the rig echoed a frame that held them."""
        pause_s = min(self._period_s, _SLICE_S)
        if not self.acknowledges:
            for _ in range(_BLIND_REPEATS):
                self._send()
                time.sleep(pause_s)
            return False
        deadline_s = time.perf_counter() + self._timeout_s
        sent: set[float | None] = set()
        while time.perf_counter() < deadline_s:
            self._send()
            sent.add(self._counter)
            if self._wait(lambda: self._filter.echo in sent, pause_s):
                self._unconfirmed.clear()
                return True
        return False

    def _await_fresh(self, frames: int) -> None:
        """Wait for frames that arrive after this call, or say what came instead."""
        self._look(0.0)
        for _ in range(frames):
            self._newest = None
            if not self._wait(lambda: self._newest is not None, self._timeout_s):
                heard = [f"{problem} ({count} times)" for problem, count in self._filter.problems.most_common()]
                if self._filter.heard_a_frame:
                    heard.append("frames that have stopped, or whose counter or time is frozen")
                raise PlantError(
                    f"no new frame of {self._layout.from_rig.size} bytes from {self._where} "
                    f"within {self._timeout_s:g} s; heard {join_names(heard) or 'nothing'}"
                )

    def _wait(self, done: Callable[[], bool], timeout_s: float) -> bool:
        deadline_s = time.perf_counter() + timeout_s
        self._look(0.0)
        while not done():
            if (left_s := deadline_s - time.perf_counter()) <= 0:
                return False
            self._look(min(left_s, _SLICE_S))
        return True

    def _look(self, timeout_s: float) -> None:
        batch = self._channel.receive(timeout_s)
        now_s = time.perf_counter()
        away_s, self._looked_s = now_s - self._looked_s, now_s
        fresh = self._filter.take(batch)
        self._alarm = next((fields.alarm for fields in reversed(fresh) if fields.alarm), self._alarm)
        # After a long absence there is no telling whether the last frame came just now, or long ago.
        if batch.overflowed or away_s - timeout_s > 2 * self._period_s:
            self._newest = None
        elif fresh:
            self._newest = fresh[-1]
            # A frame that we waited for came just now. Of a steady stream, the last is at most one interval old.
            self._arrived_s = now_s if timeout_s else now_s - away_s / len(fresh)
        self._unconfirmed.confirm(self._filter.echo)
