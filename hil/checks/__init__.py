"""Checks: each is a table of a plan that knows how to judge a record. To add one, write it and list it here."""

from hil.checks.base import Check, Finding
from hil.checks.regulation import Gain, VoltageBand

CHECKS: tuple[type[Check], ...] = (VoltageBand, Gain)

__all__ = ["CHECKS", "Check", "Finding"]
