"""What all checks share: a window of time, and the form of a finding."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from hil.common.errors import join_names
from hil.common.plan_context import PlanContext, name_problems, window_of
from hil.common.signals import Floats, Mask, select, signals
from hil.common.toml.schema import Names, NotNegative, Positive, Problem, Table
from hil.record import Chunk, Record

# A signal that alone is missing for more than this share of the window, or this long, could hide what is checked.
_GAP_SHARE, _GAP_S = 0.01, 2.0


@dataclass(frozen=True)
class Finding:
    """A check's result. `margin` is in the value's unit, and negative when the limit is violated."""

    status: Literal["pass", "fail", "no-data", "skipped"]
    value: float | None = None
    limit: float | None = None
    margin: float | None = None
    unit: str = ""
    where: str = ""
    when_s: float | None = None
    note: str = ""
    bound: Literal["minimum", "maximum", "limit"] = "limit"

    @property
    def measured(self) -> str:
        return f"{self._rounded(self.value)} {self.unit}".strip() if self.value is not None else ""

    @property
    def allowed(self) -> str:
        return self._rounded(self.limit) if self.limit is not None else ""

    @property
    def against(self) -> str:
        """The limit as a sentence gives it: "(minimum 0.95 pu)"."""
        return f"({self.bound} {self.allowed} {self.unit}".rstrip() + ")" if self.limit is not None else ""

    @property
    def at_time(self) -> str:
        return f"at t = {self.when_s:.12g} s" if self.when_s is not None else ""

    def _rounded(self, number: float) -> str:
        """Value and limit get the same digits: enough that a violated limit never looks met, nor a met one violated."""
        digits = 4 if self.limit is None or float(f"{self.limit:.4g}") == self.limit else 5
        if self.status == "fail" and self.value is not None and self.limit is not None and self.value != self.limit:
            while digits < 17 and f"{self.value:.{digits}g}" == f"{self.limit:.{digits}g}":
                digits += 1
        return f"{number:.0f}" if 10**digits <= abs(number) + 0.5 < 1e12 else f"{number:.{digits}g}"


@dataclass(frozen=True)
class Extreme:
    """A value, with the node or DER and the time at which it was seen."""

    value: float = math.nan
    where: str = ""
    when_s: float | None = None


def at_most(found: Extreme, limit: float, unit: str) -> Finding:
    return _judged(found, limit, limit - found.value, unit, "maximum")


def at_least(found: Extreme, limit: float, unit: str) -> Finding:
    return _judged(found, limit, found.value - limit, unit, "minimum")


def no_data(why: str = "no data in its window") -> Finding:
    return Finding("no-data", note=why)


def _judged(found: Extreme, limit: float, margin: float, unit: str, bound: Literal["minimum", "maximum"]) -> Finding:
    if math.isnan(margin):
        return no_data()
    where, when_s = found.where, found.when_s
    return Finding("pass" if margin >= 0 else "fail", found.value, limit, margin, unit, where, when_s, bound=bound)


class Check(Table):
    """A check implements `find`, and may reword `describe`. `measure` refuses a pass that rests on too little data."""

    least_ticks: ClassVar[int] = 1
    needs_losses: ClassVar[bool] = False  # The losses are measured only for a check that asks.
    without_model: ClassVar[str] = ""  # What to write instead, where `needs_model` has the check refused.

    kind: str
    name: str | None = None
    """What to call the check in results."""
    after_s: NotNegative = 0.0
    """Start of the window."""
    until_s: Positive | None = None
    """End of the window, not included; by default the end of the run."""

    @property
    def needs_model(self) -> bool:
        """Whether the check needs a baseline that only the software plant can give."""
        return False

    def problems(self, context: PlanContext) -> Iterator[Problem]:
        """Yield the reasons why this check cannot be evaluated in that run."""
        yield from context.window_problems("after_s", self.after_s, self.until_s)
        if 0 < (ticks := len(context.window(self.after_s, self.until_s))) < self.least_ticks:
            yield Problem(("after_s",), f"leaves a window of {ticks} ticks, and {self.kind} needs {self.least_ticks}")

    def readings(self, context: PlanContext) -> Iterable[str]:
        """Name the signals, other than voltages, that a rig must report for this check."""
        return ()

    def measure(self, record: Record) -> Finding:
        found = self.find(record)
        if found.status == "pass" and (why := self.missing_data(record)):
            return no_data(why)
        return found

    def find(self, record: Record) -> Finding:
        raise NotImplementedError

    def describe(self, found: Finding) -> str:
        """Put a finding that has a value into a sentence: what was measured, where and when, against which limit."""
        parts = ("the value was", found.measured, found.where and f"at {found.where}", found.at_time, found.against)
        return " ".join(filter(None, parts)) + (f", {found.note}" if found.note else "")

    def describe_on_rig(self, found: Finding) -> str:
        """Like `describe`, where the controller is wired to the rig."""
        return self.describe(found)

    def missing_data(self, record: Record) -> str:
        """Say which data the check needs and the record lacks, if any."""
        last = self.ticks(record).stop - 1
        covered = record.ending.how == "completed" or any(chunk["tick"][-1] >= last for chunk in record.chunks())
        return "" if covered else "the run ended before its window did"

    def ticks(self, record: Record) -> range:
        """Return the window's ticks, whether or not they ran."""
        return window_of(self.after_s, self.until_s, record.header.period_s, record.header.ticks)

    def within(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Cut chunks down to the window."""
        until_s = math.inf if self.until_s is None else self.until_s
        for chunk in chunks:
            inside = (chunk["t_s"] >= self.after_s) & (chunk["t_s"] < until_s)
            if inside.all():
                yield chunk
            elif inside.any():
                yield {name: column[inside] for name, column in chunk.items()}


class NodeCheck(Check):
    nodes: Names = ["*"]
    """Nodes, buses or patterns; by default every measured node."""

    def problems(self, context: PlanContext) -> Iterator[Problem]:
        yield from super().problems(context)
        yield from name_problems("nodes", self.nodes, context.nodes, "measured node")
        if not self.nodes:
            yield Problem(("nodes",), "is empty")

    def missing_data(self, record: Record) -> str:
        return super().missing_data(record) or unreported_signals(record, "v_pu", self.nodes, self.ticks(record))


def worst_node(found: Finding) -> str:
    """End a sentence about a value that is taken over many nodes and ticks."""
    return f"{found.against}, worst at node {found.where} {found.at_time}" if found.where else found.against


def allowed_outside_problems(check: Check, allowed_outside_s: float, context: PlanContext) -> Iterator[Problem]:
    window_s = round(len(context.window(check.after_s, check.until_s)) * context.period_s, 9)
    if 0 < window_s <= allowed_outside_s:
        yield Problem(("allowed_outside_s",), f"covers the whole window of {window_s:g} s, so nothing could fail")


def time_outside_s(
    check: Check, record: Record, chunks: Iterable[Chunk], column: str, is_outside: Callable[[Floats], Mask]
) -> float:
    """Return for how long in a check's window some signal of a column was outside its limits.

    A reading is held until the next, so that ticks without one do not shorten an excursion.
    """
    count, last_tick, was_outside = 0, 0, False
    for chunk in check.within(chunks):
        read = ~np.isnan(chunk[column]).all(axis=1)
        ticks = np.r_[last_tick, chunk["tick"][read]]
        outside = np.r_[was_outside, is_outside(chunk[column][read]).any(axis=1)]
        count += int(np.diff(ticks)[outside[:-1]].sum())
        last_tick, was_outside = int(ticks[-1]), bool(outside[-1])
    if was_outside:
        count += check.ticks(record).stop - last_tick if record.ending.how == "completed" else 1
    return float(record.times_s(count))


def signal_gaps(check: Check, record: Record, column: str, patterns: Sequence[str]) -> str:
    """Name the chosen signals that are missing from too many of the readings in a check's window."""
    ticks, owners = check.ticks(record), record.header.labels()[column]
    if why := unreported_signals(record, column, patterns, ticks):
        return why
    chosen = select(owners, patterns)
    gaps = np.zeros(len(chosen))
    for chunk in check.within(record.chunks(column, "v_pu")):
        read = ~np.isnan(chunk["v_pu"]).all(axis=1)
        gaps += np.isnan(chunk[column][read][:, chosen]).sum(axis=0)
    if not (lost := gaps > min(_GAP_SHARE * len(ticks), _GAP_S / record.header.period_s)).any():
        return ""
    silent = join_names(signals(column, np.array(owners)[chosen][lost]))
    return f"no reading of {silent} for up to {gaps.max() * record.header.period_s:.3g} s of its window"


def unreported_signals(record: Record, column: str, patterns: Iterable[str], ticks: range) -> str:
    """Name the chosen signals that the plant never reported in those ticks, not even as de-energised."""
    names = record.header.labels()[column]
    silent = np.array(select(names, patterns), dtype=np.intp)
    for chunk in record.chunks(column):
        inside = (chunk["tick"] >= ticks.start) & (chunk["tick"] < ticks.stop)
        if not len(silent := silent[np.isnan(chunk[column][inside][:, silent]).all(axis=0)]):
            return ""
    return f"no reading from {join_names([names[at] for at in silent])} after {record.times_s(ticks.start):g} s"
