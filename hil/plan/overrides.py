"""`--set KEY=VALUE`: changes to a plan's keys from outside its file."""

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError

from hil.common.errors import InputError
from hil.common.toml.parser import TomlError, parse_toml
from hil.common.toml.schema import Key, Table, normalise_choice
from hil.common.toml.validation_messages import problems_in
from hil.controllers.config import ControllerTable, NodeTarget
from hil.plan.events import LinkEvent

_LINK = "link."
# A change can make a table that the plan lacks, but not an item of one of these.
_LISTS = ("der", "line", "event", "check", "node")


def parse_value(text: str) -> Any:
    """Read a TOML value; anything else is a string, which spares the user a second layer of quotes."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except TomlError:
        return text


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    parsed = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: should be KEY=VALUE, as in feeder.load_noise=0.02")
        parsed[key.strip()] = parse_value(text.strip())
    return parsed


def override(data: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Change dotted keys in place. In a list of tables, `der[2].x` or `der.2.x` is the third and `der.x` all.

    All `link.x` together add one link event. It comes last, so that it is no part of what `event.x` means.
    """
    link = {key.removeprefix(_LINK): value for key, value in changes.items() if key.startswith(_LINK)}
    others = [(key, value) for key, value in changes.items() if not key.startswith(_LINK)]
    # A new kind comes first, since it clears the old kind's own keys.
    for key, value in sorted(others, key=lambda change: change[0] != "controller.kind"):
        if key == "controller.kind":
            forget_other_kind(data, value)
        try:
            _assign(data, re.sub(r"\[(\d+|\*)\]", r".\1", key).split("."), value)
        except LookupError as error:
            raise InputError(f"--set {key}: {error.args[0]}") from None
    if link:
        _add_link_event(data, link)


def is_overridden(key: Key, changes: Iterable[str]) -> bool:
    """Whether one of the dotted keys in `changes` may have set this key."""
    names = [part for part in key if isinstance(part, str)]
    changed = (re.findall(r"[^\W\d][\w-]*", change) for change in changes)
    return any(names[: len(steps)] == steps for steps in changed)


def forget_other_kind(data: dict[str, Any], kind: Any) -> None:
    """Drop the controller's own settings if it is not of this kind."""
    table = data.get("controller")
    if isinstance(table, dict) and normalise_choice(str(table.get("kind", "adaptive"))) != normalise_choice(str(kind)):
        data["controller"] = shared = _keys_of(ControllerTable, table)
        if isinstance(shared.get("node"), list):
            shared["node"] = [_keys_of(NodeTarget, node) if isinstance(node, dict) else node for node in shared["node"]]


def _keys_of(kind: type[Table], table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key in kind.model_fields}


def _add_link_event(data: dict[str, Any], keys: Mapping[str, Any]) -> None:
    event = {"kind": "link", "at_s": 0, **keys}
    try:
        LinkEvent.model_validate(event)  # Here, so that an error goes by the name that the user typed.
    except ValidationError as error:
        raise InputError(*(f"--set {problem.under('link')}" for problem in problems_in(error))) from None
    events = data.get("event", [])
    data["event"] = [*(events if isinstance(events, list) else [events]), event]


def _assign(target: Any, path: list[str], value: Any) -> None:
    step, *rest = path
    if isinstance(target, dict):
        if rest and step in _LISTS and not target.get(step):
            raise LookupError(f"changes nothing, as the plan has no {step}")
        if rest:
            _assign(target.setdefault(step, {}), rest, value)
        else:
            target[step] = copy.deepcopy(value)  # A later change must not reach into the caller's own tables.
    elif not isinstance(target, list):
        raise LookupError(f"{target!r} is a plain value, with no {step!r} inside")
    elif not target:
        raise LookupError(f"changes nothing, as the list before {step!r} is empty")
    elif not step.isdecimal():
        for item in target:
            _assign(item, rest if step == "*" and rest else path, value)
    elif int(step) >= len(target):
        raise LookupError(f"there is no number {step}: the plan has {len(target)}, counted from 0")
    elif rest:
        _assign(target[int(step)], rest, value)
    else:
        target[int(step)] = value
