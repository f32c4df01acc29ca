"""Checks: each is a table of a plan that knows how to judge a record. To add one, write it and list it here."""

from hil.checks.base import Check, Finding
from hil.checks.regulation import VoltageBand
from hil.checks.timing import ComputeTime, DeadlineMisses, Jitter, RoundTrip
from hil.checks.yardsticks import EstimateError, Gain, Optimum

CHECKS: tuple[type[Check], ...] = (
    VoltageBand,
    Gain,
    Optimum,
    EstimateError,
    DeadlineMisses,
    Jitter,
    RoundTrip,
    ComputeTime,
)

__all__ = ["CHECKS", "Check", "Finding"]
