"""A sweep as a page. It holds counts and a few runs, so its size does not grow with the sweep."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hil.commands.sweep.journal import TABLE_FILE, Journal
from hil.commands.sweep.spec import describe, typed
from hil.commands.sweep.summary import CONFIDENCE, SweepSummary, is_judged
from hil.commands.sweep.trials import TrialResult
from hil.common.run_files import REPORT_FILE
from hil.results.html.page import Figure, label, write_page
from hil.results.verdict import Verdict

_BINS, _MOST_VARIANTS, _MOST_COLOURS = 40, 50, 8
_VERDICT_COLOURS = {"PASS": "#17753f", "FAIL": "#b9251c"}
_LIMIT_LINE = {"color": "#b9251c", "width": 1.5, "dash": "dash"}

Groups = Mapping[str, Sequence[TrialResult]]


@dataclass(frozen=True)
class _Distribution:
    """`drawn` counts the runs in the figure. `closest` is the run with a check's least margin."""

    title: str
    figure: Figure
    drawn: int
    closest: TrialResult | None = None
    least: float = math.nan


def write_sweep_page(journal: Journal, summary: SweepSummary) -> None:
    spec, groups = journal.spec, _groups(journal)
    found = [_errors(groups), *(_margins(groups, check) for check in spec.checks)]
    distributions = [each for each in found if each]
    write_page(
        journal.folder / REPORT_FILE,
        "sweep.html",
        title=f"{summary.status}: sweep of {spec.name}",
        figures=[each.figure for each in distributions],
        spec=spec,
        summary=summary,
        variants=summary.weakest(_MOST_VARIANTS),
        distributions=distributions,
        describe=describe,
        confidence=f"{100 * CONFIDENCE:g} %",
        table_file=TABLE_FILE,
    )


def _groups(journal: Journal) -> Groups:
    """A colour for each variant if they can be told apart, and otherwise for each verdict."""
    variants = journal.spec.variants
    if 1 < len(variants) <= _MOST_COLOURS:
        names = (", ".join(map(typed, variant.values())) for variant in variants)
        return {name: list(filter(is_judged, rows)) for name, rows in zip(names, journal.by_variant(), strict=True)}
    return {each: [row for row in journal.rows.values() if row.verdict is Verdict(each)] for each in _VERDICT_COLOURS}


def _errors(groups: Groups) -> _Distribution | None:
    # Controllers differ by orders of magnitude, and seeds by a few percent.
    errors = [row.mse_pu2 for rows in groups.values() for row in rows if math.isfinite(row.mse_pu2)]
    if not errors:
        return None
    wide = 0 < 10 * min(errors) < max(errors)
    figure = _histogram(groups, lambda row: row.mse_pu2, "mean square error (pu²)", logarithmic=wide)
    return _Distribution("Mean square error", figure, len(errors))


def _margins(groups: Groups, check: str) -> _Distribution | None:
    def margin(row: TrialResult) -> float:
        _, _, found = row.checks.get(check, ("", None, None))
        return math.nan if found is None else found

    measured = [row for rows in groups.values() for row in rows if not math.isnan(margin(row))]
    if not (drawn := sum(math.isfinite(margin(row)) for row in measured)):
        return None
    figure = _histogram(groups, margin, "margin, in the check's unit (negative is a violation)")
    closest = min(measured, key=lambda row: (margin(row), row.number))
    # The limit would squeeze margins that are all far from it into one bar.
    if margin(closest) <= 0:
        limit = {"type": "line", "x0": 0, "x1": 0, "yref": "paper", "y0": 0, "y1": 1, "line": _LIMIT_LINE}
        figure["layout"]["shapes"] = [limit]
    return _Distribution(f"Margin of {check}", figure, drawn, closest, margin(closest))


def _histogram(
    groups: Groups, value: Callable[[TrialResult], float], title: str, *, logarithmic: bool = False
) -> Figure:
    samples = {name: np.fromiter(filter(math.isfinite, map(value, rows)), float) for name, rows in groups.items()}
    every = np.concatenate(list(samples.values()))
    low, high = every.min(), every.max()
    if math.isclose(low, high):
        low, high = low - (room := 0.05 * abs(low) or 0.5), high + room
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, _BINS + 1)
    bars = [
        {
            "type": "bar",
            "name": label(name),
            "x": edges[:-1],
            "offset": 0,
            "width": np.diff(edges),
            "y": np.histogram(sample, edges)[0],
            "marker": {"color": _VERDICT_COLOURS[name]} if name in _VERDICT_COLOURS else {},
        }
        for name, sample in samples.items()
    ]
    layout = {
        "barmode": "stack",
        "showlegend": True,
        "legend": {"traceorder": "normal"},
        "margin": {"t": 56},
        "xaxis": {"title": {"text": title}} | ({"type": "log", "dtick": "D2"} if logarithmic else {}),
        "yaxis": {"title": {"text": "runs"}} | ({"dtick": 1} if len(every) < 10 else {}),
    }
    return {"data": bars, "layout": layout}
