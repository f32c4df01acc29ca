"""The outcome of each plan of a suite, including those that have no verdict."""

from collections import Counter
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Self

from hil.common.run_files import REPORT_FILE
from hil.results.verdict import Result, Verdict

INDEX_FILE = "index.html"


class NoVerdict(StrEnum):
    REFUSED = "REFUSED"
    UNFINISHED = "UNFINISHED"
    NOT_RUN = "NOT RUN"


@dataclass(frozen=True)
class Outcome:
    """`result` is absent if there is no record to judge. `signal` is one that came during the plan, if any did."""

    status: Verdict | NoVerdict
    reason: str
    exit_code: int = 3
    result: Result | None = None
    signal: int = 0

    @classmethod
    def of(cls, result: Result) -> Self:
        return cls(result.verdict, result.reason, result.exit_code, result, result.record.ending.signal)

    @property
    def unsafe(self) -> str:
        return self.result.record.ending.unsafe if self.result else ""

    @property
    def report(self) -> Path | None:
        return path if self.result and (path := self.result.record.path.with_name(REPORT_FILE)).is_file() else None


@dataclass(frozen=True)
class Suite:
    """`outcomes` are in the order of running, by a name that is unique in the suite."""

    name: str
    folder: Path
    outcomes: dict[str, Outcome]

    @property
    def exit_code(self) -> int:
        if any(outcome.unsafe for outcome in self.outcomes.values()):
            return Verdict.INVALID.exit_code
        return max(outcome.exit_code for outcome in self.outcomes.values())

    @property
    def status(self) -> Verdict | NoVerdict:
        if any(outcome.signal for outcome in self.outcomes.values()):
            return Verdict.ABORTED
        # Of equals, the first: the plan that stopped the suite comes before those that it kept from running.
        return max(self.outcomes.values(), key=lambda outcome: outcome.exit_code).status

    @property
    def tally(self) -> str:
        counts = Counter(outcome.status for outcome in self.outcomes.values())
        parts = [f"{counts.pop(Verdict.PASS, 0)} of {len(self.outcomes)} passed"]
        tally = ", ".join(parts + [f"{count} {status}" for status, count in counts.items()])
        return "; ".join([*(outcome.unsafe for outcome in self.outcomes.values() if outcome.unsafe), tally])
