"""Find out, before a run, whether a rig is as its file says. No setpoint moves unless a nudge is asked for."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from hil.errors import PlantError, some
from hil.loop import StopRequests
from hil.rigs.bench import Bench, connect_rig
from hil.rigs.fitting import Fit, catalog_faults
from hil.run.nudging import nudge
from hil.run.probing import Look, look, started, write_times_s
from hil.signals import DEAD_BELOW_PU, VOLTAGE, signal

_LOOK_TICKS = 15
_PLAUSIBLE_PU = (0.75, 1.25)
_MAX_ROUND_TRIP_SHARE = 0.9


@dataclass(frozen=True)
class Item:
    """One thing that was looked at. It is in order if there are no `problems`."""

    topic: str
    seen: str
    problems: tuple[str, ...] = ()


def preflight(fit: Fit, nudge_kvar: float = 0.0) -> Iterator[Item]:
    """Raises `PlantError` if the rig cannot be reached or stops answering, and `AbortedError` on a signal."""
    with StopRequests() as stop, ExitStack() as stack:
        with stop.interruptible():
            bench = stack.enter_context(connect_rig(fit, stop.check))
        yield Item("link", f"{fit.rig.file.link.identity()}: {bench.catalog.description}")
        faults = catalog_faults(fit, bench.catalog)
        counts = f"{len(fit.contract.reads)} to read, {len(fit.contract.writes)} to set"
        yield Item("signals", counts, tuple(faults["signals"]))
        if faults["signals"]:
            return
        ranges = "within the inputs' ranges" if bench.catalog.limits else "not checked: the rig tells no ranges"
        yield Item("limits", ranges, tuple(faults["limits"]))

        with started(bench, stop, touching=False) as flags:
            seen = look(bench, _LOOK_TICKS)
            write_s = sum(write_times_s(bench, fit))
        items = [*_voltage_items(fit, seen), _round_trip(fit, bench, seen, write_s)]
        yield from items
        yield Item("simulator", "no flag raised", tuple(flags))
        if not nudge_kvar:
            yield Item("DERs", "not checked: ask for a nudge, as in --nudge-kvar 50")
        elif faults["limits"] or any(item.problems for item in items if item.topic == "voltages"):
            yield Item("DERs", "", ("not nudged, since the rig is not as its file says",))
        else:
            with started(bench, stop, touching=True) as flags:
                answers = list(nudge(fit, bench, nudge_kvar))
            yield from (Item(f"DER {der}", said, () if sound else (said,)) for der, sound, said in answers)
            yield Item(
                "safe state", "confirmed" if bench.link.acknowledges else "sent; this link has no echo", tuple(flags)
            )


def _voltage_items(fit: Fit, seen: Look) -> Iterator[Item]:
    if not len(seen.v_pu):
        raise PlantError(f"no fresh reading in {_LOOK_TICKS} ticks, even with time to spare")
    v_pu = np.fmax.reduce(seen.v_pu, axis=0)
    by_hint: dict[str, list[str]] = {}
    for node, value in zip(fit.scenario.scope.nodes, v_pu, strict=True):
        if not _PLAUSIBLE_PU[0] <= value <= _PLAUSIBLE_PU[1]:
            raw = value * fit.wiring.reads[signal(VOLTAGE, node)].scale
            by_hint.setdefault(_hint(raw, value, fit.scenario.feeder.base_v[node]), []).append(
                f"{node} ({value:.4g} pu)"
            )
    problems = tuple(f"{some(nodes, 3)}: {hint}" for hint, nodes in by_hint.items())
    yield Item("voltages", f"{np.fmin.reduce(v_pu):.4f} to {np.fmax.reduce(v_pu):.4f} pu", problems)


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
    return (
        "not a voltage near nominal; check unit and base_v"
        if v_pu >= DEAD_BELOW_PU
        else "no voltage; is the probe wired?"
    )


def _round_trip(fit: Fit, bench: Bench, seen: Look, write_s: float) -> Item:
    read_s, period_s = (
        float(np.percentile(seen.read_us, 80)) / 1e6,
        bench.clock.host_s(fit.scenario.scope.period_s * 1e9),
    )
    said = f"a read takes {read_s * 1e3:.1f} ms and a write about {write_s * 1e3:.1f} ms, of {period_s * 1e3:.4g} ms"
    problems = []
    if read_s + write_s > _MAX_ROUND_TRIP_SHARE * period_s:
        problems.append(f"too slow for the period: {said}")
    if seen.stale > 1:
        problems.append(f"{seen.stale} of {_LOOK_TICKS} readings were not fresh")
    return Item("round trip", said, tuple(problems))
