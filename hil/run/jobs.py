"""From a user's arguments to the runs that they ask for, all checked before the first starts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.files.reading import read_toml
from hil.plan import Scenario, bundled_plans, find_plans, load_scenario
from hil.rigs.fitting import Fit, fit_rig
from hil.rigs.rig_file import load_rig

Job = Scenario | Fit

_TOOL_FILES = {"pyproject.toml", "pytest.toml", "ruff.toml", "tox.toml", "uv.toml"}
_PLAN_KEYS = {"extends", "feeder", "der", "duration_s"}


def scenario_of(job: Job) -> Scenario:
    return job.scenario if isinstance(job, Fit) else job


def is_suite(plan: str) -> bool:
    """Whether `plan` stands for a folder. As in `find_plans`, a bundled name comes first."""
    return Path(plan).is_dir() and plan not in bundled_plans()


def is_plan(path: Path) -> bool:
    """Whether to take a file found in a folder for a plan. In doubt it is one, so that no typo drops a test."""
    if path.suffix != ".toml" or path.name.startswith(("_", ".")) or path.name in _TOOL_FILES:
        return False
    try:
        keys = read_toml(path).keys()
    except InputError:
        return True
    is_rig = "link" in keys and not keys & _PLAN_KEYS
    return not is_rig


def load_jobs(plan: str, rig_path: Path | None, changes: Mapping[str, Any]) -> list[Job]:
    """Load every plan that `plan` stands for; a fault in any of them, or in the rig file, refuses them all."""
    jobs: list[Job] = []
    problems: list[str] = []
    rig = None
    try:
        rig = load_rig(rig_path) if rig_path else None
    except InputError as error:
        problems += error.problems
    for path in _plan_files(plan):
        try:
            scenario = load_scenario(path, changes)
            jobs.append(fit_rig(scenario, rig) if rig else scenario)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return jobs


def _plan_files(plan: str) -> list[Path]:
    paths = find_plans(plan)
    if is_suite(plan) and not (paths := [path for path in paths if is_plan(path)]):
        raise InputError(f"{plan}: holds no plan, only rig files or the settings of other tools")
    return paths
