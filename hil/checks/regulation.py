"""Checks on how well the voltages are held."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from hil.checks.base import (
    Extreme,
    Finding,
    NodeCheck,
    allowed_outside_problems,
    at_least,
    at_most,
    no_data,
    time_outside_s,
    worst_node,
)
from hil.checks.voltages import highest, mean_square, node_names, voltages, worst_error
from hil.common.plan_context import PlanContext
from hil.common.signals import Floats, Mask
from hil.common.toml.schema import NotNegative, Positive, Problem
from hil.record import Record


class VoltageBand(NodeCheck):
    """Every chosen node stays within a band."""

    kind: Literal["voltage_band"]
    min_pu: NotNegative = 0.95
    max_pu: Positive = 1.05
    allowed_outside_s: NotNegative = 0.0
    """The total time for which one or more of the nodes may be outside."""

    def problems(self, context: PlanContext) -> Iterator[Problem]:
        yield from super().problems(context)
        if self.min_pu >= self.max_pu:
            yield Problem(("min_pu",), f"{self.min_pu:g} should be below max_pu, which is {self.max_pu:g}")
        yield from allowed_outside_problems(self, self.allowed_outside_s, context)

    def find(self, record: Record) -> Finding:
        names = node_names(record, self.nodes)
        top = negated_bottom = Extreme()
        left_out = 0
        for chunk in self.within(voltages(record, self.nodes)):
            top = highest(top, chunk["t_s"], chunk["v_pu"], names)
            negated_bottom = highest(negated_bottom, chunk["t_s"], -chunk["v_pu"], names)
            left_out += int(np.isnan(chunk["v_pu"]).sum())
        if top.when_s is None:
            return no_data()
        bottom = replace(negated_bottom, value=-negated_bottom.value)
        sides = at_most(top, self.max_pu, "pu"), at_least(bottom, self.min_pu, "pu")
        worst = min(sides, key=lambda finding: finding.margin or 0.0)
        notes = [f"{left_out} missing or de-energised readings left out"] if left_out else []
        if self.allowed_outside_s:
            notes.insert(0, f"the worst reading was {worst.measured}")
            outside_s = time_outside_s(self, record, voltages(record, self.nodes), "v_pu", self._is_outside)
            worst = at_most(Extreme(outside_s, worst.where, worst.when_s), self.allowed_outside_s, "s")
        return replace(worst, note="; ".join(notes))

    def describe(self, found: Finding) -> str:
        if self.allowed_outside_s:
            return f"voltage was outside {self.min_pu:g} to {self.max_pu:g} pu for {found.measured} {worst_node(found)}"
        return f"node {found.where} was at {found.measured} {found.at_time} {found.against}"

    def _is_outside(self, v_pu: Floats) -> Mask:
        return (v_pu < self.min_pu) | (v_pu > self.max_pu)


class MeanSquareError(NodeCheck):
    """The mean square error (MSE) of the voltages from their targets is at most this."""

    kind: Literal["mse"]
    max_pu2: Positive

    def find(self, record: Record) -> Finding:
        mse_pu2 = mean_square(self.within(voltages(record, self.nodes)))
        worst = worst_error(self.within(voltages(record, self.nodes)), node_names(record, self.nodes))
        return at_most(replace(worst, value=mse_pu2), self.max_pu2, "pu²")

    def describe(self, found: Finding) -> str:
        return f"voltage MSE was {found.measured} {worst_node(found)}"
