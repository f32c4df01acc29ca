"""Two runs side by side, on the nodes, DERs, lines and times that both have."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from hil.checks.base import Extreme
from hil.checks.voltages import highest
from hil.common.errors import join_names
from hil.common.signals import CURRENT, DELIVERED, DELIVERED_POWER, LOSSES, POWER_LIMIT, WHOLE_FEEDER, Floats
from hil.record import Record
from hil.results.verdict import Result, Verdict


class Quantity(NamedTuple):
    column: str
    title: str
    owner: str
    unit: str

    def at(self, names: Sequence[str]) -> str:
        return "the feeder" if self.owner == WHOLE_FEEDER else f"{self.owner} {join_names(names)}"


VOLTAGES = Quantity("v_pu", "voltages", "node", "pu")
SETPOINTS = Quantity("q_kvar", "setpoints", "DER", "kvar")
REACTIVE_POWERS = Quantity(DELIVERED, "delivered reactive powers", "DER", "kvar")
# Only some runs have these.
POWER_LIMITS = Quantity(POWER_LIMIT, "limits on active power", "curtailable DER", "kW")
ACTIVE_POWERS = Quantity(DELIVERED_POWER, "active powers", "curtailable DER", "kW")
CURRENTS = Quantity(CURRENT, "currents", "line", "A")
FEEDER_LOSSES = Quantity(LOSSES, "losses", WHOLE_FEEDER, "kW")

Line = tuple[str, str, str]  # What it is about, and its value in run A and in run B.


@dataclass(frozen=True)
class Difference:
    """How far apart the runs are in one quantity."""

    quantity: Quantity
    names: tuple[str, ...]  # The nodes, DERs or lines that both runs have.
    times: int  # How many times both have.
    missing: int  # The values at those names and times that either run lacks.
    uncompared: tuple[str, ...]  # The names that had no value to compare at any time.
    largest: Extreme  # NaN, as is `rms`, if there was nothing to compare.
    rms: float
    tolerance: float | None

    @property
    def is_empty(self) -> bool:
        return math.isnan(self.largest.value)

    @property
    def is_beyond(self) -> bool:
        return self.tolerance is not None and self.largest.value > self.tolerance

    @property
    def place(self) -> str:
        return f"{self.quantity.at([self.largest.where])}, {self.largest.when_s:.12g} s"

    def __str__(self) -> str:
        title, unit = self.quantity.title, self.quantity.unit
        if self.is_empty:
            return f"the runs have no {title} in common"
        found = f"{title} differ by up to {self.largest.value:.4g} {unit} at {self.place}"
        found = found if self.largest.value else f"{title} are the same"
        return found + ("" if self.tolerance is None else f", against a tolerance of {self.tolerance:g} {unit}")


@dataclass(frozen=True)
class Comparison:
    a: Result
    b: Result
    after_s: float
    differences: tuple[Difference, ...]

    @property
    def runs(self) -> dict[str, Result]:
        return {"A": self.a, "B": self.b}

    def gate(self) -> tuple[Verdict, str] | None:
        """Return the verdict on the tolerances and its reason, or nothing if none was given."""
        gated = [each for each in self.differences if each.tolerance is not None]
        if not gated:
            return None
        if beyond := [each for each in gated if each.is_beyond]:
            return Verdict.FAIL, "; ".join(map(str, beyond))
        if doubts := [*self._early_endings(), *(str(each) for each in gated if each.is_empty)]:
            return Verdict.INVALID, "; ".join(doubts)
        return Verdict.PASS, "; ".join(map(str, gated))

    def notes(self) -> Iterator[str]:
        """Yield a note on everything that the differences leave out."""
        yield from self._early_endings()
        times = self.differences[0].times
        for label, run in self.runs.items():
            rows = int(np.count_nonzero(run.record.column("t_s") >= self.after_s))
            if rows > times:
                yield f"{rows - times} of the {rows} times in {label} are not in the other run"
        yield from dict.fromkeys(self._unshared())
        for each in self.differences:
            quantity = each.quantity
            if each.missing:
                yield f"{each.missing} of {each.times * len(each.names)} {quantity.title} are missing from a run"
            if each.uncompared and not each.is_empty:
                yield f"nothing was compared at {quantity.at(each.uncompared)}"

    def results(self) -> list[Line]:
        return _side_by_side(_results(self.a), _results(self.b))

    def checks(self) -> list[Line]:
        return _side_by_side(_checks(self.a), _checks(self.b))

    def plan_changes(self) -> list[Line]:
        plans = (run.plan.model_dump(mode="json", exclude_none=True) for run in (self.a, self.b))
        return list(_changes("", *plans))

    def _unshared(self) -> Iterator[str]:
        for quantity in _quantities(self.a.record, self.b.record):
            shared = {name.casefold() for name in _shared(self.a.record, self.b.record, quantity)}
            for label, run in self.runs.items():
                names = run.record.header.labels()[quantity.column]
                if own := [name for name in names if name.casefold() not in shared]:
                    yield f"only {label} has {quantity.title if quantity is FEEDER_LOSSES else quantity.at(own)}"

    def _early_endings(self) -> Iterator[str]:
        for label, run in self.runs.items():
            if run.record.ending.how != "completed":
                yield f"{label} ended early: {run.record.ending.reason}"


def compare(
    a: Result,
    b: Result,
    *,
    tolerance_pu: float | None = None,
    tolerance_kvar: float | None = None,
    tolerance_kw: float | None = None,
    tolerance_a: float | None = None,
    after_s: float = 0,
) -> Comparison:
    voltages, reactive, *others = _quantities(a.record, b.record)
    tolerances = {voltages: tolerance_pu, reactive: tolerance_kvar, ACTIVE_POWERS: tolerance_kw, CURRENTS: tolerance_a}
    # A tolerance on what the runs do not share stays in, so that it cannot pass.
    optional = [each for each in others if _shared(a.record, b.record, each) or tolerances.get(each) is not None]
    differences = (
        _difference(a.record, b.record, each, tolerances.get(each), after_s) for each in (voltages, reactive, *optional)
    )
    return Comparison(a, b, after_s, tuple(differences))


def _quantities(a: Record, b: Record) -> tuple[Quantity, ...]:
    """The harness never sees the setpoints and limits of a controller on the rig, only what the DERs deliver."""
    on_rig = a.header.controller_on_rig or b.header.controller_on_rig
    controlled = (REACTIVE_POWERS,) if on_rig else (SETPOINTS, POWER_LIMITS)
    return (VOLTAGES, *controlled, ACTIVE_POWERS, CURRENTS, FEEDER_LOSSES)


def _shared(a: Record, b: Record, quantity: Quantity) -> tuple[str, ...]:
    in_b = {name.casefold() for name in b.header.labels()[quantity.column]}
    return tuple(name for name in a.header.labels()[quantity.column] if name.casefold() in in_b)


def _difference(a: Record, b: Record, quantity: Quantity, tolerance: float | None, after_s: float) -> Difference:
    names = _shared(a, b, quantity)
    times, squares, largest = 0, 0.0, Extreme()
    counts = np.zeros(len(names), dtype=np.int64)
    for t_s, of_a, of_b in paired(a, b, quantity.column, names, after_s):
        apart = np.abs(of_a - of_b)
        times += len(t_s)
        counts += np.count_nonzero(~np.isnan(apart), axis=0)
        squares += float(np.nansum(apart**2))
        largest = highest(largest, t_s, apart, names)
    compared = int(counts.sum())
    uncompared = tuple(name for name, count in zip(names, counts, strict=True) if not count)
    rms = math.sqrt(squares / compared) if compared else math.nan
    return Difference(quantity, names, times, times * len(names) - compared, uncompared, largest, rms, tolerance)


def paired(
    a: Record, b: Record, column: str, names: Sequence[str], after_s: float
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield some of the times that both records have, with the values of each at those times and names."""
    a_chunks, b_chunks = series(a, column, names), series(b, column, names)
    of_a, of_b = next(a_chunks, None), next(b_chunks, None)
    while of_a and of_b:
        t_s, a_rows, b_rows = np.intersect1d(of_a[0], of_b[0], assume_unique=True, return_indices=True)
        if (kept := t_s >= after_s).any():
            yield t_s[kept], of_a[1][a_rows[kept]], of_b[1][b_rows[kept]]
        # The chunk that ends first can match nothing later.
        if of_a[0][-1] <= of_b[0][-1]:
            of_a = next(a_chunks, None)
        else:
            of_b = next(b_chunks, None)


