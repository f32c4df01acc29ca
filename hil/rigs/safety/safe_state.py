"""See the DERs reach their safe setpoints. An acknowledgement only says that a frame has arrived."""

import math
import time
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from hil.common.errors import PlantError, join_names
from hil.common.signals import DELIVERED, POWER_LIMIT, SETPOINT, Floats, signal
from hil.links.interface import ONLY_LINK
from hil.rigs.signal_map.mapping import MappedPlant, SignalMapping

if TYPE_CHECKING:
    from hil.rigs.signal_map.binding import RigBinding

# IEEE 1547-2018 asks a DER to measure its reactive power to within this share of its rating.
_TOLERANCE_SHARE = 0.05
_LEAST_TOLERANCE = 0.05  # In kvar or kW.
# A power that swings passes through its safe value, so one safe reading proves nothing.
_DWELL_S = 0.5
_POLL_S = 0.05


class SafePower:
    """The powers of each DER that the rig file wires, those that the plan leaves alone included.

    Those that are set or read over one of the `lost_links` are not waited for.
    """

    def __init__(self, binding: "RigBinding", plant: MappedPlant, lost_links: Collection[str] = ()) -> None:
        self._binding, self._plant = binding, plant
        mappings, reads = dict(binding.signal_map.writes), binding.signal_map.reads
        ranges = [_safe_range(binding, mappings, name) for name in plant.powers]
        self._low, self._high, self._tolerance = np.array(ranges).reshape(-1, 3).T
        self._set_over = [_link_that_sets(mappings, name) for name in plant.powers]
        lost = [
            link in lost_links or (name in reads and reads[name].link in lost_links)
            for name, link in zip(plant.powers, self._set_over, strict=True)
        ]
        self._reporting = ~np.isnan(plant.lowest) & ~np.array(lost, dtype=np.bool_)
        self._wired = np.array([name in reads for name in plant.powers], dtype=np.bool_)

    @property
    def silent_powers(self) -> list[str]:
        """The signals that are wired, and never had a value."""
        return [self._plant.powers[at] for at in np.flatnonzero(self._wired & ~self._reporting)]

    def has_answered(self, link: str) -> bool:
        """Whether every DER reports its powers, and some power that this link sets has left its safe value."""
        away = np.maximum(self._excess(self._plant.lowest), self._excess(self._plant.highest)) > 1
        return bool(self._reporting.all()) and any(self._set_over[at] == link for at in np.flatnonzero(away))

    def wait(self, pace: float) -> str:
        """Read until every DER that reports its power stays safe. If one does not, return what it does instead.

        The wait goes on for as long as the power keeps coming closer, so a slow inverter needs no setting. `pace` is
        the seconds of this PC that a second of the rig takes.
        """
        if not self._reporting.any():
            return ""
        scenario, plant = self._binding.scenario, self._plant
        slowest_s = max((der.response_s for der in scenario.plan.der), default=0.0)
        patience_s = pace * max(self._binding.rig.file.safety.safe_within_s, slowest_s, 3 * scenario.context.period_s)
        deadline_s, nearest, plant_t_s, safe_since_s = time.perf_counter() + patience_s, math.inf, None, math.inf
        problem = "the rig sent too few fresh readings to confirm the safe setpoints"
        while (now_s := time.perf_counter()) < deadline_s:
            try:
                reading = plant.read(self._binding.limits.stale_s / 2)
            except PlantError as error:
                return f"the delivered power could not be read after the safe setpoints: {error}"
            if reading and reading.gaps and np.isnan(plant.delivered[self._reporting]).any():
                if reading.gaps.frozen:  # Clocks that step once a period may never step between the same two polls.
                    time.sleep(scenario.context.period_s)
                problem, reading = f"the safe setpoints could not be confirmed: {reading.gaps}", None
            # The first reading may be older than the safe setpoints, so it only tells what the rig's clock was.
            if reading and plant_t_s is not None and reading.plant_t_s != plant_t_s:
                excess = self._excess(plant.delivered)
                if live := [self._describe(int(at)) for at in np.flatnonzero(excess > 1)]:
                    problem, safe_since_s = f"{join_names(live)} after the safe setpoints", math.inf
                elif now_s - (safe_since_s := min(safe_since_s, now_s)) >= pace * _DWELL_S:
                    return ""
                if (worst := max(excess.max(), 1.0)) < max(nearest - 1, 0.8 * nearest) or worst == 1 < nearest:
                    deadline_s, nearest = now_s + patience_s + pace * _DWELL_S, worst
            plant_t_s = reading.plant_t_s if reading else plant_t_s
            time.sleep(min(_POLL_S, scenario.context.period_s))
        return problem

    def _excess(self, powers: Floats) -> Floats:
        """Return how many tolerances each power is away from safe. One that is no longer reported is far away."""
        off = np.abs(powers - np.clip(powers, self._low, self._high))
        return np.where(self._reporting, np.where(np.isnan(off), math.inf, off / self._tolerance), 0.0)

    def _describe(self, at: int) -> str:
        (quantity, _, der), power = self._plant.powers[at].partition(":"), self._plant.delivered[at]
        what, unit = ("power", "kvar") if quantity == DELIVERED else ("active power", "kW")
        return f"DER {der} reports no {what}" if math.isnan(power) else f"DER {der} still delivers {power:.4g} {unit}"


def _link_that_sets(writes: Mapping[str, SignalMapping], power: str) -> str:
    quantity, _, der = power.partition(":")
    mapping = writes.get(signal(SETPOINT if quantity == DELIVERED else POWER_LIMIT, der))
    return mapping.link if mapping else ONLY_LINK


def _safe_range(binding: "RigBinding", writes: Mapping[str, SignalMapping], name: str) -> tuple[float, float, float]:
    """Return the least and the most of a delivered power that is safe, and the tolerance on them."""
    quantity, _, der = name.partition(":")
    scenario, safety = binding.scenario, binding.rig.file.safety
    ders = dict(zip(scenario.context.ders, scenario.plan.der, strict=True))
    # The plan gives no rating for a DER that it leaves alone, so that one counts as the largest.
    rated = {der: ders[der]} if der in ders else ders
    if quantity == DELIVERED:
        safe_kvar = (setpoint.safe or 0.0) if (setpoint := writes.get(signal(SETPOINT, der))) else 0.0
        ratings_kvar = [each.kva or max(-each.lower_kvar, each.q_max_kvar) for each in rated.values()]
        # A DER that is off line, cut off or at its kVA limit gives less than its safe setpoint, which does no harm.
        return min(safe_kvar, 0.0), max(safe_kvar, 0.0), safety.safe_within_kvar or _tolerance(ratings_kvar)
    safe_kw = (limit.safe or 0.0) if (limit := writes.get(signal(POWER_LIMIT, der))) else math.inf
    ratings_kw = [
        each.kva or peak_kw for each, peak_kw in zip(rated.values(), scenario.peaks_kw([*rated]), strict=True)
    ]
    return -math.inf, safe_kw, safety.safe_within_kw or _tolerance(ratings_kw)


def _tolerance(ratings: list[float]) -> float:
    return max(_TOLERANCE_SHARE * max(ratings, default=math.inf), _LEAST_TOLERANCE)
