"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

PlanName = Annotated[str, typer.Argument(metavar="PLAN", help="A plan's file, or the name of a bundled plan.")]
PlanNames = Annotated[
    str,
    typer.Argument(metavar="PLAN", help="A plan's file, a folder of plans, or the name of a bundled plan."),
]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the plan, as in controller.c=0.5. Repeatable."),
]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Use this seed in place of the plan's.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Save here; if DIR is not empty, in a new folder inside it. [default: runs/...]"),
]


def changes_from(assignments: list[str] | None, seed: int | None = None) -> dict[str, Any]:
    from hil.plan.overrides import parse_assignments

    return parse_assignments(assignments or []) | ({} if seed is None else {"seed": seed})
