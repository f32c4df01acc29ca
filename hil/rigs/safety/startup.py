"""Wait for a rig's readings to be plausible and steady. RMS meters start from zero, and a feeder has its inrush."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hil.common.clock import Clock
from hil.common.errors import PlantError, join_names
from hil.common.signals import DEAD_BELOW_PU, SOURCE, VOLTAGE, Floats, signal
from hil.record import OutageMask
from hil.rigs.safety.monitor import SafetyMonitor
from hil.rigs.signal_map.binding import RigBinding
from hil.rigs.signal_map.readings import Plant

_PLAUSIBLE_WITHIN_PU = 0.25
_STEADY_WITHIN_PU = 0.001
_LEAST_READINGS, _LEAST_WINDOW_S = 4, 0.5
_LEAST_WINDOWS_WAITED = 4


def await_steady(binding: RigBinding, plant: Plant, clock: Clock) -> Floats:
    """Hold tick 0's inputs with every setpoint at zero, and return the readings that were steady, a row for each.

    It returns when the next tick is due. Raises `PlantError` if the readings trip or do not settle in time.
    """
    context, inputs = binding.scenario.context, binding.scenario.timeline.at(0).inputs
    window_s = max(_LEAST_WINDOW_S, binding.rig.file.model_check.meter_averaging_s or 0.0)
    length = max(_LEAST_READINGS, 2 * math.ceil(window_s / context.period_s / 2))
    window: deque[Floats] = deque(maxlen=length)
    wait_s = max(binding.rig.file.safety.steady_within_s, _LEAST_WINDOWS_WAITED * length * context.period_s)
    # A meter that has only just started may read nothing, but it has no excuse for reading too much.
    monitor = SafetyMonitor(context, replace(binding.limits, trip_min_pu=-math.inf))
    start_ns, period_ns = clock.now_ns(), round(context.period_s * 1e9)
    patience_s = min(clock.host_s(2 * period_ns), binding.limits.watchdog_s / 4)
    problems: list[str] = []
    base_setpoints = np.array(list(binding.scenario.base_setpoints().values()))
    for tick in itertools.count():
        reading = plant.read(patience_s)
        fresh = reading if monitor.is_fresh(reading) else None
        if fresh:
            window.append(fresh.v_pu)
            if problems := list(implausible_voltages(binding, fresh.v_pu)):
                window.clear()
        if trip_reason := monitor.trip_reason(fresh, tick):
            raise PlantError("; ".join([f"before tick 0, {trip_reason}", *problems]))
        plant.write(base_setpoints, inputs, patience_s)
        waited_ticks = (clock.now_ns() - start_ns) // period_ns + 1
        clock.wait_until(start_ns + waited_ticks * period_ns)
        if len(window) == length and is_steady(np.array(window)):
            break
        if waited_ticks * context.period_s >= wait_s:
            lack = "they still drift" if len(window) == length else f"only {len(window)} of {length} came in time"
            why = "; ".join(problems) or f"{lack}; if the rig needs longer, raise safety.steady_within_s"
            raise PlantError(f"no steady, plausible readings within {wait_s:g} s, so no setpoint was moved: {why}")
    return np.array(window)


def is_steady(v_pu: Floats) -> bool:
    """Whether the two halves of these readings differ by no more than their own scatter explains."""
    v_pu = np.nan_to_num(v_pu)
    early, late = np.split(v_pu, 2)
    drift_pu = np.sqrt(np.mean((late.mean(axis=0) - early.mean(axis=0)) ** 2))
    # A second difference takes out a ramp, and has six times the variance of white noise.
    noise_pu = np.sqrt(np.mean(np.diff(v_pu, 2, axis=0) ** 2) / 6)
    return bool(drift_pu <= _STEADY_WITHIN_PU + 2 * noise_pu * math.sqrt(2 / len(early)))


def implausible_voltages(binding: RigBinding, v_pu: Floats, *, base_case: bool = False) -> Iterator[str]:
    """Name the readings that are far from the feeder's own voltages, by their likely cause.

    They were taken under tick 0's inputs or, if `base_case`, under none of the plan's.
    """
    scenario = binding.scenario
    nodes, feeder = scenario.context.nodes, scenario.feeder
    first = {} if base_case else dict(zip(scenario.timeline.names, scenario.timeline.at(0).inputs, strict=True))
    expected_pu = (
        np.array([feeder.v_pu[node] for node in nodes]) * first.get(SOURCE, feeder.source_pu) / feeder.source_pu
    )
    cut_off = OutageMask(() if base_case else binding.limits.outages, nodes).explains(np.zeros(1), v_pu[None])[0]
    by_hint: dict[str, list[str]] = {}
    for at in np.flatnonzero(~(np.abs(v_pu - expected_pu) <= _PLAUSIBLE_WITHIN_PU) & ~cut_off):
        raw = v_pu[at] * binding.signal_map.reads[signal(VOLTAGE, nodes[at])].scale
        by_hint.setdefault(_hint(raw, v_pu[at], feeder.base_v[nodes[at]]), []).append(
            f"{nodes[at]} ({v_pu[at]:.4g} pu)"
        )
    yield from (f"{join_names(named, 3)}: {hint}" for hint, named in by_hint.items())


def _hint(raw: float, v_pu: float, base_v: float) -> str:
    readings = {
        'the rig gives per unit; write unit = "pu"': raw,
        'the rig gives volts; write unit = "V"': raw / base_v,
        'the rig gives kilovolts; write unit = "kV"': raw * 1e3 / base_v,
        "about 1.73 times too high: line to line where the node is to ground? Set base_v": v_pu / 3**0.5,
        "about 1.41 times too high: peak and not RMS?": v_pu / 2**0.5,
        "about 1.73 times too low: to ground where the node is line to line? Set base_v": v_pu * 3**0.5,
    }
    hint, value = min(readings.items(), key=lambda reading: abs(reading[1] - 1))
    if abs(value - 1) < 0.15:
        return hint
    if abs(v_pu) >= DEAD_BELOW_PU:
        return "not a voltage near nominal; check unit and base_v, and on a direct link type and byte_order"
    return "no voltage; is the probe wired, and on a direct link are type and byte_order right?"
