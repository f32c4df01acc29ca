"""The plant's inputs and the DERs' limits as functions of the tick, so that a skipped tick shifts nothing."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fallback_plant.ders import InverterSettings
from hil.common.signals import Floats
from hil.plan.timeseries import Series

_BLOCK_TICKS = 64
_SPAN_TICKS = 65536


@dataclass(frozen=True)
class InputOverride:
    """Sets an input during a window of ticks: to one value, or to one for each tick of the window."""

    window: range
    values: float | Floats
    event: int = 0  # Its event's position in the plan.


@dataclass(frozen=True)
class Input:
    """An input's base-case value, replaced by each override in the order of their starts, times its profile."""

    base: float
    overrides: Sequence[InputOverride] = ()
    profile: Series | None = None

    def at(self, ticks: range, period_s: float) -> Floats:
        values = np.full(len(ticks), self.base)
        edges, on_top = self._stretches
        for at in range(max(bisect_right(edges, ticks.start) - 1, 0), bisect_left(edges, ticks.stop)):
            if override := on_top[at]:
                start, stop, offset = max(ticks.start, edges[at]), min(ticks.stop, edges[at + 1]), override.window.start
                every = np.broadcast_to(override.values, len(override.window))
                values[start - ticks.start : stop - ticks.start] = every[start - offset : stop - offset]
        return values * self.profile.at(np.array(ticks) * period_s) if self.profile else values

    def overridden_events(self) -> list[int]:
        """Return the events that never set this input, because others are in force throughout their windows."""
        in_force = {override.event for override in self._stretches[1] if override}
        return [override.event for override in self.overrides if override.event not in in_force]

    @cached_property
    def _stretches(self) -> tuple[list[int], list[InputOverride | None]]:
        """Return the ticks at which an override starts or stops, and the override in force from each."""
        edges = sorted({edge for override in self.overrides for edge in (override.window.start, override.window.stop)})
        waiting, begun, on_top = list(reversed(self.overrides)), list[InputOverride](), []
        for edge in edges:
            while waiting and waiting[-1].window.start <= edge:
                begun.append(waiting.pop())
            while begun and begun[-1].window.stop <= edge:
                begun.pop()
            on_top.append(begun[-1] if begun else None)
        return edges, on_top


@dataclass(frozen=True)
class Rating:
    """What bounds a DER's reactive power. `kva` may be infinite."""

    q_min_kvar: float
    q_max_kvar: float
    kva: float
    p_kw: Input
    settings: InverterSettings = field(default_factory=InverterSettings)


class TickInputs(NamedTuple):
    """What the plan holds in force at one tick. The arrays are read-only."""

    inputs: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    p_available_kw: Floats  # Of every DER, within its kVA.


class Timeline:
    """`names` lists the inputs that change, in the order of `TickInputs.inputs`."""

    def __init__(self, inputs: Mapping[str, Input], ratings: Sequence[Rating], period_s: float, ticks: int) -> None:
        self.names = tuple(inputs)
        self._inputs = tuple(inputs.values())
        self._ratings = ratings
        self._period_s = period_s
        self._last_tick = ticks - 1
        self._first_in_block = 0
        self._block = self._compute_block(0)

    def at(self, tick: int) -> TickInputs:
        """Ticks past the end of the run hold its last values."""
        tick = min(tick, self._last_tick)
        if not 0 <= tick - self._first_in_block < _BLOCK_TICKS:
            self._first_in_block, self._block = tick, self._compute_block(tick)
        return self._block[tick - self._first_in_block]

    def values(self, name: str) -> Iterator[Floats]:
        """Yield all that an input is in the run, for many ticks at a time."""
        each, end = self._inputs[self.names.index(name)], self._last_tick + 1
        for start in range(0, end, _SPAN_TICKS):
            yield each.at(range(start, min(start + _SPAN_TICKS, end)), self._period_s)

    def spans(self) -> dict[str, tuple[float, float]]:
        """Return the least and the most that each input is in the run."""
        spans = {}
        for name in self.names:
            extremes = [float(end) for part in self.values(name) for end in (part.min(), part.max())]
            spans[name] = min(extremes), max(extremes)
        return spans

    def overridden_events(self) -> dict[int, str]:
        """Return each event that never sets one of its inputs, with that input's name."""
        inputs = zip(self.names, self._inputs, strict=True)
        return {event: name for name, each in inputs for event in each.overridden_events()}

    def _compute_block(self, first_tick: int) -> list[TickInputs]:
        ticks = range(first_tick, first_tick + _BLOCK_TICKS)

        def table(inputs: Sequence[Input]) -> Floats:
            columns = [each.at(ticks, self._period_s) for each in inputs]
            return np.array(columns).reshape(len(inputs), len(ticks)).T.copy()

        kva = np.array([rating.kva for rating in self._ratings])
        settings = [rating.settings for rating in self._ratings]
        available_kw = table([rating.p_kw for rating in self._ratings])
        p_kw = np.where(available_kw < [each.cut_out_kw for each in settings], 0.0, available_kw.clip(-kva, kva))
        spare_kvar = np.where([each.var_priority for each in settings], kva, np.sqrt(kva**2 - p_kw**2))
        spare_kvar[np.abs(available_kw) < [each.vars_from_kw for each in settings]] = 0.0
        tables = (
            table(self._inputs),
            np.maximum([rating.q_min_kvar for rating in self._ratings], -spare_kvar),
            np.minimum([rating.q_max_kvar for rating in self._ratings], spare_kvar),
            p_kw,
        )
        for each in tables:
            each.flags.writeable = False
        return [TickInputs(*rows) for rows in zip(*tables, strict=True)]