def series(record: Record, column: str, names: Sequence[str]) -> Iterator[tuple[Floats, Floats]]:
    """Yield some of a record's times, with its values at those names."""
    position = {name.casefold(): at for at, name in enumerate(record.header.labels()[column])}
    chosen = np.array([position[name.casefold()] for name in names], dtype=np.intp)
    for chunk in record.chunks(column):
        yield chunk["t_s"], chunk[column][:, chosen]


def _side_by_side(a: dict[str, str], b: dict[str, str]) -> list[Line]:
    return [(key, a.get(key, "-"), b.get(key, "-")) for key in a | b]


def _results(result: Result) -> dict[str, str]:
    header, timing = result.record.header, result.timing
    lines = {
        "verdict": str(result.verdict),
        "plan": result.plan.name,
        "controller": result.plan.controller.kind,
        "plant": f"{header.plant}, {header.mode}",
        "ticks": f"{timing.ticks} of {header.period_s * 1e3:g} ms",
        "missed ticks": str(timing.missed),
        "measured nodes": str(len(header.nodes)),
        "mean square error": "-" if math.isnan(result.mse_pu2) else f"{result.mse_pu2:.4g} pu^2",
    }
    for part in ("late", "link", "compute"):
        if found := timing.percentiles_us.get(part):
            lines[f"{part}: p50, p99, max"] = f"{found['p50']:.0f}, {found['p99']:.0f}, {found['max']:.0f} us"
    return lines


def _checks(result: Result) -> dict[str, str]:
    return {each.name: f"{each.finding.status}: {each.finding.measured or each.finding.note}" for each in result.checks}


def _changes(key: str, a: Any, b: Any) -> Iterator[Line]:
    """Yield the keys that differ, spelt as `--set` takes them."""
    if a == b:
        return
    if isinstance(a, dict) and isinstance(b, dict):
        # Tables of different kinds have different keys, which is no news.
        keys = list(a | b) if a.get("kind") == b.get("kind") else [each for each in a if each in b]
        for each in keys:
            yield from _changes(f"{key}.{each}".removeprefix("."), a.get(each), b.get(each))
    elif isinstance(a, list) and isinstance(b, list) and all(isinstance(item, dict) for item in a + b):
        for at, items in enumerate(zip_longest(a, b)):
            yield from _changes(f"{key}[{at}]", *items)
    else:
        yield key, _shown(a), _shown(b)


def _shown(value: Any) -> str:
    match value:
        case None:
            return "-"
        case str():
            return value
        case list():
            return f"[{join_names(map(_shown, value))}]"
        case dict():
            return "{" + ", ".join(f"{key} = {_shown(item)}" for key, item in value.items()) + "}"
        case _:
            return json.dumps(value)
