"""A run's log: how it went, the simulator's warnings, and any traceback."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hil.common.errors import printable
from hil.common.run_files import LOG_FILE

_harness = logging.getLogger("hil")


class _LogFile(logging.Handler):
    """Takes what one thread logs. A log that cannot be written must never cost a run its end."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self._thread = path, threading.get_ident()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            with suppress(OSError), self._path.open("a", encoding="utf-8") as file:
                print("\n    ".join(map(printable, self.format(record).split("\n"))), file=file)


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())


@contextmanager
def controller_warnings() -> Iterator[list[str]]:
    """Collect what the built-in controllers warn of meanwhile, such as a cache that cannot be written."""
    handler, core = _Notes(), logging.getLogger("control_core")
    core.addHandler(handler)
    try:
        yield handler.notes
    finally:
        core.removeHandler(handler)


@contextmanager
def logging_to(folder: Path) -> Iterator[None]:
    """What is logged meanwhile stays out of the calling program's own log."""
    handler, level, propagate = _LogFile(folder / LOG_FILE), _harness.level, _harness.propagate
    _harness.setLevel(logging.INFO)
    _harness.addHandler(handler)
    _harness.propagate = False
    try:
        yield
    finally:
        _harness.propagate = propagate
        _harness.removeHandler(handler)
        _harness.setLevel(level)
