"""What the live page shows of a record, kept in a size that does not depend on the run's length."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from hil.checks.voltages import voltages
from hil.common.signals import Floats
from hil.record import Chunk, count_by_cause, fill_skipped
from hil.record.growing import GrowingRecord
from hil.results.html.decimation import MinMaxDecimator
from hil.results.html.page import Figure, label
from hil.results.html.panels import Panel, figure, line, plan_marks
from hil.results.html.regulation import envelope
from hil.results.html.traces import Lines, Voltages, plan_bands
from hil.results.live.checks import CheckSoFar
from hil.results.verdict import stored_plan

_BINS = 400
_MOST_DER_LINES = 12  # As many as there are colours.
_MOST_EVENTS = 4  # On each side of the present.


class Progress:
    """A run as far as its record has been read. `due` counts the ticks up to the last row, skipped ones included."""

    def __init__(self, path: Path) -> None:
        self.source = GrowingRecord(path)
        record, header = self.source.record, self.source.record.header
        self.plan = plan = stored_plan(record)
        self.checks = [CheckSoFar(*each, record) for each in zip(plan.check_names(), plan.check, strict=True)]
        self.due = 0
        self.missed_by: Counter[str] = Counter()
        self._each_der = len(header.ders) <= _MOST_DER_LINES
        self._setpoint_names = header.ders if self._each_der else ("lowest", "highest")
        self._v_pu = MinMaxDecimator(header.ticks, 2, _BINS)
        self._q_kvar = MinMaxDecimator(header.ticks, len(self._setpoint_names), _BINS)
        self._last: Chunk = {}  # The last row, and before it the last in which the controller was stepped.
        self._bands = plan_bands(plan, header.nodes)
        self._events = sorted(enumerate(plan.event), key=lambda each: each[1].at_s)

    def update(self) -> bool:
        """Take in the rows that are new, and return whether there were any."""
        if (new := self.source.read()) is None:
            return False
        rows = {name: np.concatenate((self._last[name], new[name])) for name in new} if self._last else new
        # The row before tells why the ticks after it were skipped.
        known = slice(-len(new["tick"]) - bool(self._last), None)
        first, due = max(self.due - 1, 0), int(new["tick"][-1]) + 1
        causes = fill_skipped(rows["tick"][known] - first, rows["cause"][known], due - first)[self.due - first :]
        self.missed_by.update(count_by_cause(causes))
        for check in self.checks:
            check.add(self.source.excerpt(rows), float(new["t_s"][0]), causes)
        self._v_pu.add(new["tick"], _extremes(next(voltages(self.source.excerpt(new)))["v_pu"]))
        self._q_kvar.add(new["tick"], new["q_kvar"] if self._each_der else _extremes(new["q_kvar"]))
        kept = sorted({*np.flatnonzero(rows["stepped"])[-1:], len(rows["tick"]) - 1})
        self._last, self.due = {name: column[kept] for name, column in rows.items()}, due
        return True

    @property
    def t_s(self) -> float:
        return float(self.source.record.times_s(self.due))

    @property
    def end_s(self) -> float:
        return float(self.source.record.times_s(self.source.record.header.ticks))

    def latest(self) -> dict[str, Any] | None:
        """Return the last tick, as the map takes it."""
        if not (row := {name: column[-1] for name, column in self._last.items()}):
            return None
        q_kvar = np.where(np.isnan(row["q_delivered_kvar"]), row["q_kvar"], row["q_delivered_kvar"])
        same = {name: row[name] for name in ("v_pu", "inputs", "positions")}
        return same | {"q_kvar": q_kvar, "p_kw": row["p_delivered_kw"]}

    def figures(self) -> list[Figure]:
        """Return the voltage envelope and the setpoints, over the whole of the plan's time."""
        v_pu, q_kvar = self._lines(self._v_pu), self._lines(self._q_kvar)
        looks = [{"name": label(name), "mode": "lines", "line": {"width": 1.4}} for name in self._setpoint_names]
        panels = (
            envelope(Voltages(v_pu, v_pu, {}, 0, self._bands), None, self.end_s),
            Panel("setpoints", "Setpoints", "kvar", [line(q_kvar, at, look) for at, look in enumerate(looks)]),
        )
        shared = plan_marks(self.plan, self.end_s) | {"showlegend": True}
        return [figure(panel, shared, self.end_s) for panel in panels]

    def events(self) -> list[tuple[str, str, str]]:
        """Return the name, time and state of the last events that have begun, and of the next to come."""
        now_s = float(self.source.record.times_s(self.due - 1))
        begun = sum(event.at_s <= now_s for _, event in self._events)
        shown = []
        for at, event in self._events[max(begun - _MOST_EVENTS, 0) : begun + _MOST_EVENTS]:
            when = f"{event.at_s:.12g}" + (f" to {event.until_s:.12g} s" if event.until_s else " s")
            lasting = event.until_s and now_s < event.until_s
            state = "to come" if event.at_s > now_s else "in progress" if lasting else "occurred"
            shown.append((f"event[{at}] {event.kind}", when, state))
        return shown

    def _lines(self, decimator: MinMaxDecimator) -> Lines:
        # A bin that is still filling must not reach into the future.
        ticks = decimator.positions()
        ticks = ticks[: -(-self.due // decimator.width) * (1 if decimator.width == 1 else 2)].clip(max=self.due - 1)
        return Lines(self.source.record.times_s(ticks), decimator.line()[: len(ticks)])


def _extremes(values: Floats) -> Floats:
    return np.column_stack([how.reduce(values, axis=1, initial=np.nan) for how in (np.fmin, np.fmax)])
