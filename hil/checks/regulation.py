"""Checks on how well the voltages are held."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from hil.checks.base import Extreme, Finding, NodeCheck, at_least, at_most, no_data
from hil.checks.voltages import highest, node_names, voltages
from hil.errors import some
from hil.files.schema import Fault, NotNegative, Positive
from hil.record import Record
from hil.scope import Scope
from hil.signals import Mask


class VoltageBand(NodeCheck):
    """Every chosen node stays within a band."""

    kind: Literal["voltage_band"]
    min_pu: NotNegative = 0.95
    max_pu: Positive = 1.05

    def faults(self, scope: Scope) -> Iterator[Fault]:
        yield from super().faults(scope)
        if self.min_pu >= self.max_pu:
            yield Fault(("min_pu",), f"{self.min_pu:g} should be below max_pu, which is {self.max_pu:g}")

    def measure(self, record: Record) -> Finding:
        names = node_names(record, self.nodes)
        top = negated_bottom = Extreme()
        seen = np.zeros(len(names), dtype=bool)
        left_out = 0
        for chunk in self.within(voltages(record, self.nodes)):
            top = highest(top, chunk["t_s"], chunk["v_pu"], names)
            negated_bottom = highest(negated_bottom, chunk["t_s"], -chunk["v_pu"], names)
            missing = np.isnan(chunk["v_pu"])
            seen |= ~missing.all(axis=0)
            left_out += int(missing.sum())
        if not seen.any():
            return no_data()
        bottom = replace(negated_bottom, value=-negated_bottom.value)
        sides = at_most(top, self.max_pu, "pu"), at_least(bottom, self.min_pu, "pu")
        worst = min(sides, key=lambda finding: finding.margin or 0.0)
        if worst.status == "pass" and (silent := _never_read(record, names, seen)):
            return no_data(f"no reading at all from {some(silent)}")
        return replace(worst, note=f"{left_out} missing or de-energised readings left out" if left_out else "")


def _never_read(record: Record, names: list[str], seen: Mask) -> list[str]:
    """Name the nodes that the check did not see because the plant never reported them, not even as dead."""
    if seen.all():
        return []
    reported = np.zeros(len(record.header.nodes), dtype=bool)
    for chunk in record.chunks("v_pu"):
        reported |= ~np.isnan(chunk["v_pu"]).all(axis=0)
    silent = {name for name, heard in zip(record.header.nodes, reported, strict=True) if not heard}
    return [name for name in names if name in silent]
