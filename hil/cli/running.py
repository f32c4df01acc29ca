"""`hil run`."""

from typing import Annotated

import typer

from hil.cli.options import Assignments, Cpu, LockMemory, OptionalRig, Out, PlanNames, Priority, Seed, changes_from


def run(
    plan: PlanNames,
    rig: OptionalRig = None,
    fast: Annotated[bool, typer.Option("--fast", help="Run the software plant on simulated time.")] = False,
    out: Out = None,
    seed: Seed = None,
    assignments: Assignments = None,
    priority: Priority = None,
    cpu: Cpu = None,
    lock_memory: LockMemory = False,
) -> None:
    """Run a plan and give its verdict.

    Exits with 0 for PASS, 1 for FAIL, 2 for bad input, 3 for INVALID or ERROR, and 128 + signal for ABORTED.
    """
    from hil.cli.terminal import live_progress, show_result
    from hil.host import HostRequests
    from hil.run import load_jobs, run_scenario, scenario_of

    worst = 0
    for job in load_jobs(plan, rig, changes_from(assignments, seed)):
        with live_progress(scenario_of(job)) as watcher:
            result = run_scenario(
                job, fast=fast, out=out, watcher=watcher, host=HostRequests(priority, cpu, lock_memory)
            )
        show_result(result)
        worst = max(worst, result.exit_code)
        if worst > 128:
            break
    raise typer.Exit(worst)
