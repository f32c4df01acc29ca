"""Arguments that several commands share, and how a command is written for the user to type."""

import re
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from hil.common.errors import InputError

if TYPE_CHECKING:
    from hil.plan import Scenario

PlanName = Annotated[str, Argument(metavar="PLAN", help="A plan's file, or the name of a bundled plan.")]
PlanNames = Annotated[
    str, Argument(metavar="PLAN", help="A plan's file, a folder of plans, or the name of a bundled plan.")
]
RunFolder = Annotated[Path, Argument(metavar="RUN", help="A run's folder.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a plan's key, as in feeder.load_noise=0.02. Repeatable."),
]
RigPath = Annotated[Path, Option("--rig", metavar="FILE", help="The rig file.")]
OptionalRig = Annotated[
    Path | None, Option("--rig", metavar="FILE", help="Use this rig, in place of the software plant.")
]
Priority = Annotated[
    int | None, Option(min=1, max=99, metavar="N", help="Ask for this real-time priority for the loop.")
]
Cpu = Annotated[int | None, Option(min=0, metavar="N", help="Ask to pin the loop to this CPU.")]
LockMemory = Annotated[bool, Option("--lock-memory", help="Ask to keep the loop's memory from being paged out.")]
Port = Annotated[
    int | None, Option(min=1, max=65535, metavar="N", help="The live page's port. [default: any that is free]")
]
NoBrowser = Annotated[bool, Option("--no-browser", help="Print the live page's address, and open no browser.")]
Seed = Annotated[int | None, Option(metavar="N", help="Use this seed in place of the plan's.")]
Seeds = Annotated[int, Option(min=1, metavar="N", help="How many seeds to run each case with.")]
FirstSeed = Annotated[int | None, Option(metavar="N", help="The first seed. [default: the plan's]")]
Jobs = Annotated[int | None, Option(min=1, metavar="N", help="Runs at a time. [default: one for each core]")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers, as in tcp://HOST:8786.")
]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="Save here; if DIR is not empty, in a new folder inside it. [default: runs/...]"),
]


def changes_from(assignments: list[str] | None, seed: int | None = None) -> dict[str, Any]:
    from hil.plan.overrides import parse_assignments

    return parse_assignments(assignments or []) | ({} if seed is None else {"seed": seed})


def one_scenario(plan: str, assignments: list[str] | None, seed: int | None = None) -> "Scenario":
    from hil.plan import find_plans, load_scenario

    if len(paths := find_plans(plan)) > 1:
        raise InputError(f"{plan}: holds {len(paths)} plans; name one")
    return load_scenario(paths[0], changes_from(assignments, seed))


def command_line(*arguments: object) -> str:
    """Return a `hil` command, quoted for a POSIX shell or for Windows' Command Prompt."""
    quote = _quote_for_windows if sys.platform == "win32" else shlex.quote
    return " ".join(["hil", *(quote(str(argument)) for argument in arguments)])


def _quote_for_windows(word: str) -> str:
    """`subprocess.list2cmdline` leaves & and | bare, and its \\" would end the quotes for the Command Prompt."""
    if re.fullmatch(r"[\w=,.:/\\+-]+", word):
        return word
    return '"' + re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", word) + '"'
