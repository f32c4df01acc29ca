"""How well a run kept its period, and whose fault each miss was."""

from dataclasses import dataclass

import numpy as np

from hil.record import Cause, Record
from hil.signals import Floats


@dataclass(frozen=True)
class Timing:
    """Percentiles are absent from a fast run, whose time is simulated.

    Attributes:
        ticks: The ticks that were due while the run lasted.
        skipped: Those of them that never ran.
        missed: Those that were skipped, ran past their deadline, or had no fresh reading.
        missed_by: `missed`, by cause.
    """

    mode: str
    ticks: int
    skipped: int
    missed: int
    missed_by: dict[str, int]
    percentiles_us: dict[str, dict[str, float]]


PERCENTILES = {"p50": 50.0, "p90": 90.0, "p99": 99.0, "p99.9": 99.9, "max": 100.0}


def percentiles(values: Floats) -> dict[str, float]:
    values = values[~np.isnan(values)]
    found = np.percentile(values, list(PERCENTILES.values())).tolist() if len(values) else []
    return dict(zip(PERCENTILES, found, strict=False))


def measure_timing(record: Record) -> Timing:
    ticks, causes = record.column("tick").astype(int), record.column("cause").astype(int)
    completed = record.ending.how == "completed"
    due = record.header.ticks if completed else int(ticks[-1]) + 1 if len(ticks) else 0
    # Ticks skipped after an overrun are that overrun's doing; after a sound tick, the host woke us too late.
    gaps = np.diff(ticks, prepend=-1, append=due) - 1
    gap_causes = np.concatenate(([Cause.HOST], np.where(causes == Cause.NONE, Cause.HOST, causes)))
    missed_by = {
        cause.name.lower(): int((causes == cause).sum() + gaps[gap_causes == cause].sum())
        for cause in Cause
        if cause is not Cause.NONE
    }
    timed = () if record.header.mode == "fast" else ("late_us", "link_us", "compute_us", "age_us")
    return Timing(
        mode=record.header.mode,
        ticks=due,
        skipped=int(gaps.sum()),
        missed=sum(missed_by.values()),
        missed_by=missed_by,
        percentiles_us={name.removesuffix("_us"): percentiles(record.column(name)) for name in timed},
    )
