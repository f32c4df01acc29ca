"""The three stages of a timing test, and its verdict."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.commands.timing.advice import advise, host_info
from hil.commands.timing.analysis import FORMAT, SHORTEST_PERIOD_METHOD, Samples, Stage, TimingReport, analyse
from hil.commands.timing.cpu_load import cpu_load
from hil.common.clock import WallClock
from hil.common.errors import AbortedError, PlantError
from hil.common.interrupts import InterruptHandler
from hil.common.realtime import HostRequests, realtime_settings
from hil.controllers.builtin import NoController
from hil.record import Cause, Record
from hil.rigs.sampling import running, sample_readings, write_time
from hil.run import Job, run_scenario

_HOST = "the loop's clock alone, with no work in a tick"
_LINK = "a read each period from the software plant, over ZeroMQ"
_RIG_LINK = "a read each period from the rig; nothing is written, and a write's time is estimated"
_LOOP = "a recorded run on the software plant"
_RIG_LOOP = f"{_LOOP}, with the rig's link times in place of its own; writes are estimated"


def run_timing_test(
    job: Job, folder: Path, host: HostRequests, load: int, show: Callable[[Stage], None]
) -> TimingReport:
    """Measure the three stages, and `show` each as it ends. The loop's run is saved inside `folder`."""
    scenario, on_rig = job.scenario, job.binding is not None
    if scenario.plan.controller.on_rig:  # It takes none of this PC's time, and the software plant has no such thing.
        scenario = replace(scenario, plan=scenario.plan.model_copy(update={"controller": NoController(kind="none")}))
    period_s, allowed = scenario.context.period_s, scenario.plan.timing.max_spoiled_share

    def stage(name: str, method: str, samples: Samples) -> Stage:
        show(found := analyse(name, method, samples, period_s, allowed))
        return found

    with cpu_load(load):
        woken, granted = measure_host(period_s, scenario.context.ticks, host)
        bare = stage("host", _HOST, woken)
        reads, flags = measure_link(job, host)
        link = stage("link", _RIG_LINK if on_rig else _LINK, reads)
        record = run_scenario(scenario, out=folder / "loop", host=host).record
    if record.ending.how == "aborted":
        raise AbortedError(record.ending.signal)
    if record.ending.how != "completed":
        early = f"the loop's run ended early: {record.ending.reason}"
        # After a stage that did not hold, the answer is known, and a run that gives up is to be expected.
        if bare.holds and link.holds:
            raise PlantError(early)
        flags = (*flags, early)
    ticks = with_link(recorded(record), reads) if on_rig else recorded(record)
    loop = stage("loop", _RIG_LOOP if on_rig else _LOOP, ticks)

    stages, setup = (bare, link, loop), host_info(job, load, host.priority, granted)
    return TimingReport(
        format=FORMAT,
        plan=scenario.plan.name,
        period_s=period_s,
        allowed_share=allowed,
        holds=all(each.holds for each in stages),
        reason=_reason(next((each for each in stages if not each.holds), loop), allowed),
        shortest_period_s=max(each.shortest_period_s for each in stages),
        shortest_period_method=SHORTEST_PERIOD_METHOD,
        setup=setup,
        stages=stages,
        advice=(*(f"Note: {flag}" for flag in flags), *advise(*stages, setup, period_s, allowed)),
    )


def _reason(stage: Stage, allowed: float) -> str:
    overran = ", but none because of the controller" if stage.missed_by["controller"] else ""
    missed = sum(stage.missed_by.values())
    return f"the {stage.name} stage missed {missed} of {stage.ticks} ticks; {allowed * 100:g} % may be missed{overran}"


def measure_host(period_s: float, ticks: int, host: HostRequests) -> tuple[Samples, dict[str, str]]:
    """Wake on the loop's deadlines and do nothing. Also returns which requests were granted."""
    period_ns, late_us = round(period_s * 1e9), np.full(ticks, np.nan)
    with InterruptHandler() as stop, realtime_settings(host) as granted:
        clock = WallClock(stop.check)
        start_ns = clock.now_ns() + period_ns
        for tick in range(ticks):
            clock.wait_until(due_ns := start_ns + tick * period_ns)
            if (late_ns := clock.now_ns() - due_ns) < period_ns // 2:
                late_us[tick] = late_ns / 1e3
            stop.check()
    ran = np.flatnonzero(~np.isnan(late_us))
    return Samples(ticks, ran, {"late": late_us[ran]}, np.zeros_like(ran)), granted


def measure_link(job: Job, host: HostRequests) -> tuple[Samples, tuple[str, ...]]:
    """Read once a period, and on a rig add an estimate of a write. Also returns the plant's flags."""
    context = job.scenario.context
    with InterruptHandler() as stop, ExitStack() as stack:
        with stop.interruptible():
            connection = stack.enter_context(job.connect(stop.check))
        with realtime_settings(host), running(connection, stop, write=False) as ended, stop.interruptible():
            seen = sample_readings(connection, context.ticks)
            write = write_time(connection, job.binding) if job.binding else None
            write_link_s, write_plant_s = (write.link_s, write.plant_s) if write else (0.0, 0.0)
            # A simulation that runs slower than the wall leaves more time for a tick.
            speed = context.period_s / connection.clock.host_s(context.period_s * 1e9)
    if not len(seen.v_pu):
        raise PlantError(f"no fresh reading in {context.ticks} ticks, even with time to spare")
    plant_us = np.minimum(seen.plant_us, seen.read_us)
    parts_us = {
        "link": (seen.read_us - plant_us + write_link_s * 1e6) * speed,
        "plant": (plant_us + write_plant_s * 1e6) * speed,
    }
    # `sample_readings` counts the stale readings without saying which they were, so the slowest stand for them.
    causes = np.zeros(context.ticks, np.int64)
    causes[np.argsort(-seen.read_us)[: seen.stale]] = Cause.PLANT
    return Samples(context.ticks, np.arange(context.ticks), parts_us, causes), ended.result().report.flags


def recorded(record: Record) -> Samples:
    """The ticks of a run. Those after an early end count as skipped."""
    parts_us = {part: record.column(f"{part}_us") for part in ("late", "link", "compute")}
    ticks, causes = (record.column(name).astype(np.int64) for name in ("tick", "cause"))
    return Samples(record.header.ticks, ticks, parts_us, causes)


def with_link(loop: Samples, link: Samples) -> Samples:
    """Put a rig's link times in place of the software plant's, tick for tick."""
    # Ticks that the software plant made late say nothing of the rig, so they and the ticks skipped after them go.
    irrelevant = np.isin(loop.causes, (Cause.LINK, Cause.PLANT))
    dropped = np.where(irrelevant, np.diff(loop.tick, append=loop.due), 0)
    if irrelevant.all():
        raise PlantError("the software plant cannot keep this period, so the controller could not be timed")
    kept = loop.tick[~irrelevant]
    parts_us = {part: times_us[~irrelevant] for part, times_us in loop.parts_us.items()}
    parts_us |= {part: times_us[kept] for part, times_us in link.parts_us.items()}
    causes = np.where(loop.causes[~irrelevant], loop.causes[~irrelevant], link.causes[kept])
    return Samples(loop.due - int(dropped.sum()), kept - np.cumsum(dropped)[~irrelevant], parts_us, causes)
