"""`hil profile`."""

from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from hil.commands.options import Assignments, Cpu, LockMemory, OptionalRig, Out, PlanName, Priority, changes_from
from hil.common.errors import InputError
from hil.common.output import is_locked, replacing, require_unlocked
from hil.common.run_files import PROFILE_FILE, REPORT_FILE

_LEAST_TICKS = 10


def profile(
    plan: PlanName = "ieee123",
    rig: OptionalRig = None,
    period_ms: Annotated[
        float | None, Option(min=1, max=3.6e6, metavar="MS", help="The period to try. [default: the plan's]")
    ] = None,
    duration_s: Annotated[float, Option(metavar="S", help="The length of each of the three stages.")] = 10.0,
    load: Annotated[int, Option(min=0, max=256, metavar="N", help="Keep N processes busy meanwhile.")] = 0,
    out: Out = None,
    json: Annotated[Path | None, Option(metavar="FILE", help="Write a copy of profile.json here.")] = None,
    assignments: Assignments = None,
    priority: Priority = None,
    cpu: Cpu = None,
    lock_memory: LockMemory = False,
) -> None:
    """Find out whether this PC and a rig can hold a period. No setpoint moves on the rig.

    Exits with 0 if the period holds, 1 if it does not, 2 for bad input and 3 for an error.
    """
    from hil.commands.timing.report import stage_lines, verdict_lines, write_profile_page
    from hil.commands.timing.runner import run_timing_test
    from hil.common.realtime import HostRequests
    from hil.results.summary import to_json
    from hil.run import load_jobs
    from hil.run.folder import new_run_folder, remove_run_folder

    changes = changes_from(assignments) | {"event": [], "check": [], "duration_s": duration_s}
    job, *others = load_jobs(plan, rig, changes | ({"period_s": period_ms / 1e3} if period_ms else {}))
    scenario = job.scenario
    if others:
        raise InputError(f"{plan}: holds {len(others) + 1} plans; name one")
    if (ticks := scenario.context.ticks) < _LEAST_TICKS:
        raise InputError(f"--duration-s {duration_s:g}: gives {ticks} ticks, and a timing test needs {_LEAST_TICKS}")
    if json and (json.is_dir() or not json.parent.is_dir()):
        raise InputError(f"--json {json}: should be a file in a folder that exists")
    if json:
        require_unlocked(json)

    folder = new_run_folder(out, scenario.plan.model_copy(update={"name": f"profile {scenario.plan.name}"}), rig)
    print(f"{scenario.plan.name}: three stages of {ticks} ticks of {scenario.context.period_s * 1e3:g} ms", flush=True)
    host = HostRequests(priority, cpu, lock_memory)
    try:
        found = run_timing_test(job, folder, host, load, lambda stage: print(*stage_lines(stage), sep="\n", flush=True))
    except InputError:
        remove_run_folder(folder)
        raise
    (folder / PROFILE_FILE).write_text(text := to_json(asdict(found)), encoding="utf-8")
    print(*verdict_lines(found), sep="\n")
    if json:
        # A device such as /dev/stdout must not be replaced.
        with replacing(json) if is_locked(json) else nullcontext(json) as copy:
            copy.write_text(text, encoding="utf-8")
    write_profile_page(found, report := folder / REPORT_FILE)
    print(f"Report: {report}")
    raise Exit(0 if found.holds else 1)
