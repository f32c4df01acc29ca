"""The order of a run, and above all of its end: safe setpoints, then the plant's account, then the record."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path

from control_core import Adaptive, Controller, ControllerError
from hil.errors import AbortedError, InputError, PlantError
from hil.host import HostRequests, steady_host
from hil.loop import Loop, StopRequests
from hil.plan import Scenario
from hil.record import RECORD_FILE, Ending, Recorder, Row, open_record, save_learnt, save_reference
from hil.reference import Sampler, work_out
from hil.results.verdict import Result, judge
from hil.rigs.bench import Bench, open_fast, open_real_time, open_rig
from hil.rigs.fitting import Fit
from hil.run.folder import give_back, new_run_folder, write_results
from hil.run.provenance import header_for

Watcher = Callable[[Row], None]


def run_scenario(
    job: Scenario | Fit,
    *,
    fast: bool = False,
    out: Path | None = None,
    watcher: Watcher | None = None,
    host: HostRequests | None = None,
    full: bool = True,
) -> Result:
    """Run, save and judge a scenario on the software plant, or one that is fitted to a rig.

    `watcher` is shown each tick's row, and must return at once. Without `full`, only what the verdict needs is saved.

    Raises:
        InputError: Before any setpoint is sent.
        OSError: The results cannot be written. The plant has been made safe.
    """
    scenario, fit = (job.scenario, job) if isinstance(job, Fit) else (job, None)
    if fit and fast:
        raise InputError("--fast is for the software plant; a rig keeps its own time")
    with StopRequests() as stop, ExitStack() as stack:
        folder = new_run_folder(out, scenario.plan, fit.rig.path if fit else None)
        try:
            # The plant comes first, so that a rig that is absent or taken is reported without waiting for a compile.
            bench = _prepare(stack, _opening(scenario, fit, fast, stop), stop)
            controller = None if isinstance(bench, Ending) else _open_controller(stack, scenario, bench, fast, stop)
        except (InputError, AbortedError):
            give_back(folder)
            raise
        description = "" if isinstance(bench, Ending) else bench.catalog.description
        recorder = Recorder(folder / RECORD_FILE, header_for(scenario, fit, controller, fast, description))
        wanted = full or any(check.needs_model for check in scenario.plan.check)
        sampler = Sampler(scenario, controller) if wanted and controller is not None and not fit else None
        watchers = [recorder.append, *([sampler.watch] if sampler else []), *([watcher] if watcher else [])]
        if isinstance(bench, Ending):
            ending = bench
        else:
            assert controller is not None
            loop = Loop(scenario, controller, bench.plant, bench.clock, bench.limits)
            with nullcontext(dict[str, str]()) if fast else steady_host(host or HostRequests()) as granted:
                ending = _conduct(loop, bench, watchers, stop, fast).model_copy(update={"granted": granted})
        try:
            stack.close()
            if sampler and ending.how == "completed":
                with stop.interruptible():
                    save_reference(folder, work_out(scenario, sampler.snapshots))
            if full and isinstance(controller, Adaptive):
                save_learnt(folder, controller.learnt(), scenario.scope.nodes, scenario.scope.ders)
        except (AbortedError, PlantError, OSError) as error:
            if ending.how == "completed":
                ending = ending.model_copy(update=_ending_for(error, stop).model_dump(exclude_unset=True))
        finally:
            _close(recorder, ending)
        result = judge(open_record(folder))
        if full:
            write_results(result)
    return result


def _close(recorder: Recorder, ending: Ending) -> None:
    try:
        recorder.close(ending)
    except OSError as error:
        raise OSError(f"{error}; the run has ended, with safe state {ending.safe_state}") from error


def _opening(scenario: Scenario, fit: Fit | None, fast: bool, stop: StopRequests) -> AbstractContextManager[Bench]:
    if fit:
        return open_rig(fit, stop.check)
    return open_fast(scenario) if fast else open_real_time(scenario, stop.check)


def _prepare(stack: ExitStack, opening: AbstractContextManager[Bench], stop: StopRequests) -> Bench | Ending:
    try:
        with stop.interruptible():
            return stack.enter_context(opening)
    except (PlantError, AbortedError) as error:
        return _ending_for(error, stop)


def _conduct(loop: Loop, bench: Bench, watchers: list[Watcher], stop: StopRequests, fast: bool) -> Ending:
    try:
        with stop.interruptible():
            bench.link.start(bench.contract)
        # With no link and no deadline, nothing bounds a wait for the engine, and nothing is harmed by breaking it off.
        for row in stop.interrupting(loop.rows()) if fast else loop.rows():
            for watch in watchers:
                watch(row)
            stop.check()
        ending = Ending(how="completed")
    except (Exception, AbortedError) as error:  # noqa: BLE001 - whatever went wrong, the record must say so.
        ending = _ending_for(error, stop)
    finally:
        safe, debrief = bench.finish()
    state = "confirmed" if safe else "unconfirmed"
    counters = debrief.counters | loop.counters
    return ending.model_copy(update={"safe_state": state, "flags": debrief.flags, "counters": counters})


def _ending_for(error: BaseException, stop: StopRequests) -> Ending:
    if stop.number:
        # The signal may have reached the plant too, whose silence is then no fault of its own.
        return Ending(how="aborted", reason=f"stopped by {stop.name}", signal=stop.number)
    match error:
        case ControllerError():
            return Ending(how="controller", reason=str(error))
        case PlantError() | OSError():
            return Ending(how="error", reason=str(error))
        case _:
            return Ending(how="error", reason=f"{type(error).__name__}: {error}")


def _open_controller(stack: ExitStack, scenario: Scenario, bench: Bench, fast: bool, stop: StopRequests) -> Controller:
    aids = replace(scenario.aids(), watchdog_s=math.inf if fast else bench.contract.watchdog_s, check_stop=stop.check)
    try:
        with stop.interruptible():
            return stack.enter_context(scenario.plan.controller.open(scenario.setup, aids))
    except Exception as error:
        told = isinstance(error, ValueError | ControllerError | PlantError | InputError)
        cause = str(error) if told else f"{type(error).__name__}: {error}"
        raise InputError(f"{scenario.path}: controller: cannot be started: {cause}") from error
