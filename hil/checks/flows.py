"""Checks on line currents, curtailed energy and losses."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from hil.checks.base import (
    Check,
    Extreme,
    Finding,
    allowed_outside_problems,
    at_most,
    no_data,
    signal_gaps,
    time_outside_s,
)
from hil.checks.voltages import highest
from hil.common.plan_context import PlanContext, name_problems
from hil.common.signals import CURRENT, DELIVERED_POWER, LOSSES, ONLINE, Floats, line_name, select, signal, signals
from hil.common.toml.schema import Names, NotNegative, Positive, Problem, Share
from hil.record import Chunk, Record

# A power that has crossed a link in single precision is still the power that was available.
_ROUNDING_SHARE = 1e-6


class _SignalCheck(Check):
    """A check on some signals of one of the optional quantities."""

    quantity: ClassVar[str]

    def _patterns(self) -> Sequence[str]:
        return ["*"]

    def _chosen(self, record: Record) -> tuple[list[int], list[str]]:
        owners = record.header.labels()[self.quantity]
        chosen = select(owners, self._patterns())
        return chosen, [owners[at] for at in chosen]

    def readings(self, context: PlanContext) -> Iterable[str]:
        owners = context.optional.owners[self.quantity]
        return signals(self.quantity, (owners[at] for at in select(owners, self._patterns())))

    def missing_data(self, record: Record) -> str:
        return super().missing_data(record) or signal_gaps(self, record, self.quantity, self._patterns())

    def _name_problems(self, key: str, context: PlanContext, what: str, needs: str) -> Iterator[Problem]:
        if not (owners := context.optional.owners[self.quantity]):
            yield Problem((), f"{self.kind} needs {needs}, and the plan has none")
        elif not self._patterns():
            yield Problem((key,), "is empty")
        else:
            yield from name_problems(key, self._patterns(), owners, what)


class LineCurrent(_SignalCheck):
    """No line carries more than its rating in any phase."""

    quantity = CURRENT

    kind: Literal["line_current"]
    lines: Names = ["*"]
    """Names or patterns; by default every [[line]]."""
    max_a: Positive | None = None
    """The most that passes; by default each line's own max_a."""
    allowed_outside_s: NotNegative = 0.0
    """For how long in all some line may carry more."""

    def _patterns(self) -> Sequence[str]:
        return [line_name(name) for name in self.lines]

    def problems(self, context: PlanContext) -> Iterator[Problem]:
        yield from super().problems(context)
        yield from self._name_problems("lines", context, "[[line]]", "a [[line]]")
        yield from allowed_outside_problems(self, self.allowed_outside_s, context)

    def find(self, record: Record) -> Finding:
        chosen, names = self._chosen(record)
        max_a = np.full(len(chosen), self.max_a) if self.max_a else np.array(record.header.max_a)[chosen]

        def currents() -> Iterator[Chunk]:
            # A meter that gives the current a sign must not hide an overload in reverse flow.
            return (chunk | {CURRENT: np.abs(chunk[CURRENT][:, chosen])} for chunk in record.chunks(CURRENT))

        worst, worst_a = Extreme(), math.nan
        for chunk in self.within(currents()):
            previous, worst = worst, highest(worst, chunk["t_s"], chunk[CURRENT] / max_a, names)
            if worst is not previous:
                worst_a = float(np.nanmax(chunk[CURRENT][:, names.index(worst.where)]))
        if math.isnan(worst_a):
            return no_data()
        found = at_most(replace(worst, value=worst_a), float(max_a[names.index(worst.where)]), "A")
        if not self.allowed_outside_s:
            return found
        over_s = time_outside_s(self, record, currents(), CURRENT, lambda i_a: i_a > max_a)
        note = f"line {worst.where} carried {found.measured} of its {found.allowed} A"
        return replace(at_most(replace(worst, value=over_s), self.allowed_outside_s, "s"), note=note)

    def describe(self, found: Finding) -> str:
        if self.allowed_outside_s:
            return f"some line was overloaded for {found.measured} {found.against}; {found.note} {found.at_time}"
        return f"line {found.where} carried {found.measured} {found.at_time} {found.against}"


