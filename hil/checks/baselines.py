"""Checks that compare a run with a baseline: no control, the optimum, or the true sensitivities."""

import math
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hil.checks.base import Check, Extreme, Finding, NodeCheck, at_least, at_most, no_data, worst_node
from hil.checks.voltages import highest, mean_square, node_names, voltages, worst_error
from hil.common.signals import DEAD_BELOW_PU, Floats, select
from hil.common.toml.schema import Positive
from hil.record import Record

_NO_BASELINES = "the run has no baselines, which only a completed run on the software plant has"
# Errors below the plant's own tolerance are all alike, and a ratio of two of them would mean nothing.
_FLOOR_PU2 = 1e-12


class Gain(NodeCheck):
    """Control reduces the voltage mean square error (MSE) by at least this factor. It is not a loop gain."""

    without_model = 'write against = "start"'

    kind: Literal["gain"]
    min_ratio: Positive
    against: Literal["no-control", "start"] = "no-control"
    """The same ticks with every setpoint at zero, or else tick 0, which also works on a rig."""

    @property
    def needs_model(self) -> bool:
        return self.against == "no-control"

    def find(self, record: Record) -> Finding:
        if self.against == "start":
            first = next(voltages(record, self.nodes), None)
            uncontrolled = mean_square([{"error_pu": first["error_pu"][:1]}] if first else [])
            ratio = _ratio(uncontrolled, mean_square(self.within(voltages(record, self.nodes))))
        elif record.baselines:
            share = _over_baseline(self, record, record.baselines.v_uncontrolled_pu, weighted=False).value
            ratio = 1 / share if share else math.nan  # It is 0 only against an error that is infinite.
        else:
            return no_data(_NO_BASELINES)
        worst = worst_error(self.within(voltages(record, self.nodes)), node_names(record, self.nodes))
        return at_least(replace(worst, value=ratio), self.min_ratio, "x")

    def describe(self, found: Finding) -> str:
        change = "fell by a factor of" if (found.value or 0) >= 1 else "rose, giving a reduction factor of"
        factor = replace(found, unit="")
        return f"voltage MSE {change} {factor.measured} {worst_node(factor)}"


class Optimum(NodeCheck):
    """The weighted mean square error is at most this many times that of the best possible setpoints."""

    kind: Literal["optimum"]
    max_ratio: Annotated[float, Field(ge=1)]

    @property
    def needs_model(self) -> bool:
        return True

    def find(self, record: Record) -> Finding:
        if not record.baselines:
            return no_data(_NO_BASELINES)
        ratio = _over_baseline(self, record, record.baselines.v_optimal_pu, weighted=True)
        return at_most(ratio, self.max_ratio, "x")

    def describe(self, found: Finding) -> str:
        ratio = replace(found, unit="")
        return f"weighted voltage MSE was {ratio.measured} times that of the optimum {worst_node(ratio)}"


class EstimateError(Check):
    """The controller's sensitivities stay this close to the true ones."""

    kind: Literal["estimate_error"]
    max_relative: Positive
    """The norm of the difference, over the norm of the true sensitivities."""

    @property
    def needs_model(self) -> bool:
        return True

    def find(self, record: Record) -> Finding:
        if not (baselines := record.baselines):
            return no_data(_NO_BASELINES)
        worst = Extreme()
        for chunk in self.within([{"t_s": record.times_s(baselines.tick), "error": baselines.estimate_error}]):
            worst = highest(worst, chunk["t_s"], chunk["error"][:, None], [""])
        return at_most(worst, self.max_relative, "")

    def describe(self, found: Finding) -> str:
        return f"the estimated sensitivities had a relative error of {found.measured} {found.at_time} {found.against}"


def _over_baseline(check: NodeCheck, record: Record, baseline_pu: Floats, *, weighted: bool) -> Extreme:
    """Return the run's mean square error over the baseline's, at the readings that both have.

    Its place and time are those of the reading whose squared error exceeds the baseline's most.
    """
    assert record.baselines
    ticks, header = record.baselines.tick, record.header
    chosen = select(header.nodes, check.nodes)
    target_pu = np.array(header.v_target_pu)[chosen]
    weights = np.array(header.weights)[chosen] if weighted else np.ones(len(chosen))
    run_sum_pu2 = baseline_sum_pu2 = total_weight = 0.0
    worst, names = Extreme(), node_names(record, check.nodes)
    for chunk in check.within(voltages(record, check.nodes)):
        _, here, there = np.intersect1d(chunk["tick"], ticks, return_indices=True)
        error_pu, sampled_pu = chunk["error_pu"][here], baseline_pu[there][:, chosen]
        weight = weights * (~np.isnan(error_pu) & (sampled_pu >= DEAD_BELOW_PU))
        run_pu2, baseline_pu2 = weight * error_pu**2, weight * (sampled_pu - target_pu) ** 2
        worst = highest(worst, chunk["t_s"][here], np.where(weight > 0, run_pu2 - baseline_pu2, math.nan), names)
        run_sum_pu2 += np.nansum(run_pu2)
        baseline_sum_pu2 += np.nansum(baseline_pu2)
        total_weight += weight.sum()
    if not total_weight:
        return Extreme()
    return replace(worst, value=_ratio(run_sum_pu2 / total_weight, baseline_sum_pu2 / total_weight))


def _ratio(mse_pu2: float, other_pu2: float) -> float:
    return float((mse_pu2 + _FLOOR_PU2) / (other_pu2 + _FLOOR_PU2))
