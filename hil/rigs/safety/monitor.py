"""What ends a run early for the rig's sake: voltages or currents beyond the trip limits, and readings gone stale."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hil.common.errors import PlantError
from hil.common.plan_context import PlanContext
from hil.common.signals import Floats, Mask
from hil.record import Outage, OutageMask
from hil.rigs.signal_map.readings import Reading


@dataclass(frozen=True)
class SafetyLimits:
    """
    Attributes:
        stale_s: How long the setpoints are held for want of a fresh reading.
        watchdog_s: How long the plant waits for setpoints before it applies the safe ones by itself.
        trip_after_s: How long readings may stay beyond the trip limits.
        outages: Where the plan explains a dead node.
        trip_max_a: The trip limit of each of the plan's lines.
    """

    stale_s: float
    watchdog_s: float = math.inf
    trip_min_pu: float = -math.inf
    trip_max_pu: float = math.inf
    trip_after_s: float = 0.0
    outages: tuple[Outage, ...] = ()
    trip_max_a: tuple[float, ...] = ()

    @classmethod
    def of(cls, period_s: float, outages: tuple[Outage, ...], **given: Any) -> Self:
        defaults: dict[str, Any] = dict.fromkeys(("stale_s", "watchdog_s"), max(2.0, 3 * period_s))
        return cls(outages=outages, **defaults | given)


class SafetyMonitor:
    def __init__(self, context: PlanContext, limits: SafetyLimits) -> None:
        self._context, self._limits = context, limits
        self._has_trips = math.isfinite(limits.trip_max_pu)
        self._outages = OutageMask(limits.outages, context.nodes)
        self._plant_t_s = -math.inf
        self._stale_ticks = 0
        self._why_stale = ""
        self._beyond: Mask = np.zeros(len(context.nodes) + len(limits.trip_max_a), dtype=np.bool_)  # Nodes, then lines.
        self._beyond_since_s = 0.0
        self._partial: Reading | None = None

    def is_fresh(self, reading: Reading | None) -> bool:
        """Call this once a tick."""
        self._partial = reading if reading and reading.gaps else None
        if reading is None:
            self._why_stale = "it does not answer in time"
        elif reading.gaps:
            self._why_stale = str(reading.gaps)
        elif reading.plant_t_s == self._plant_t_s:
            self._why_stale = "its clock is frozen"
        elif math.isnan(reading.v_pu[0]) and reading.v_raw_pu is None and np.isnan(reading.v_pu).all():
            self._why_stale = "it reports no voltage at all"
        else:
            self._plant_t_s, self._stale_ticks = reading.plant_t_s, 0
            return True
        self._stale_ticks += 1
        return False

    def trip_reason(self, reading: Reading | None, tick: int) -> PlantError | None:
        """Return why the run must end now, if it must. Pass a reading only if it is fresh."""
        limits, t_s = self._limits, round(tick * self._context.period_s, 9)
        if round(self._stale_ticks * self._context.period_s, 9) >= limits.stale_s:
            return PlantError(f"no fresh reading from the plant for {limits.stale_s:g} s: {self._why_stale}")
        # While one of several links is silent, what the others read can still trip.
        if (reading := reading or self._partial) is None or not self._has_trips:
            return None
        v_pu = reading.v_pu if reading.v_raw_pu is None else reading.v_raw_pu
        i_a = np.abs(reading.i_a)  # A meter that gives the current a sign must not hide an overload in reverse flow.
        nodes, lines = self._voltages_beyond(v_pu, tick), i_a > limits.trip_max_a
        if not self._beyond.any():
            self._beyond_since_s = t_s
        # A missing value does not show that its signal is back within the limits.
        self._beyond = np.concatenate((nodes, lines)) | (self._beyond & np.isnan(np.concatenate((v_pu, i_a))))
        if not (nodes.any() or lines.any()) or round(t_s - self._beyond_since_s, 9) < limits.trip_after_s:
            return None
        excess = self._describe_voltage(v_pu, nodes) if nodes.any() else self._describe_current(i_a, lines)
        return PlantError(f"tripped at {t_s:g} s: {excess}")

    def _voltages_beyond(self, v_pu: Floats, tick: int) -> Mask:
        beyond: Mask = (v_pu > self._limits.trip_max_pu) | (v_pu < self._limits.trip_min_pu)
        if beyond.any():
            beyond &= np.isinf(v_pu) | ~self._outages.explains(np.array([tick]), v_pu[None])[0]
        return beyond

    def _describe_voltage(self, v_pu: Floats, beyond: Mask) -> str:
        worst = int(np.argmax(np.where(beyond, np.abs(v_pu - 1), -1)))
        return (
            f"node {self._context.nodes[worst]} read {v_pu[worst]:.5g} pu, beyond the rig's "
            f"limits of {self._limits.trip_min_pu:g} to {self._limits.trip_max_pu:g} pu"
        )

    def _describe_current(self, i_a: Floats, beyond: Mask) -> str:
        first = int(beyond.argmax())
        line, max_a = self._context.optional.lines[first], self._limits.trip_max_a[first]
        return f"line {line} carried {i_a[first]:.5g} A, beyond the rig's limit of {max_a:g} A"
