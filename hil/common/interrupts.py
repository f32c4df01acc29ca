"""Signals, turned into a request that can never cut short the way to the safe setpoints."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, ClassVar, TypeVar

from hil.common.errors import AbortedError

if sys.platform == "win32":
    from hil.common.windows import console_close_as_break

T = TypeVar("T")


def _named(names: str) -> set[int]:
    return {getattr(signal, f"SIG{name}") for name in names.split() if hasattr(signal, f"SIG{name}")}


_ASK_TO_STOP = _named("INT TERM QUIT BREAK HUP")
_HANG_UP = _named("HUP")
# These cannot be caught, do not end a process, or report a crash from which a handler cannot return.
_LEFT_ALONE = _named("KILL STOP CHLD CONT TSTP TTIN TTOU URG WINCH INFO SEGV BUS FPE ILL")


class InterruptHandler:
    """While entered, notes in `number` the first signal that would end the process, and ignores the rest.

    A handler of the calling program's, such as a test's time limit, still runs. What it raises waits for `check`.
    Blocks that are nested share one request. On Windows, closing the console counts as SIGBREAK.
    """

    _entered: ClassVar["InterruptHandler | None"] = None

    def __init__(self) -> None:
        self.number = 0
        self._deferred: BaseException | None = None
        self._interruptible = False
        self._previous: dict[int, Any] = {}
        self._shared, self._was_interruptible = self, False
        self._console = ExitStack()

    def __enter__(self) -> "InterruptHandler":
        if threading.current_thread() is not threading.main_thread():
            return self
        if outer := InterruptHandler._entered:
            self._shared, self._was_interruptible, outer._interruptible = outer, outer._interruptible, False
            return outer
        InterruptHandler._entered = self
        for number in signal.valid_signals() - _LEFT_ALONE:
            handler = signal.getsignal(number)
            # Under nohup the user has asked that a hang-up change nothing.
            nohup = number in _HANG_UP and handler is signal.SIG_IGN
            if handler is signal.SIG_DFL or (number in _ASK_TO_STOP and handler is not None and not nohup):
                self._previous[number] = signal.signal(number, self._note)
            elif callable(handler):
                self._previous[number] = signal.signal(number, partial(self._defer, handler))
        if sys.platform == "win32":
            self._console.enter_context(console_close_as_break())
        return self

    def __exit__(self, *_: object) -> None:
        self._shared._interruptible = self._was_interruptible
        if InterruptHandler._entered is self:
            InterruptHandler._entered = None
        self._console.close()
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        self._shared._raise_deferred()

    def check(self) -> None:
        self._raise_deferred()
        if self.number:
            raise AbortedError(self.number)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Within this block, for long waits that never call `check`, a signal raises at once."""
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
        self._interrupt()

    def _defer(self, handler: Callable[[int, Any], object], number: int, frame: object) -> None:
        try:
            handler(number, frame)
        except BaseException as error:  # noqa: BLE001 - it is raised again where that does no harm.
            self._deferred = error
            self._interrupt()

    def _interrupt(self) -> None:
        if self._interruptible:
            self._interruptible = False
            self.check()

    def _raise_deferred(self) -> None:
        if error := self._deferred:
            self._deferred = None
            raise error
