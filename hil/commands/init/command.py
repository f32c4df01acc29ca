"""`hil init`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from hil.commands.options import command_line


def init(
    feeder: Annotated[Path, typer.Argument(metavar="FEEDER.dss", help="The master file of an OpenDSS model.")],
    out: Annotated[
        Path | None, typer.Option(metavar="PLAN", help="The plan to write; it must not exist. [default: FEEDER.toml]")
    ] = None,
    load_profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV or xlsx series that multiplies every load.")
    ] = None,
    pv_profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV or xlsx series that multiplies the PV power.")
    ] = None,
) -> None:
    """Write a first plan for your own feeder, with DERs and checks that suit it."""
    from hil.commands.init.first_plan import start_plan

    out = out or Path(f"{feeder.stem}.toml")
    print(*start_plan(feeder, out, load_profile, pv_profile), sep="\n")
    plan = os.path.join(os.curdir, out) if str(out).startswith("-") else str(out)  # noqa: PTH118 - Path drops the dot.
    print(f"Next, with --fast or in real time:\n  {command_line('run', plan)}")
