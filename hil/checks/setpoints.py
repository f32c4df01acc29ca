"""Checks on the controller's setpoints. Ticks in which it was not stepped are left out.

A controller on the rig shows no setpoints, so the checks judge the power that its DERs deliver.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from hil.checks.base import Check, Extreme, Finding, at_most, no_data, signal_gaps
from hil.checks.voltages import highest
from hil.common.plan_context import PlanContext, name_problems
from hil.common.signals import DELIVERED, Floats, select
from hil.common.toml.schema import Names, NotNegative, Problem
from hil.record import Chunk, Record

# A controller that keeps exactly to a limit must not fail by a rounding error.
_DECIMALS = 6
# IEEE 1547-2018 asks a DER to measure its reactive power to within this share of its rating.
_METER_SHARE = 0.05


class DerCheck(Check):
    ders: Names = ["*"]
    """Names or patterns; by default every DER."""

    def problems(self, context: PlanContext) -> Iterator[Problem]:
        yield from super().problems(context)
        yield from name_problems("ders", self.ders, context.ders, "DER")
        if not self.ders:
            yield Problem(("ders",), "is empty")

    def missing_data(self, record: Record) -> str:
        if (why := super().missing_data(record)) or not record.header.controller_on_rig:
            return why
        return signal_gaps(self, record, DELIVERED, self.ders)

    def _names(self, record: Record) -> list[str]:
        return [record.header.ders[at] for at in select(record.header.ders, self.ders)]

    def _steps(self, record: Record, column: str) -> Iterator[Chunk]:
        """Yield a column and the limits of the chosen DERs, at the ticks in which the controller was stepped.

        For a controller on the rig, these are the ticks in which they all reported their power.
        """
        chosen, by_der = select(record.header.ders, self.ders), (column, "q_min_kvar", "q_max_kvar")
        on_rig = record.header.controller_on_rig
        for chunk in record.chunks(DELIVERED if on_rig else "stepped", *by_der):
            rows = np.isfinite(chunk[DELIVERED][:, chosen]).all(axis=1) if on_rig else chunk["stepped"] != 0
            if rows.any():
                times = {"tick": chunk["tick"][rows], "t_s": chunk["t_s"][rows]}
                yield times | {name: chunk[name][rows][:, chosen] for name in by_der}

    def _moves(self, record: Record) -> Iterator[Chunk]:
        """Yield each step's `move_kvar`, less what a shrinking limit forced, and the `ticks` since the step before."""
        last_tick, last_kvar = -1, np.zeros(len(self._names(record)))
        on_rig = record.header.controller_on_rig
        for chunk in self._steps(record, "q_kvar"):
            q_kvar = chunk["q_kvar"]
            if on_rig and last_tick < 0:
                last_kvar = q_kvar[0]  # It may have been acting before the run.
            before_kvar = np.vstack([last_kvar, q_kvar[:-1]])
            move_kvar = np.abs(q_kvar - np.clip(before_kvar, chunk["q_min_kvar"], chunk["q_max_kvar"]))
            if on_rig:
                # A delivered power follows a shrinking limit late, and has not moved until it does.
                move_kvar = np.minimum(move_kvar, np.abs(q_kvar - before_kvar))
            ticks = np.diff(chunk["tick"], prepend=last_tick)
            yield {"t_s": chunk["t_s"], "ticks": ticks, "move_kvar": move_kvar}
            last_tick, last_kvar = chunk["tick"][-1], q_kvar[-1]


