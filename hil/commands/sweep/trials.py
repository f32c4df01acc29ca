"""One run of a sweep, and its result, which is one row of the sweep's table."""

import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from hil.common.errors import InputError, PlantError
from hil.plan import load_scenario
from hil.results.verdict import Result, Verdict
from hil.run import run_scenario


@dataclass(frozen=True)
class Trial:
    """A plan's file, with the keys to change in it."""

    number: int
    seed: int
    plan: Path
    changes: Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class TrialResult:
    """`checks` gives each check's status, value and margin, by name."""

    number: int
    seed: int
    verdict: Verdict
    reason: str
    mse_pu2: float = math.nan
    checks: Mapping[str, tuple[str, float | None, float | None]] = field(default_factory=dict)


class Executor(Protocol):
    """Does the runs, on local cores, a cluster or a rig."""

    def run(self, trials: Iterable[Trial]) -> Iterator[TrialResult]:
        """Yield one row for each trial, in any order. Trials are drawn only a few ahead of their rows."""


def run_trial(trial: Trial) -> TrialResult:
    """Run on the software plant, on simulated time. Whatever goes wrong becomes the row."""
    try:
        scenario = load_scenario(trial.plan, {**trial.changes, "seed": trial.seed}, with_map=False)
        with tempfile.TemporaryDirectory(prefix="hil-", ignore_cleanup_errors=True) as scratch:
            return row_of(trial, run_scenario(scenario, fast=True, out=Path(scratch), full=False))
    except (InputError, PlantError, OSError) as error:
        return error_row(trial, str(error))
    except Exception as error:  # noqa: BLE001 - an error in one run must not end the sweep.
        return error_row(trial, f"{type(error).__name__}: {error}")


def row_of(trial: Trial, result: Result) -> TrialResult:
    summary = {check.name: check.finding for check in result.checks}
    checks = {name: (found.status, _plain(found.value), _plain(found.margin)) for name, found in summary.items()}
    return TrialResult(trial.number, trial.seed, result.verdict, result.reason, float(result.mse_pu2), checks)


def _plain(value: float | None) -> float | None:
    """A NumPy number would not read the same once it had been through the journal."""
    return None if value is None else float(value)


def error_row(trial: Trial, reason: str) -> TrialResult:
    return TrialResult(trial.number, trial.seed, Verdict.ERROR, reason)
