"""What a sweep has found so far, for the terminal and the page alike. Its lists stay short, whatever the runs."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import NormalDist, median
from typing import Self

from hil.commands.sweep.journal import Journal
from hil.commands.sweep.spec import describe
from hil.commands.sweep.trials import TrialResult
from hil.results.verdict import Verdict

CONFIDENCE = 0.95
_MOST_WORST, _MOST_INVALID = 10, 5


@dataclass(frozen=True)
class VerdictCounts:
    """A run that has no verdict on its controller (`ERROR`, `INVALID`) counts as one that did not pass."""

    verdicts: Counter[Verdict]

    @classmethod
    def of(cls, rows: Iterable[TrialResult]) -> Self:
        return cls(Counter(row.verdict for row in rows))

    @property
    def runs(self) -> int:
        return self.verdicts.total()

    @property
    def passed(self) -> int:
        return self.verdicts[Verdict.PASS]

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's interval for the pass rate, which stays valid when all or none pass."""
        z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
        half = z * math.sqrt(self.passed * (self.runs - self.passed) / max(self.runs, 1) + z * z / 4)
        centre, whole = self.passed + z * z / 2, self.runs + z * z
        return max((centre - half) / whole, 0.0), min((centre + half) / whole, 1.0)

    @property
    def span(self) -> str:
        """The interval in percent, with enough digits that it never reads as certainty."""
        low, high = (f"{100 * end:.{max(1, len(str(self.runs)) - 2)}f}" for end in self.interval)
        return f"{low} to {high} %"

    @property
    def listed(self) -> str:
        return ", ".join(f"{n} {verdict}" for verdict, n in sorted(self.verdicts.items()))

    @property
    def others(self) -> str:
        return ", ".join(f"{n} {verdict}" for verdict, n in sorted(self.verdicts.items()) if verdict != Verdict.PASS)

    def __str__(self) -> str:
        return ", ".join(filter(None, [f"{self.passed} of {self.runs} passed ({self.span})", self.others]))


@dataclass(frozen=True)
class VariantSummary:
    """`same` says that several seeds were run and all gave the same MSE, so the plan holds nothing random."""

    name: str
    counts: VerdictCounts
    median_mse_pu2: float
    worst_mse_pu2: float
    same: bool


@dataclass(frozen=True)
class SweepSummary:
    """`worst` are runs that passed or failed, and `invalid` the first of those that have no such verdict."""

    status: str
    counts: VerdictCounts
    variants: Sequence[VariantSummary]
    worst: Sequence[TrialResult]
    invalid: Sequence[TrialResult]

    def weakest(self, most: int) -> Sequence[VariantSummary]:
        """Return all variants in their order or, if they are too many, those that passed least often."""
        if len(self.variants) <= most:
            return self.variants
        begun = (each for each in self.variants if each.counts.runs)
        return heapq.nsmallest(most, begun, key=lambda each: each.counts.passed / each.counts.runs)

    @property
    def caution(self) -> str:
        if not (same := sum(each.same for each in self.variants)):
            return ""
        where = "" if same == len(self.variants) else f" in {same} of {len(self.variants)} variants"
        return f"Every seed gave the same MSE{where}. Without noise, more seeds narrow the interval but add nothing."


def summarise(journal: Journal) -> SweepSummary:
    rows, spec = journal.rows.values(), journal.spec
    counts = VerdictCounts.of(rows)
    worst_verdict = max(sorted(counts.verdicts), key=lambda verdict: verdict.exit_code, default=Verdict.PASS)
    return SweepSummary(
        worst_verdict if counts.runs == spec.runs else "UNFINISHED",
        counts,
        [_variant(describe(keys), group) for keys, group in zip(spec.variants, journal.by_variant(), strict=True)],
        heapq.nsmallest(_MOST_WORST, filter(is_judged, rows), key=_rank),
        heapq.nsmallest(_MOST_INVALID, (row for row in rows if not is_judged(row)), key=lambda row: row.number),
    )


def is_judged(row: TrialResult) -> bool:
    """The figures of any other run describe the PC, link or simulator, and not the controller."""
    return row.verdict in (Verdict.PASS, Verdict.FAIL)


def _rank(row: TrialResult) -> tuple[bool, float, int]:
    # A failed run has no MSE if its controller failed at once.
    return row.verdict is Verdict.PASS, -math.inf if math.isnan(row.mse_pu2) else -row.mse_pu2, row.number


def _variant(name: str, rows: Sequence[TrialResult]) -> VariantSummary:
    errors = [row.mse_pu2 for row in rows if is_judged(row) and not math.isnan(row.mse_pu2)]
    same = len(errors) > 1 and min(errors) == max(errors)
    worst = max(errors, default=math.nan)
    return VariantSummary(name, VerdictCounts.of(rows), median(errors or [math.nan]), worst, same)
