"""`hil sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import Assignments, FirstSeed, Jobs, OptionalRig, PlanName, Seeds, changes_from
from hil.errors import InputError


def sweep(
    plan: PlanName,
    seeds: Seeds = 10,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Run with each of these values. Repeatable.")
    ] = None,
    jobs: Jobs = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save here, or resume the sweep that is here. [default: runs/...]"),
    ] = None,
    rig: OptionalRig = None,
    seed: FirstSeed = None,
    assignments: Assignments = None,
) -> None:
    """Run a plan over many seeds and any of its keys.

    Exits with the highest of the runs' codes: 0 if all pass, 1 for a FAIL, 3 for an INVALID or ERROR.
    """
    from hil.campaign.crews import open_crew
    from hil.campaign.grid import make_grid, parse_varied
    from hil.campaign.ledger import open_ledger
    from hil.campaign.sweep import run_sweep
    from hil.loop import StopRequests

    if rig and jobs not in (None, 1):
        raise InputError("--jobs is for the software plant; on a rig, runs go one after another")
    grid = make_grid(plan, rig, changes_from(assignments, seed), parse_varied(vary or []), seeds)
    with StopRequests() as stop, open_ledger(grid, out) as ledger:
        print(f"{grid.name}: {grid.runs} runs, of which {len(ledger.rows)} are done; in {ledger.folder}", flush=True)
        with open_crew(jobs=jobs, rig=rig, folder=ledger.folder / "runs") as crew:
            run_sweep(ledger, crew, stop, lambda row: print(row.number, row.verdict, flush=True))
    raise typer.Exit(max(row.verdict.exit_code for row in ledger.rows.values()))
