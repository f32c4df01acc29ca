"""Checks: each is a table of a plan that knows how to judge a record. To add one, write it and list it here."""

from hil.checks.base import Check, Finding
from hil.checks.regulation import VoltageBand
from hil.checks.yardsticks import EstimateError, Gain, Optimum

CHECKS: tuple[type[Check], ...] = (VoltageBand, Gain, Optimum, EstimateError)

__all__ = ["CHECKS", "Check", "Finding"]
