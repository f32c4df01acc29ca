"""The order of a run, and above all of its end: safe setpoints, then the plant's account, then the record."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from control_core import Adaptive, Controller
from hil.errors import InputError, PlantError
from hil.loop import AbortedError, ControllerFaultError, Loop, StopRequests
from hil.plan import Scenario
from hil.record import RECORD_FILE, Ending, Header, Recorder, Row, open_record, save_learnt, save_reference
from hil.reference import Sampler, work_out
from hil.results.verdict import Result, judge
from hil.rigs.bench import Bench, open_fast, open_real_time
from hil.run.folder import new_run_folder, write_results
from hil.run.provenance import provenance

Watcher = Callable[[Row], None]


def run_scenario(
    scenario: Scenario, *, fast: bool = False, out: Path | None = None, watcher: Watcher | None = None
) -> Result:
    """Run, save and judge. `watcher` is shown each tick's row, and must return at once.

    Raises:
        InputError: Before any setpoint is sent.
        OSError: The results cannot be written. The plant has been made safe.
    """
    controller = _build_controller(scenario)
    header = _header(scenario, controller, fast)
    sampler = Sampler(scenario, controller)
    with StopRequests() as stop:
        folder = new_run_folder(out, scenario.plan)
        recorder = Recorder(folder / RECORD_FILE, header)

        def keep(row: Row) -> None:
            recorder.append(row)
            sampler.watch(row)
            if watcher:
                watcher(row)
            stop.check()

        opening = open_fast(scenario) if fast else open_real_time(scenario, stop.check)
        ending = _conduct(scenario, controller, opening, keep, stop)
        try:
            if ending.how == "completed":
                with stop.interruptible():
                    save_reference(folder, work_out(scenario, sampler.snapshots))
        except AbortedError as error:
            ending = ending.model_copy(update=_ending_for(error, stop).model_dump(exclude_unset=True))
        finally:
            recorder.close(ending)
        if isinstance(controller, Adaptive):
            save_learnt(folder, controller.learnt(), header.nodes, header.ders)
        result = judge(open_record(folder))
        write_results(result)
    return result


def _conduct(
    scenario: Scenario,
    controller: Controller,
    opening: AbstractContextManager[Bench],
    keep: Watcher,
    stop: StopRequests,
) -> Ending:
    with ExitStack() as stack:
        try:
            with stop.interruptible():
                bench = stack.enter_context(opening)
        except (PlantError, AbortedError) as error:
            return _ending_for(error, stop)
        try:
            with stop.interruptible():
                bench.link.start(bench.contract)
            for row in Loop(scenario, controller, bench.plant, bench.clock, bench.limits).rows():
                keep(row)
            ending = Ending(how="completed")
        except (Exception, AbortedError) as error:  # noqa: BLE001 - whatever went wrong, the record must say so.
            ending = _ending_for(error, stop)
        finally:
            safe = bench.link.make_safe()
            debrief = bench.link.stop()
        flags = debrief.flags if safe else (*debrief.flags, "the plant did not acknowledge the safe setpoints")
        state = "confirmed" if safe else "unconfirmed"
        return ending.model_copy(update={"safe_state": state, "flags": flags, "counters": debrief.counters})


def _ending_for(error: BaseException, stop: StopRequests) -> Ending:
    if stop.number:
        # The signal may have reached the plant too, whose silence is then no fault of its own.
        return Ending(how="aborted", reason=f"stopped by {stop.name}", signal=stop.number)
    match error:
        case ControllerFaultError():
            return Ending(how="controller", reason=str(error))
        case PlantError():
            return Ending(how="error", reason=str(error))
        case _:
            return Ending(how="error", reason=f"{type(error).__name__}: {error}")


def _build_controller(scenario: Scenario) -> Controller:
    try:
        return scenario.build_controller()
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{scenario.path}: controller: cannot be built: {cause}") from error


def _header(scenario: Scenario, controller: Controller, fast: bool) -> Header:
    scope = scenario.scope
    v_target_pu, weights = scenario.plan.controller.aims(scope.nodes)
    return Header(
        plan=scenario.plan.model_dump(mode="json", exclude_none=True),
        mode="fast" if fast else "real-time",
        plant="software",
        period_s=scope.period_s,
        ticks=scope.ticks,
        nodes=scope.nodes,
        ders=scope.ders,
        inputs=scenario.timeline.names,
        devices=scope.devices,
        health=tuple(getattr(controller, "health_names", ())),
        v_target_pu=tuple(v_target_pu),
        weights=tuple(weights),
        provenance=provenance(scenario.files()),
    )
