"""Ctrl-C and SIGTERM, turned into a request that can never cut short the way to the safe setpoints."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

from hil.errors import AbortedError

T = TypeVar("T")

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class StopRequests:
    """While entered, notes the first signal in `number`, and ignores the rest."""

    def __init__(self) -> None:
        self.number = 0
        self._interruptible = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                # Under nohup the user has asked that a hang-up change nothing.
                if number.name != "SIGHUP" or signal.getsignal(number) is not signal.SIG_IGN:
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        # An enclosing request must hear of a signal that came too late to stop this block.
        outer = getattr(self._previous.get(self.number), "__self__", None)
        if isinstance(outer, StopRequests):
            outer.number = outer.number or self.number

    @property
    def name(self) -> str:
        return signal.Signals(self.number).name

    def check(self) -> None:
        if self.number:
            raise AbortedError(self.number)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Within this block, for long waits that never call `check`, a signal raises `AbortedError` at once."""
        self._interruptible = True
        try:
            self.check()
            yield
        finally:
            self._interruptible = False

    def interrupting(self, items: Iterator[T]) -> Iterator[T]:
        """Yield the items. A signal breaks off the making of one, but not the caller's work on it."""
        while True:
            try:
                with self.interruptible():
                    item = next(items)
            except StopIteration:
                return
            yield item

    def _note(self, number: int, _frame: object) -> None:
        self.number = self.number or number
        if self._interruptible:
            self._interruptible = False
            self.check()