class SetpointLimits(DerCheck):
    """The controller asks for nothing beyond a DER's limits at that tick, although the loop would clamp it."""

    kind: Literal["setpoint_limits"]
    min_kvar: float | None = None
    max_kvar: float | None = None
    """These narrow the DERs' own limits."""

    def problems(self, context: PlanContext) -> Iterator[Problem]:
        yield from super().problems(context)
        if self.min_kvar is not None and self.max_kvar is not None and self.min_kvar > self.max_kvar:
            yield Problem(("min_kvar",), f"{self.min_kvar:g} should not be above max_kvar, which is {self.max_kvar:g}")

    def find(self, record: Record) -> Finding:
        names, worst, found = self._names(record), Extreme(), no_data()
        for chunk in self.within(self._steps(record, "q_asked_kvar")):
            asked = chunk["q_asked_kvar"]
            if record.header.controller_on_rig:
                chunk["q_min_kvar"][:], chunk["q_max_kvar"][:] = self._rated_kvar(record)
            lower = np.maximum(chunk["q_min_kvar"], -math.inf if self.min_kvar is None else self.min_kvar)
            upper = np.minimum(chunk["q_max_kvar"], math.inf if self.max_kvar is None else self.max_kvar)
            at_lower = lower - asked > asked - upper
            limit = np.where(at_lower, lower, upper)
            excess = np.round(np.maximum(lower - asked, asked - upper), _DECIMALS)
            previous, worst = worst, highest(worst, chunk["t_s"], excess, names)
            if worst is not previous:
                at = np.argmax(excess == worst.value)
                found = replace(at_most(worst, 0.0, "kvar"), value=float(asked.flat[at]), limit=float(limit.flat[at]))
                found = replace(found, bound="minimum" if at_lower.flat[at] else "maximum")
        return found

    def _rated_kvar(self, record: Record) -> tuple[Floats, Floats]:
        """A measured power has a meter's error and lags a changing limit, so it is held to the fixed limits."""
        ders = [record.header.plan["der"][at] for at in select(record.header.ders, self.ders)]
        low_kvar = np.array([der.get("q_min_kvar", -der["q_max_kvar"]) for der in ders])
        high_kvar = np.array([der["q_max_kvar"] for der in ders])
        error_kvar = _METER_SHARE * np.maximum(high_kvar, -low_kvar)
        return low_kvar - error_kvar, high_kvar + error_kvar

    def describe_on_rig(self, found: Finding) -> str:
        return f"DER {found.where} delivered {found.measured} {found.at_time} {found.against}"

    def describe(self, found: Finding) -> str:
        return f"DER {found.where} was asked for {found.measured} {found.at_time} {found.against}"


class SetpointRamp(DerCheck):
    """No setpoint moves faster than this."""

    kind: Literal["setpoint_ramp"]
    max_kvar_per_s: NotNegative

    def find(self, record: Record) -> Finding:
        names, worst = self._names(record), Extreme()
        for chunk in self.within(self._moves(record)):
            kvar_per_s = chunk["move_kvar"] / (chunk["ticks"][:, None] * record.header.period_s)
            worst = highest(worst, chunk["t_s"], np.round(kvar_per_s, _DECIMALS), names)
        return at_most(worst, self.max_kvar_per_s, "kvar/s")

    def describe(self, found: Finding) -> str:
        return f"the setpoint of DER {found.where} {self._ramped(found)}"

    def describe_on_rig(self, found: Finding) -> str:
        return f"the delivered power of DER {found.where} {self._ramped(found)}"

    def _ramped(self, found: Finding) -> str:
        return f"ramped at {found.measured} {found.at_time} {found.against}"


class SetpointMovement(DerCheck):
    """The busiest DER's setpoint changes by at most this much a tick, on average."""

    kind: Literal["setpoint_movement"]
    max_kvar_per_tick: NotNegative

    def find(self, record: Record) -> Finding:
        names = self._names(record)
        total_kvar, largest_kvar, largest_at_s = np.zeros(len(names)), np.full(len(names), -1.0), np.zeros(len(names))
        ticks = 0
        for chunk in self.within(self._moves(record)):
            move_kvar = chunk["move_kvar"]
            total_kvar += move_kvar.sum(axis=0)
            ticks += int(chunk["ticks"].sum())
            larger = move_kvar.max(axis=0) > largest_kvar
            largest_at_s[larger] = chunk["t_s"][move_kvar.argmax(axis=0)][larger]
            largest_kvar = np.maximum(largest_kvar, move_kvar.max(axis=0))
        if not (ticks and names):
            return no_data()
        mean_kvar = np.round(total_kvar / ticks, _DECIMALS)
        at = int(np.argmax(mean_kvar))
        busiest = Extreme(float(mean_kvar[at]), names[at], float(largest_at_s[at]))
        found = at_most(busiest, self.max_kvar_per_tick, "kvar/tick")
        return replace(found, note=f"its largest move was {largest_kvar[at]:.5g} kvar")

    def describe(self, found: Finding) -> str:
        return f"the setpoint of DER {found.where} {self._moved(found)}"

    def describe_on_rig(self, found: Finding) -> str:
        return f"the delivered power of DER {found.where} {self._moved(found)}"

    def _moved(self, found: Finding) -> str:
        return f"moved {found.measured} on average {found.against}, and {found.note} {found.at_time}"
