"""The time that a run keeps: the host's own, or simulated."""

import gc
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

if sys.platform == "linux":
    import resource
if sys.platform == "win32":
    from hil.common.windows import time_ns
else:
    from time import time_ns

# A tick may wait for its reading for this share of the period. The rest is kept for the controller and for sending.
USABLE_PERIOD_SHARE = 0.9

# Long sleeps are cut into slices, so that a request to stop is seen soon.
_SLICE_NS = 100_000_000

# A core that has idled for long is slow to come back, by milliseconds on a virtual machine. So the last part of a wait
# is spent in naps too short for that, which cost about a sixth of what spinning does.
_NAP_NS, _MOST_NAPPING_NS = 100_000, 15_000_000

# Naps and spin both grow with the worst recent oversleep. At their longest they take under 5 % of a core at 100 ms.
_LEAST_SPIN_NS, _MOST_SPIN_NS, _MOST_SPIN_SHARE = 200_000, 2_000_000, 0.015
_REMEMBERED_SLEEPS = 256

# By generation, as in `gc.set_threshold`. The first is above Python's own, which therefore normally comes first.
_COLLECT_AT = (2500, 10, 10)


class Usage(NamedTuple):
    """The time, with this thread's processor time and how often it has chosen to wait, where the host tells."""

    now_ns: int
    cpu_ns: int | None = None
    waits: int = 0

    def held_off_us(self, before: "Usage") -> float:
        """Return how long the host has kept the thread from running. If it also waited, this cannot be known."""
        if self.cpu_ns is None or before.cpu_ns is None or self.waits != before.waits:
            return 0.0
        return max(self.now_ns - before.now_ns - (self.cpu_ns - before.cpu_ns), 0) / 1e3


class Clock(Protocol):
    def now_ns(self) -> int: ...

    def wait_until(self, due_ns: int) -> None:
        """Return at `due_ns`, or at once if that has passed."""

    def host_s(self, span_ns: float) -> float:
        """Return how long the host may wait, in seconds, while this clock moves that far."""
        return span_ns / 1e9

    def usage(self) -> Usage:
        return Usage(self.now_ns())

    def utc_us(self) -> int:
        """Return the host's date and time, since 1970. It may be set at any moment, so nothing is timed by it."""
        return time_ns() // 1000

    def watchdog_ns(self) -> int:
        """Return the time as the plant's watchdog counts it between two ticks, a sleep of the PC included."""
        return self.now_ns()


class WallClock(Clock):
    """The host's monotonic clock. It sleeps until shortly before a deadline, then naps, and spins for the rest.

    `check` is called now and then during a wait, and may raise to end it.
    """

    def __init__(
        self,
        check: Callable[[], None] = lambda: None,
        *,
        now_ns: Callable[[], int] = time.perf_counter_ns,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._check, self._now_ns, self._sleep = check, now_ns, sleep
        # Until the host has shown better, expect the worst.
        self._oversleeps_ns = deque([float(_MOST_SPIN_NS)], maxlen=_REMEMBERED_SLEEPS)
        self._took_ns = [0.0, 0.0, 0.0]  # The last collection of each generation.

    def now_ns(self) -> int:
        return self._now_ns()

    def usage(self) -> Usage:
        if sys.platform == "linux":
            return Usage(self._now_ns(), time.thread_time_ns(), resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw)
        return Usage(self._now_ns())

    def watchdog_ns(self) -> int:
        if sys.platform == "linux":
            return time.clock_gettime_ns(time.CLOCK_BOOTTIME)
        return self._now_ns()

    def wait_until(self, due_ns: int) -> None:
        now_ns = self._now_ns
        worst_ns = max(self._oversleeps_ns)
        wake_ns = due_ns - max(min(2 * worst_ns, _MOST_SPIN_NS, _MOST_SPIN_SHARE * (due_ns - now_ns())), _LEAST_SPIN_NS)
        nap_from_ns = wake_ns - min(8 * worst_ns, _MOST_NAPPING_NS)
        self._collect_before(wake_ns)
        over_ns = -1.0
        while (at_ns := now_ns()) < wake_ns:
            span_ns = min(max(nap_from_ns - at_ns, _NAP_NS), wake_ns - at_ns, _SLICE_NS)
            self._sleep(span_ns / 1e9)
            over_ns = max(over_ns, now_ns() - at_ns - span_ns)
            self._check()
        if over_ns >= 0:
            self._oversleeps_ns.append(over_ns)
        while now_ns() < due_ns:
            pass

    def _collect_before(self, end_ns: float) -> None:
        """Collect garbage if there is time. There is work only where `realtime_settings` holds Python's own back."""
        counts = gc.get_count()
        if counts[0] < _COLLECT_AT[0] or not gc.isenabled():
            return
        began_ns = self._now_ns()
        for generation in (2, 1, 0):
            if counts[generation] < _COLLECT_AT[generation]:
                continue
            if began_ns + 2 * self._took_ns[generation] < end_ns:
                gc.collect(generation)
                self._took_ns[generation] = self._now_ns() - began_ns
                return
            # Put off, but not for ever: a late tick is better than memory that grows without bound.
            self._took_ns[generation] *= 0.99


class SimulatedClock(Clock):
    """A clock that moves only when someone waits for it, so that work takes no time and no tick is late."""

    def __init__(self) -> None:
        self._now_ns = 0

    def now_ns(self) -> int:
        return self._now_ns

    def utc_us(self) -> int:
        return 0

    def wait_until(self, due_ns: int) -> None:
        self._now_ns = max(self._now_ns, due_ns)
