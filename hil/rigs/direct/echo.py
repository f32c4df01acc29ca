"""Which of the harness's writes a model has yet to echo."""

import time
from collections import deque

MOST_UNCONFIRMED = 1000
# The echo is behind once this many writes, over this many periods, have gone unconfirmed.
_LAG_TICKS = 3


class UnconfirmedWrites:
    def __init__(self) -> None:
        self._waiting: deque[tuple[int, float]] = deque(maxlen=MOST_UNCONFIRMED)  # Counters, and when they left.

    def add(self, counter: int) -> None:
        self._waiting.append((counter, time.perf_counter()))

    def confirm(self, echo: float | None) -> None:
        """An echo also confirms the writes before its own, since each write holds the whole state."""
        if any(counter == echo for counter, _ in self._waiting):
            while self._waiting.popleft()[0] != echo:
                pass

    def clear(self) -> None:
        self._waiting.clear()

    def are_overdue(self, period_s: float) -> bool:
        return len(self._waiting) > _LAG_TICKS and time.perf_counter() - self._waiting[0][1] >= _LAG_TICKS * period_s
