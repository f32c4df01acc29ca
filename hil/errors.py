"""The ways in which the harness gives up, each with a message meant for the user."""

import difflib
import signal
from collections.abc import Iterable


class InputError(Exception):
    """A file or argument is wrong. Raised before any setpoint is sent; `problems` has a line for each fault."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class PlantError(Exception):
    """The plant, or the link to it, cannot go on."""


class AbortedError(BaseException):
    """A signal asked us to stop. Like `KeyboardInterrupt`, it passes through `except Exception`."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def __str__(self) -> str:
        return signal.Signals(self.number).name


def suggest(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean ...?" with the names closest to `word`, or nothing if none is close."""
    by_folded = {name.casefold(): name for name in sorted(known)}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=3)
    return f"; did you mean {' or '.join(repr(by_folded[name]) for name in close)}?" if close else ""


def some(names: Iterable[str], most: int = 5) -> str:
    """Join names for a message, cutting a long list short."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
