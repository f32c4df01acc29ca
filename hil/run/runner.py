"""The order of a run. At its end come the safe setpoints and the plant's stop report, and only then the checks."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from control_core import Controller, ControllerError
from hil.common.errors import AbortedError, InputError, PlantError
from hil.common.in_use import in_use
from hil.common.interrupts import InterruptHandler
from hil.common.realtime import HostRequests, realtime_settings
from hil.common.run_files import LOG_FILE
from hil.common.version import describe_version
from hil.plan import Scenario
from hil.record import PLAN_FILE, RECORD_FILE, Ending, Recorder, TickRecord, open_record, save_baselines
from hil.results.verdict import Result, judge
from hil.rigs.connection import PlantConnection
from hil.run.baselines import Sampler, compute_baselines
from hil.run.folder import new_run_folder, remove_run_folder, write_results
from hil.run.jobs import Job
from hil.run.log import controller_warnings, logging_to
from hil.run.loop import Loop
from hil.run.model_check import check_run
from hil.run.provenance import header_for
from hil.run.review import left_unchecked, review

log = logging.getLogger(__name__)

_WARNINGS_SHOWN = 3  # The log has them all.

TickCallback = Callable[[TickRecord], None]


def run_scenario(scenario: Scenario, **options: Any) -> Result:
    """Like `run_job`, on the software plant."""
    return run_job(Job(scenario), **options)


def run_job(
    job: Job,
    *,
    fast: bool = False,
    out: Path | None = None,
    on_tick: TickCallback | None = None,
    host: HostRequests | None = None,
    full: bool = True,
    on_folder: Callable[[Path], object] | None = None,
) -> Result:
    """Run, save and judge a job.

    `on_tick` is shown each tick's row, and must return at once. Without `full`, only what the verdict needs is saved.
    `on_folder` is given the run's folder before the plant is opened.
    An exception that is meant to end the caller, such as a test's time limit, is raised once the run is saved.

    Raises:
        InputError: Before any setpoint is sent.
        OSError: The results cannot be written. The safe setpoints have been sent.
    """
    if job.binding and fast:
        raise InputError("--fast is for the software plant; a rig keeps its own time")
    with InterruptHandler() as stop, ExitStack() as alive:
        folder = new_run_folder(out, job.scenario.plan, job.rig_path)
        alive.enter_context(in_use(folder / PLAN_FILE))
        run = _Run(job, folder, stop, alive.close, fast=fast, full=full)
        with logging_to(folder):
            log.info("%s runs %s", describe_version(), job.scenario.path)
            if on_folder:
                on_folder(folder)
            run.execute([on_tick] if on_tick else [], host or HostRequests())
            result = judge(open_record(folder))
            log.info("%s: %s", result.verdict, result.reason)
            try:
                if full:
                    write_results(result)
            except OSError:
                log.exception("the results could not be written")
                raise
        if run.passed_on:
            run.passed_on.add_note(
                f"{result.reason}. The run is saved in {folder}; safe state {run.ending.safe_state}."
            )
            raise run.passed_on
    return result


class _Run:
    """A run in progress. `ending` always describes it as far as it has come."""

    def __init__(
        self,
        job: Job,
        folder: Path,
        stop: InterruptHandler,
        unlock: Callable[[], None],
        *,
        fast: bool,
        full: bool,
    ) -> None:
        self._job, self._scenario, self._folder, self._stop = job, job.scenario, folder, stop
        self._unlock, self._fast, self._full = unlock, fast, full
        self.ending = Ending(how="completed")
        self.passed_on: BaseException | None = None

    def execute(self, callbacks: list[TickCallback], host: HostRequests) -> None:
        scenario, connection, controller, sampler = self._scenario, None, None, None
        with ExitStack() as stack:
            try:
                # The plant comes first, so that an absent or busy rig is reported without waiting for a compile.
                with self._ending_on_error(InputError), self._stop.interruptible():
                    connection = stack.enter_context(self._job.connect(self._stop.check, fast=self._fast))
                controller = self._open_controller(stack, connection) if connection else None
            except BaseException:
                stack.close()
                self._unlock()  # Windows cannot delete a file that is open.
                remove_run_folder(self._folder)
                raise
            description = connection.capabilities.description if connection else ""
            header = header_for(self._job, controller, self._fast, description)
            recorder = Recorder(self._folder / RECORD_FILE, header)
            if connection and controller is not None:
                if not self._job.binding and (self._full or any(check.needs_model for check in scenario.plan.check)):
                    sampler = Sampler(scenario, controller)
                callbacks = [recorder.append, *([sampler.watch] if sampler else []), *callbacks]
                with nullcontext(dict[str, str]()) if self._fast else realtime_settings(host) as granted:
                    self._update(granted=granted)
                    self._tick_and_shut_down(connection, controller, callbacks)
            with self._ending_on_error():
                stack.close()
        with self._ending_on_error():
            # From here on a kill leaves a record that tells the safe state, though it has no verdict.
            recorder.end(self.ending)
            self._evaluate(controller, sampler)
        try:
            recorder.close(self.ending)
        except OSError as error:
            ended = f"{error}; the run has ended, with safe state {self.ending.safe_state}"
            raise OSError("; ".join(filter(None, (self.ending.unsafe, ended)))) from error

    def _open_controller(self, stack: ExitStack, connection: PlantConnection) -> Controller:
        scenario = self._scenario
        watchdog_s = math.inf if self._fast else connection.config.watchdog_s
        controller_context = replace(scenario.controller_context(), watchdog_s=watchdog_s, check_stop=self._stop.check)
        try:
            with self._stop.interruptible(), controller_warnings() as notes:
                controller = stack.enter_context(scenario.plan.controller.open(scenario.setup, controller_context))
        except Exception as error:
            expected = isinstance(error, ValueError | ControllerError | PlantError | InputError)
            cause = str(error) if expected else f"{type(error).__name__}: {error}"
            raise InputError(f"{scenario.path}: controller: cannot be started: {cause}") from error
        self._update(notes=tuple(notes))
        return controller

    def _tick_and_shut_down(
        self, connection: PlantConnection, controller: Controller, callbacks: list[TickCallback]
    ) -> None:
        stop, loop = self._stop, Loop(self._scenario, controller, connection.plant, connection.clock, connection.limits)
        with self._ending_on_error():
            with stop.interruptible():
                connection.start()
            # With no link and no deadline, nothing bounds a wait for the engine, and breaking it off harms nothing.
            for row in stop.interrupting(loop.rows()) if self._fast else loop.rows():
                for watch in callbacks:
                    watch(row)
                stop.check()
        shutdown = connection.finish()
        report = shutdown.report
        self._update(
            safe_state="confirmed" if shutdown.confirmed else "unconfirmed",
            unsafe=shutdown.unsafe,
            flags=report.flags,
            warnings=len(report.warnings),
            notes=(
                *self.ending.notes,
                *(self._job.binding.notes() if self._job.binding else ()),
                *(f"the plant warned: {warning}" for warning in report.warnings[:_WARNINGS_SHOWN]),
            ),
            counters=report.counters | loop.counters,
        )
        for warning in report.warnings:
            log.warning("the plant warned: %s", warning)
        log.info("the plant has stopped; safe state %s", self.ending.safe_state)

    def _evaluate(self, controller: Controller | None, sampler: Sampler | None) -> None:
        """Do the work that must wait until the plant is safe and free."""
        scenario, folder = self._scenario, self._folder
        if controller is not None:
            self._update(notes=(*self.ending.notes, *scenario.plan.controller.notes(controller, scenario.setup)))
            self._update(counters=self.ending.counters | scenario.plan.controller.counters(controller))
            if self._full:
                scenario.plan.controller.save_learnt(controller, scenario.setup, folder)
        if sampler and self.ending.how == "completed":
            with self._stop.interruptible():
                save_baselines(folder, compute_baselines(scenario, sampler.snapshots))
        if (binding := self._job.binding) and self.ending.how != "aborted" and (record := open_record(folder)).rows:
            with self._stop.interruptible():
                self._update(flags=(*self.ending.flags, *review(scenario, record, self.ending)))
                self._update(notes=(*self.ending.notes, *left_unchecked(scenario, record)))
                self._update(model_check=check_run(scenario, record, binding.rig.file.model_check))

    def _update(self, **fields: Any) -> None:
        self.ending = self.ending.model_copy(update=fields)

    @contextmanager
    def _ending_on_error(self, *refusals: type[Exception]) -> Iterator[None]:
        """Turn whatever is raised, but for `refusals`, into the run's ending. The first error counts."""
        try:
            yield
        except refusals:
            raise
        except BaseException as error:
            expected = isinstance(error, AbortedError | ControllerError | PlantError)
            log.error("%s: %s", type(error).__name__, error, exc_info=not expected)
            if not isinstance(error, Exception | AbortedError):
                self.passed_on = error
            # A controller's failure stands only once the rig has been checked.
            if self.ending.how in ("completed", "controller"):
                self._update(**_ending_for(error, self._stop.number))


def _ending_for(error: BaseException, signal: int) -> dict[str, Any]:
    if signal:
        # The signal may have reached the plant too, which would explain its silence.
        return {"how": "aborted", "reason": f"stopped by {AbortedError(signal)}", "signal": signal}
    match error:
        case ControllerError():
            return {"how": "controller", "reason": str(error)}
        case PlantError() | OSError():
            return {"how": "error", "reason": str(error)}
        case Exception():
            return {"how": "error", "reason": f"{type(error).__name__}: {error}; {LOG_FILE} has the traceback"}
        case _:
            return {"how": "aborted", "reason": f"stopped by {type(error).__name__}: {error}"}
