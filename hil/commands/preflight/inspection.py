"""Find out, before a run, whether a rig is as its file says. No setpoint moves but in a step test."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hil.commands.preflight.step_test import StepDriver, plan_steps
from hil.commands.preflight.step_verdicts import judge_steps
from hil.common.clock import USABLE_PERIOD_SHARE
from hil.common.errors import InputError, PlantError, join_names
from hil.common.interrupts import InterruptHandler
from hil.results.verdict import describe_model_check
from hil.rigs.connection import PlantConnection, connect_rig
from hil.rigs.safety.startup import implausible_voltages, is_steady
from hil.rigs.sampling import ReadingSamples, WriteTime, running, sample_readings, write_time
from hil.rigs.signal_map.binding import RigBinding, capability_problems
from hil.run.model_check import check_before_run

_SAMPLE_TICKS, _STEADY_TICKS = 15, 6
_LEAST_WINDOWS = 4  # Noise alone can make one window seem to drift.


@dataclass(frozen=True)
class Item:
    """One thing that was checked. It is in order if there are no `problems`."""

    topic: str
    seen: str
    problems: tuple[str, ...] = ()


def preflight(binding: RigBinding, step_kvar: float = 0.0) -> Iterator[Item]:
    """Raises `PlantError` if the rig cannot be reached or stops answering, and `AbortedError` on a signal."""
    on_rig = binding.scenario.plan.controller.on_rig
    if on_rig and step_kvar:
        raise InputError('--nudge-kvar writes setpoints, and with controller.kind = "on-rig" the harness writes none')
    with InterruptHandler() as stop, ExitStack() as stack:
        with stop.interruptible():
            connection = stack.enter_context(connect_rig(binding, stop.check))
        yield Item("link", f"{binding.rig.file.link.identity()}: {connection.capabilities.description}")
        problems = capability_problems(binding, connection.capabilities)
        counts = f"{len(binding.config.reads)} to read, {len(binding.config.writes)} to set"
        yield Item("signals", counts, tuple(problems["signals"]))
        if problems["signals"]:
            return
        ranges = "within the inputs' ranges" if connection.capabilities.limits else "not checked: the rig gives none"
        yield Item("limits", ranges, tuple(problems["limits"]))

        with running(connection, stop, write=False) as ended, stop.interruptible():
            seen = _sample_until_steady(binding, connection)
            write = write_time(connection, binding)
        yield (voltages := _voltages(binding, seen))
        if not binding.controls_ders:
            yield Item("model check", "left to the run, since the controller on the rig may be acting")
        elif not voltages.problems:
            yield _base_case(binding, seen)
        if binding.scenario.context.optional.reads:
            yield _flows(binding, seen)
        yield _round_trip(binding, connection, seen, write)
        yield Item("simulator", "no flag raised", ended.result().report.flags)
        yield from (Item("safe state", note) for note in binding.notes())
        if on_rig:
            yield Item("DERs and inputs", "not checked: the controller on the rig sets the DERs")
        elif not step_kvar:
            yield Item("DERs and inputs", "not checked: ask for a step test, as in --nudge-kvar 50")
        elif problems["limits"] or voltages.problems:
            yield Item("DERs and inputs", "", ("not stepped, since the rig is not as its file says",))
        else:
            yield from _step_test(binding, connection, stop, step_kvar)


def _sample_until_steady(binding: RigBinding, connection: PlantConnection) -> ReadingSamples:
    windows = math.ceil(binding.rig.file.safety.steady_within_s / (_SAMPLE_TICKS * binding.scenario.context.period_s))
    for _ in range(max(windows, _LEAST_WINDOWS)):
        seen = sample_readings(connection, _SAMPLE_TICKS)
        if not len(seen.v_pu):
            why = f": {seen.gaps}" if seen.gaps else ""
            raise PlantError(f"no fresh reading in {_SAMPLE_TICKS} ticks, even with time to spare{why}")
        last_pu = seen.v_pu[-_STEADY_TICKS:]
        if len(last_pu) < _STEADY_TICKS or (is_steady(last_pu) and np.nan_to_num(last_pu).any()):
            break
    return replace(seen, v_pu=last_pu)


def _voltages(binding: RigBinding, seen: ReadingSamples) -> Item:
    v_pu = seen.v_pu[-1]
    # No input has been written, so the rig may be in its base case, or as a run would start it.
    problems = min(
        (tuple(implausible_voltages(binding, v_pu, base_case=base_case)) for base_case in (True, False)), key=len
    )
    if not problems and len(seen.v_pu) == _STEADY_TICKS and not is_steady(seen.v_pu):
        problems = ("they still drift, so a run would not start; if the rig needs longer, raise steady_within_s",)
    return Item("voltages", f"{np.fmin.reduce(v_pu):.4f} to {np.fmax.reduce(v_pu):.4f} pu", problems)


def _base_case(binding: RigBinding, seen: ReadingSamples) -> Item:
    scenario = binding.scenario
    base, first = np.array([scenario.base_inputs()[name] for name in scenario.timeline.names]), scenario.timeline.at(0)
    compare = partial(check_before_run, scenario, seen.v_pu, seen.positions, binding.rig.file.model_check)
    writes = dict(binding.signal_map.writes)
    safe_kw = np.array([writes[name].safe for name in scenario.context.optional.writes])
    # The rig may be in its base case or as a run would start it, and its limits may be as a run has left them.
    inputs = [base, first.inputs] if (base != first.inputs).any() else [base]
    checks = (
        compare(inputs=each, limit_kw=kw) for kw in ([None, safe_kw] if len(safe_kw) else [None]) for each in inputs
    )
    check = min(checks, key=lambda each: each.outcome == "disagrees")
    said = describe_model_check(check)
    return Item("model check", said, (said,) if check.outcome == "disagrees" else ())


def _flows(binding: RigBinding, seen: ReadingSamples) -> Item:
    pairs = zip(binding.scenario.context.optional.reads, seen.optional, strict=True)
    read = {name: value for name, value in pairs if name in binding.signal_map.reads}
    silent = [name for name, value in read.items() if math.isnan(value)]
    said = join_names([f"{name} = {value:.4g}" for name, value in read.items()]) if read else "none is wired"
    return Item("powers and currents", said, (f"no value for {join_names(silent)}",) if silent else ())


def _step_test(
    binding: RigBinding, connection: PlantConnection, stop: InterruptHandler, step_kvar: float
) -> Iterator[Item]:
    with stop.interruptible():
        steps = plan_steps(binding, step_kvar)
    with running(connection, stop, write=True) as ended:
        driver = StepDriver(binding, connection)
        responses = list(map(driver.measure, steps))
        # An inverter or a meter may be slower than its file says, though its wiring is right.
        doubted = {topic for topic, in_order, _ in judge_steps(binding, responses) if not in_order}
        responses = [driver.measure(r.step, slowly=True) if r.step.topic in doubted else r for r in responses]
    for topic, in_order, said in judge_steps(binding, responses):
        yield Item(topic, said, () if in_order else (said,))
    shutdown = ended.result()
    why = "a DER did not report its power" if connection.link.acknowledges else "this link has no echo"
    yield Item("safe state", "confirmed" if shutdown.confirmed else f"sent, but {why}", shutdown.report.flags)


def _round_trip(binding: RigBinding, connection: PlantConnection, seen: ReadingSamples, write: WriteTime) -> Item:
    read_s, write_s = float(np.percentile(seen.read_us, 80)) / 1e6, write.total_s
    period_s = connection.clock.host_s(binding.scenario.context.period_s * 1e9)
    said = f"a read takes {read_s * 1e3:.1f} ms and a write about {write_s * 1e3:.1f} ms, of {period_s * 1e3:.4g} ms"
    if len(binding.rig.file.link.members()) > 1 and write.table.name:
        said += f"; the slowest to write is link {write.table.name}"
    problems = []
    if read_s + write_s > (available_s := USABLE_PERIOD_SHARE * period_s):
        remedy = write.table.faster_way(read_s, write.call_s + write.link_s, available_s)
        problems.append(". ".join(filter(None, (f"too slow for the period: {said}", remedy))))
    if seen.stale > 1:
        problems.append(
            f"{seen.stale} of {_SAMPLE_TICKS} readings were not fresh" + (f": {seen.gaps}" if seen.gaps else "")
        )
    return Item("round trip", said, tuple(problems))
