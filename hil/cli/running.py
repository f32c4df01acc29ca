"""`hil run`."""

from typing import Annotated

import typer

from hil.cli.options import Assignments, Out, PlanNames, Seed, changes_from


def run(
    plan: PlanNames,
    fast: Annotated[bool, typer.Option("--fast", help="Run the software plant on simulated time.")] = False,
    out: Out = None,
    seed: Seed = None,
    assignments: Assignments = None,
) -> None:
    """Run a plan and give its verdict.

    Exits with 0 for PASS, 1 for FAIL, 2 for bad input, 3 for INVALID or ERROR, and 128 + signal for ABORTED.
    """
    from hil.cli.terminal import live_progress, show_result
    from hil.plan import load_scenarios
    from hil.run import run_scenario

    worst = 0
    for scenario in load_scenarios(plan, changes_from(assignments, seed)):
        with live_progress(scenario) as watcher:
            result = run_scenario(scenario, fast=fast, out=out, watcher=watcher)
        show_result(result)
        worst = max(worst, result.exit_code)
        if worst > 128:
            break
    raise typer.Exit(worst)
