"""What the events and checks of one run can refer to."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from hil.common.errors import suggest
from hil.common.signals import OptionalSignals, bus_of, select
from hil.common.toml.schema import Problem

MAX_TICKS = 10_000_000  # In a plan, and so in a record.
_NEVER = 2**53  # A tick for any time that is too late to count to.


def first_tick_from(t_s: float, period_s: float) -> int:
    """Return the first tick at or after a time. The quotient is rounded, so that 0.3 s is exactly tick 3."""
    return math.ceil(min(round(t_s / period_s, 6), _NEVER))


def window_of(from_s: float, until_s: float | None, period_s: float, ticks: int) -> range:
    """Return a run's ticks from `from_s` up to, and not including, `until_s`."""
    end = ticks if until_s is None else min(ticks, first_tick_from(until_s, period_s))
    return range(first_tick_from(from_s, period_s), end)


@dataclass(frozen=True)
class PlanContext:
    period_s: float
    duration_s: float
    seed: int
    nodes: tuple[str, ...]
    ders: tuple[str, ...]
    switches: Mapping[str, bool]
    devices: tuple[str, ...]
    optional: OptionalSignals = field(default_factory=OptionalSignals)

    @property
    def ticks(self) -> int:
        return first_tick_from(self.duration_s, self.period_s)

    def window(self, from_s: float, until_s: float | None) -> range:
        return window_of(from_s, until_s, self.period_s, self.ticks)

    def window_problems(self, key: str, from_s: float, until_s: float | None) -> Iterator[Problem]:
        if not self.window(from_s, None):
            yield Problem((key,), f"{from_s:g} s is not within the run, which ends at {self.duration_s:g} s")
        elif not self.window(from_s, until_s):
            yield Problem(("until_s",), f"{until_s:g} s leaves no tick after {key} = {from_s:g}")


def name_problems(key: str, patterns: Sequence[str], known: Sequence[str], what: str) -> Iterator[Problem]:
    """Yield a problem for each pattern that picks no name."""
    names = {*known, *map(bus_of, known)}
    exact = {name.casefold() for name in names}
    for pattern in patterns:
        if pattern.casefold() not in exact and not select(known, [pattern]):
            yield Problem((key,), f"{pattern!r} matches no {what}{suggest(pattern, names)}")