class CurtailedEnergy(_SignalCheck):
    """The chosen DERs together deliver at most this much less energy than was available to them."""

    quantity = DELIVERED_POWER

    kind: Literal["curtailed_energy"]
    ders: Names = ["*"]
    """Names or patterns; by default every curtailable DER."""
    max_kwh: NotNegative | None = None
    max_share: Share | None = None
    """The most that passes, as a share of the available energy. Give this or max_kwh."""

    def _patterns(self) -> Sequence[str]:
        return self.ders

    def problems(self, context: PlanContext) -> Iterator[Problem]:
        yield from super().problems(context)
        yield from self._name_problems("ders", context, "curtailable DER", "a DER with curtailable = true")
        if (self.max_kwh is None) == (self.max_share is None):
            yield Problem((), "needs one of max_kwh and max_share")
        elif self.max_share == 1:
            yield Problem(("max_share",), "allows all the energy to be curtailed, so nothing could fail")

    def find(self, record: Record) -> Finding:
        chosen, names = self._chosen(record)
        curtailed_kw, available_kw, counts = np.zeros((3, len(chosen)))
        peak = Extreme()
        for chunk in self.within(record.chunks(DELIVERED_POWER, "p_available_kw", "inputs")):
            offered_kw = np.maximum(chunk["p_available_kw"][:, chosen], 0.0) * _connected(record, chunk, names)
            short_kw = np.clip(offered_kw - chunk[DELIVERED_POWER][:, chosen], 0.0, offered_kw)
            short_kw[short_kw < _ROUNDING_SHARE * offered_kw] = 0.0
            known = ~np.isnan(short_kw)
            curtailed_kw += np.nansum(short_kw, axis=0)
            available_kw += (offered_kw * known).sum(axis=0)
            counts += known.sum(axis=0)
            peak = highest(peak, chunk["t_s"], short_kw, names)
        if not counts.any():
            return no_data()
        # Ticks without a reading count as the mean of the others, so that a gap saves no energy.
        hours = _ticks_run(self, record) * record.header.period_s / 3600 / np.maximum(counts, 1)
        curtailed_kwh, available_kwh = float(curtailed_kw @ hours), float(available_kw @ hours)
        if not available_kwh:
            return no_data("no active power was available in its window")
        if self.max_share is None:
            found = at_most(replace(peak, value=curtailed_kwh), self.max_kwh or 0.0, "kWh")
        else:
            found = at_most(replace(peak, value=100 * curtailed_kwh / available_kwh), 100 * self.max_share, "%")
        return replace(found, note=f"of the {available_kwh:.4g} kWh available")

    def describe(self, found: Finding) -> str:
        deepest = f", deepest at DER {found.where} {found.at_time}" if found.value else ""
        return f"curtailment took {found.measured} {found.note} {found.against}{deepest}"


class Losses(_SignalCheck):
    """The active losses of the whole feeder average at most this much."""

    quantity = LOSSES
    needs_losses = True

    kind: Literal["losses"]
    max_kw: Positive

    def find(self, record: Record) -> Finding:
        total_kw, count, peak = 0.0, 0, Extreme()
        for chunk in self.within(record.chunks(LOSSES)):
            losses_kw = np.abs(chunk[LOSSES])
            total_kw += float(np.nansum(losses_kw))
            count += int(np.count_nonzero(~np.isnan(losses_kw)))
            peak = highest(peak, chunk["t_s"], losses_kw, record.header.labels()[LOSSES])
        if not count:
            return no_data()
        found = at_most(replace(peak, value=total_kw / count), self.max_kw, "kW")
        return replace(found, note=f"peaked at {peak.value:.4g} kW")

    def describe(self, found: Finding) -> str:
        return f"the feeder's losses averaged {found.measured} {found.against}, and {found.note} {found.at_time}"


def _ticks_run(check: Check, record: Record) -> int:
    """Return how many ticks of the window were due before the run ended."""
    window = check.ticks(record)
    if record.ending.how == "completed":
        return len(window)
    return len(range(window.start, min(window.stop, int(record.column("tick")[-1]) + 1)))


def _connected(record: Record, chunk: Chunk, ders: Sequence[str]) -> Floats:
    """Return 0 where the plan has tripped a DER or cut off its bus, which is no curtailment, and 1 elsewhere."""
    header, connected = record.header, np.ones((len(chunk["tick"]), len(ders)))
    terminals = dict(zip(header.ders, header.der_nodes, strict=False))
    for at, der in enumerate(ders):
        if (online := signal(ONLINE, der)) in header.inputs:
            connected[:, at] = chunk["inputs"][:, header.inputs.index(online)]
        for outage in header.planned_outages():
            if {*terminals.get(der, ())}.intersection(outage.nodes):
                connected[(chunk["tick"] >= outage.from_tick) & (chunk["tick"] < outage.until_tick), at] = 0.0
    return connected
