"""`--set KEY=VALUE`: changes to a plan's keys from outside its file."""

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

from hil.errors import InputError
from hil.files.lenient import TomlError, parse_toml
from hil.files.schema import Key, fold
from hil.plan.controllers import ControllerTable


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
            raise InputError(f"--set {assignment}: should be KEY=VALUE, as in controller.c=0.5")
        parsed[key.strip()] = parse_value(text.strip())
    return parsed


def override(data: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Change dotted keys in place. In a list of tables, `der[2].x` or `der.2.x` is the third and `der.x` all."""
    # A new kind comes first, since it clears the old kind's own keys.
    for key, value in sorted(changes.items(), key=lambda change: change[0] != "controller.kind"):
        if key == "controller.kind":
            forget_other_kind(data, value)
        try:
            _assign(data, re.sub(r"\[(\d+|\*)\]", r".\1", key).split("."), value)
        except LookupError as error:
            raise InputError(f"--set {key}: {error.args[0]}") from None


def is_overridden(key: Key, changes: Iterable[str]) -> bool:
    """Whether one of the dotted keys in `changes` may have set this key."""
    names = [part for part in key if isinstance(part, str)]
    changed = (re.findall(r"[^\W\d][\w-]*", change) for change in changes)
    return any(names[: len(steps)] == steps for steps in changed)


def forget_other_kind(data: dict[str, Any], kind: Any) -> None:
    """Drop the controller's own settings if it is not of this kind."""
    table = data.get("controller")
    if isinstance(table, dict) and fold(str(table.get("kind", "adaptive"))) != fold(str(kind)):
        data["controller"] = {key: value for key, value in table.items() if key in ControllerTable.model_fields}


def _assign(target: Any, path: list[str], value: Any) -> None:
    step, *rest = path
    if isinstance(target, dict):
        if rest:
            _assign(target.setdefault(step, {}), rest, value)
        else:
            target[step] = copy.deepcopy(value)  # A later change must not reach into the caller's own tables.
    elif not isinstance(target, list):
        raise LookupError(f"{target!r} is a plain value, with no {step!r} inside")
    elif not step.isdecimal():
        for item in target:
            _assign(item, rest if step == "*" and rest else path, value)
    elif int(step) >= len(target):
        raise LookupError(f"there is no number {step}: the plan has {len(target)}, counted from 0")
    elif rest:
        _assign(target[int(step)], rest, value)
    else:
        target[int(step)] = value
