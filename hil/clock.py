"""The time that a run keeps: the host's own, or simulated."""

import time
from collections.abc import Callable
from typing import Protocol

# Long sleeps are cut into slices, so that a request to stop is seen soon.
_SLICE_NS = 100_000_000


class Clock(Protocol):
    def now_ns(self) -> int: ...

    def wait_until(self, due_ns: int) -> None:
        """Return at `due_ns`, or at once if that has passed."""

    def host_s(self, span_ns: float) -> float:
        """Return how long the host may wait, in seconds, while this clock moves that far."""
        return span_ns / 1e9


class WallClock(Clock):
    """The host's monotonic clock. `check` is called now and then during a wait, and may raise to end it."""

    def __init__(self, check: Callable[[], None] = lambda: None) -> None:
        self._check = check

    def now_ns(self) -> int:
        return time.perf_counter_ns()

    def wait_until(self, due_ns: int) -> None:
        while (left_ns := due_ns - time.perf_counter_ns()) > 0:
            time.sleep(min(left_ns, _SLICE_NS) / 1e9)
            self._check()


class SimulatedClock(Clock):
    """A clock that moves only when someone waits for it, so that work takes no time and no tick is late."""

    def __init__(self) -> None:
        self._now_ns = 0

    def now_ns(self) -> int:
        return self._now_ns

    def wait_until(self, due_ns: int) -> None:
        self._now_ns = max(self._now_ns, due_ns)
