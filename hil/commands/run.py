"""`hil run`."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from hil.commands.options import (
    Assignments,
    Cpu,
    LockMemory,
    NoBrowser,
    OptionalRig,
    Out,
    PlanNames,
    Port,
    Priority,
    Seed,
    changes_from,
)
from hil.commands.watch import watching
from hil.common.errors import InputError

# Importing the libraries makes some 200,000 objects that last. At Python's own threshold of 700, searching them for
# garbage again and again takes a tenth of a short run. A real-time loop sets a threshold of its own.
_COLLECT_AFTER_OBJECTS = 300_000


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(_COLLECT_AFTER_OBJECTS)
    try:
        yield
    finally:
        gc.freeze()  # With `unfreeze`, this counts them all as old, where the next collection would search them.
        gc.unfreeze()
        gc.set_threshold(*before)


@_collecting_seldom()
def run(
    plan: PlanNames,
    rig: OptionalRig = None,
    fast: Annotated[bool, Option("--fast", help="Run the software plant on simulated time.")] = False,
    out: Out = None,
    seed: Seed = None,
    assignments: Assignments = None,
    priority: Priority = None,
    cpu: Cpu = None,
    lock_memory: LockMemory = False,
    watch: Annotated[bool, Option("--watch", help="Follow the run in the browser.")] = False,
    port: Port = None,
    no_browser: NoBrowser = False,
) -> None:
    """Run a plan and give its verdict, or a folder of plans as a suite.

    Exits with 0 for PASS, 1 for FAIL, 2 for bad input, 3 for INVALID or ERROR, and 128 + signal for ABORTED.
    A suite exits with the highest of its plans' codes. A rig that may not be safe always gives 3.
    """
    from hil.commands.terminal import live_progress, show_in_suite, show_result, show_suite
    from hil.common.realtime import HostRequests
    from hil.plan import is_suite
    from hil.results.verdict import Result
    from hil.run import Job, load_jobs, run_job

    def run_one(job: Job, folder: Path | None, on_folder: Callable[[Path], object] | None = None) -> Result:
        host = HostRequests(priority, cpu, lock_memory)
        with live_progress(job.scenario) as on_tick:
            return run_job(job, fast=fast, out=folder, on_tick=on_tick, host=host, on_folder=on_folder)

    if rig and fast:
        raise InputError("--fast is for the software plant; a rig keeps its own time")
    if (port or no_browser) and not watch:
        raise InputError("--port and --no-browser are for the live page; add --watch")
    jobs = load_jobs(plan, rig, changes_from(assignments, seed))
    with watching(port, not no_browser) as start_page:
        on_folder = start_page if watch else None
        if is_suite(plan):
            from hil.run.suite import run_suite

            show_suite(suite := run_suite(Path(plan).resolve().name, jobs, out, run_one, show_in_suite, on_folder))
            raise Exit(suite.exit_code)
        show_result(result := run_one(jobs[0], out, on_folder), out)
        raise Exit(result.exit_code)
