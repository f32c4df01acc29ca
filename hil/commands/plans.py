"""The small commands that help to write a plan: `hil validate`, `list` and `schema`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument

from hil.commands.options import Assignments, OptionalRig, PlanNames, changes_from
from hil.common.errors import InputError, counted


def validate(plan: PlanNames, rig: OptionalRig = None, assignments: Assignments = None) -> None:
    """Check a plan against its feeder and a rig file, and list every error."""
    from hil.run import load_jobs

    jobs = load_jobs(plan, rig, changes_from(assignments))
    if problems := [
        f"{scenario.path}: {problem.under('controller')}"
        for scenario in (job.scenario for job in jobs)
        for problem in scenario.plan.controller.real_time_problems(scenario.setup)
    ]:
        raise InputError(*problems)
    for job in jobs:
        scenario = job.scenario
        context, keys = scenario.context, scenario.plan
        counts = {"tick": context.ticks, "node": len(context.nodes), "DER": len(context.ders)}
        counts |= {"event": len(keys.event), "check": len(keys.check)}
        print(f"{scenario.path}: valid: {', '.join(counted(count, noun) for noun, count in counts.items())}")
        for profile, series in scenario.series.items():
            print(f"Time series {Path(profile.file).name}: {series.description}")
        for note in (*scenario.notes(), *(job.binding.notes() if job.binding else ())):
            print(f"Note: {note}")


def list_() -> None:
    """List the bundled plans and feeders."""
    from hil.common.toml.reading import read_toml
    from hil.plan import bundled_plans
    from hil.plan.feeder.plant import BUNDLED, bundled_feeders

    plans = bundled_plans()
    print(f"Plans, in {BUNDLED}:")
    for name, path in plans.items():
        print(f"  {name:{max(map(len, plans))}}  {read_toml(path).get('description', '')}")
    print(f"Feeders: {', '.join(bundled_feeders())}")
    examples = sorted(path.name for path in BUNDLED.glob("rigs/*.toml"))
    print(f"Example rig files, in {BUNDLED / 'rigs'}: {', '.join(examples)}")


class FileKind(StrEnum):
    PLAN = "plan"
    RIG = "rig"


def schema(kind: Annotated[FileKind, Argument(help="The kind of file.")] = FileKind.PLAN) -> None:
    """Print the JSON Schema of plans or of rig files, for an editor."""
    from hil.commands.json_schema import json_schema

    print(json.dumps(json_schema(kind.value), indent=2))
