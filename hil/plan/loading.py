"""From a plan's file to a scenario, with every error listed at once."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fallback_plant.files import decode_name
from hil.common.errors import InputError, shortened
from hil.common.plan_context import MAX_TICKS
from hil.common.toml.hints import keys_meant
from hil.common.toml.schema import MAX_PROBLEMS, Key, Problem
from hil.common.toml.validation_messages import homes_in, problems_in
from hil.plan.inheritance import PlanLayers, read_plan, resolve_changed_paths
from hil.plan.overrides import is_overridden, override
from hil.plan.scenario import PlanProblemsError, Scenario, build_scenario
from hil.plan.schema import Plan
from hil.plan.timeseries import Profile

_LISTS = ("der", "line", "event", "check")
_NAMED_IN = {"der": "ders", "line": "lines"}  # The key by which checks and events name the items of a list.
_LONGEST_CAUSE = 2000


def load_scenario(path: Path, changes: Mapping[str, Any] | None = None, *, with_map: bool = True) -> Scenario:
    """Read a plan, change the keys in `changes`, and check it against its feeder.

    Only a report's map needs the feeder's geometry, which is slow to read. Without `with_map` it is left out.

    Raises:
        InputError: With a line for each error, naming file, key and cause.
    """
    layers = read_plan(path)
    data = copy.deepcopy(layers.data)
    override(data, changes or {})
    data.setdefault("name", decode_name(path.stem))
    resolve_changed_paths(data, path.parent)
    try:
        return replace(build_scenario(Plan.model_validate(data), path, with_map=with_map), bases=layers.bases)
    except ValidationError as error:
        problems = list(problems_in(error, homes_in(Plan) | {"replaces": ""}))
        if error.error_count() <= MAX_PROBLEMS:
            problems += _problems_in_the_rest(data, problems, path)
    except PlanProblemsError as error:
        problems = error.problems
    messages = [f"{path}: {_with_origin(problem, layers, changes or {})}" for problem in problems[: MAX_PROBLEMS + 1]]
    if unlisted := len(problems) - len(messages):
        messages.append(f"{path}: has {unlisted:,} more errors")
    raise InputError(*messages)


def _with_origin(problem: Problem, layers: PlanLayers, changes: Mapping[str, Any]) -> str:
    origin = None if is_overridden(problem.key, changes) else layers.inherited(problem.key)
    text = str(problem) if len(problem.cause) <= _LONGEST_CAUSE else shortened(str(problem), _LONGEST_CAUSE)
    return f"{text} (inherited: {origin})" if origin else text


def with_nodes(scenario: Scenario, nodes: Sequence[str]) -> Scenario:
    """Return the scenario with only these of its nodes measured."""
    if tuple(nodes) == scenario.context.nodes:
        return scenario
    feeder = scenario.plan.feeder.model_copy(update={"nodes": list(nodes)})
    try:
        narrow = build_scenario(scenario.plan.model_copy(update={"feeder": feeder}), scenario.path)
        return replace(narrow, bases=scenario.bases)
    except PlanProblemsError as error:
        raise InputError(*(f"{scenario.path}: {problem}" for problem in error.problems)) from None


def _problems_in_the_rest(data: dict[str, Any], problems: list[Problem], path: Path) -> list[Problem]:
    """Cut out what the schema refused and check the rest against the feeder, so that one attempt lists every error."""
    rest = copy.deepcopy(data)
    for problem in problems:
        _cut(rest, problem.key)
    ticks_known = "duration_s" in rest and not any(
        keys_meant(str(problem.key[0]), ["period_s"]) for problem in problems if problem.key
    )
    rest.setdefault("duration_s", MAX_TICKS * 0.001)
    kept = {key: list(range(len(rest.get(key, ())))) for key in _LISTS}
    try:
        Plan.model_validate(rest)
    except ValidationError as error:
        broken = {problem.key[:2] for problem in problems_in(error)}
        kept = {key: [at for at in kept[key] if (key, at) not in broken] for key in _LISTS}
        rest |= {key: [rest[key][at] for at in kept[key]] for key in _LISTS}
    if any(problem.key[:1] == ("controller",) for problem in problems) or len(kept["der"]) == 0:
        rest["controller"] = {"kind": "none"}
    try:
        build_scenario(plan := Plan.model_validate(rest), path)
    except ValidationError:
        pass
    except PlanProblemsError as error:
        found = (
            (Problem(_renumbered(each.key, kept), each.cause), _value_at(plan, each.key)) for each in error.problems
        )
        # Times and time series can be judged only against the plan's own duration and period.
        return [
            problem
            for problem, value in found
            if (ticks_known or not isinstance(value, float | Profile)) and not _may_follow(problem.key, value, problems)
        ]
    return []


def _may_follow(key: Key, value: object, refused: list[Problem]) -> bool:
    """Whether an error at this key and value may be there only because what the schema refused was cut out."""
    # A table that has lost a key may now lack something, or clash with a default. A wrong name is wrong anyway.
    if key and not isinstance(value, str | list):
        table = key[:2] if key[0] in _LISTS else key[:1]
        if any(each.key[: len(table)] == table for each in refused):
            return True
    if key[:1] not in (("check",), ("event",)):
        return False
    incomplete = {meant for each in refused if each.key for meant in keys_meant(str(each.key[0]), _NAMED_IN)}
    return any(key[2:] in ((), (_NAMED_IN[table],)) for table in incomplete)


def _value_at(plan: Plan, key: Key) -> object:
    value: Any = plan
    for step in key:
        value = value[step] if isinstance(step, int) else getattr(value, step, None)
    return value


def _cut(data: Any, key: Key) -> None:
    """Remove a key. An item of a list stays, so that the others keep their numbers."""
    for step in key[:-1]:
        if not isinstance(data, dict | list) or (isinstance(data, dict) and step not in data):
            return
        data = data[step]  # type: ignore[index]
    if key and isinstance(data, dict):
        data.pop(key[-1], None)


def _renumbered(key: Key, kept: dict[str, list[int]]) -> Key:
    match key:
        case (str(table), int(at), *inner) if table in kept:
            return (table, kept[table][at], *inner)
    return key
