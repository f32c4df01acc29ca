"""What a program written against a release may rely on. A later release may add to it, and nothing else.

Each `tests/formats/interface-N.json` was written by running this file in release N. Never edit or regenerate them.
"""

import dataclasses
import importlib
import inspect
import json
import subprocess
import sys
from enum import Enum
from pathlib import Path

import pytest
import typer.main

from hil import run_plan
from hil.cli import app
from hil.commands.sweep.spec import _ADDED_KEYS

RELEASED = [Path(__file__).with_name(f"interface-{release}.json") for release in (1, 2)]
SCHEMAS = Path(__file__).parents[2] / "schemas"
PACKAGES = ("hil", "control_core", "fallback_plant")
# The imports that the first release's manual shows, and its entry points.
IMPORTS = {
    "hil.checks.base": ["Extreme", "Finding", "NodeCheck", "at_most"],
    "hil.checks.voltages": ["highest", "voltages"],
    "hil.files.schema": ["Positive"],
    "hil.record": ["Record"],
    "hil.cli": ["main"],
    "hil.pytest_plugin": ["pytest_addoption"],
}
# The manual's example of a check uses these of a class whose other members were internal.
USED_MEMBERS = {"NodeCheck": ["find", "within"], "Record": ["chunks", "column"]}


def arguments(function):
    """Position, name and default of each argument, and under `required` those that a call must give."""
    parameters = inspect.signature(function).parameters.values()
    plain = (int, float, str, bool, tuple, type(None))
    found = {
        each.name: {"default": repr(each.default) if isinstance(each.default, plain) else "other"}
        | ({} if each.kind is each.KEYWORD_ONLY else {"position": at})
        for at, each in enumerate(parameters)
    }
    return found | {"required": ", ".join(each.name for each in parameters if each.default is each.empty)}


def describe(name, thing):
    if inspect.isfunction(thing):
        return arguments(thing)
    if not inspect.isclass(thing):
        return {}
    if issubclass(thing, Enum):
        return {each.name: each.value for each in thing}
    ours = [base for base in thing.__mro__ if base.__module__.partition(".")[0] in PACKAGES]
    members = {key: value for base in reversed(ours) for key, value in vars(base).items()}
    public = USED_MEMBERS.get(name) or [key for key in members if not key.startswith("_")]
    if name not in (*USED_MEMBERS, "Run") and inspect.isfunction(members.get("__init__")):
        public.append("__init__")
    if dataclasses.is_dataclass(thing):
        members |= dict.fromkeys(fields := [field.name for field in dataclasses.fields(thing)])
        public += [] if name in USED_MEMBERS else fields
    return {key: arguments(members[key]) if inspect.isfunction(members[key]) else {} for key in public}


def names():
    listed = {package: importlib.import_module(package).__all__ for package in PACKAGES} | IMPORTS
    return {
        module: {name: describe(name, getattr(importlib.import_module(module), name)) for name in each}
        for module, each in listed.items()
    }


def commands():
    def flags(command):
        positional = [each for each in command.params if each.param_type_name == "argument"]
        found = {f"argument {at}": {"required": each.required} for at, each in enumerate(positional)}
        for each in (each for each in command.params if each not in positional):
            default = each.default if isinstance(each.default, int | float | str) else None
            found |= {opt: {"flag": each.is_flag, "many": each.multiple, "default": default} for opt in each.opts}
        return found | {"required": sum(each.required for each in command.params)}

    return {name: flags(command) for name, command in typer.main.get_command(app).commands.items()}


def keys(schema, definitions, seen=()):
    """Every key of a file, by its path and the kinds of the tables on the way, with its default and its choices."""
    if reference := schema.get("$ref"):
        return {} if reference in seen else keys(definitions[reference.split("/")[-1]], definitions, (*seen, reference))
    found = {"default": json.dumps(schema["default"])} if "default" in schema else {}
    found |= {f"choice {choice}": {} for choice in schema.get("enum", ())}
    found |= {f".{key}": keys(spec, definitions, seen) for key, spec in schema.get("properties", {}).items()}
    for part in (*schema.get("allOf", ()), *schema.get("anyOf", ()), *filter(None, [schema.get("items")])):
        if "then" in part and "kind" in (condition := part["if"].get("properties", {})):
            found[f"kind {condition['kind'].get('const', 'of your own')}"] = keys(part["then"], definitions, seen)
        else:
            found = merged(keys(part, definitions, seen), found)
    return found


def merged(a, b):
    return a | {key: merged(a[key], value) if isinstance(a.get(key), dict) else value for key, value in b.items()}


def files():
    schemas = {kind: json.loads((SCHEMAS / f"{kind}.json").read_text(encoding="utf-8")) for kind in ("plan", "rig")}
    return {kind: keys(schema, schema["definitions"]) for kind, schema in schemas.items()}


def fields(data):
    if isinstance(data, list):
        return fields(data[0]) if data else {}
    return (
        {key: {} if key == "file_hashes" else fields(each) for key, each in data.items()} if type(data) is dict else {}
    )


def results(folder):
    run = run_plan(Path(__file__).with_name("1") / "plan.toml", fast=True, out=folder)
    return {
        "files": {path.name: {} for path in run.folder.iterdir()},
        "summary": fields(json.loads((run.folder / "summary.json").read_text())),
        "columns": {name: {} for name in run.columns},
        "attributes": {name: {} for name in vars(run) if not name.startswith("_")},
    }


def pytest_options():
    said = subprocess.run([sys.executable, "-m", "pytest", "--help"], capture_output=True, text=True, check=True).stdout
    return {
        word.partition("=")[0].rstrip("."): {}
        for word in said.split()
        if word.startswith(("--hil", "hil_", "--feeder-hil", "feeder_hil"))
    }


PARTS = {"names": names, "commands": commands, "files": files, "results": results, "pytest": pytest_options}


def present(part, folder):
    return PARTS[part](folder) if part == "results" else PARTS[part]()


def broken(released, now, where=""):
    if not isinstance(released, dict):
        yield from [f"{where} was {released!r}, and is {now!r}"] * (released != now)
        return
    for key, value in released.items():
        yield from broken(value, now[key], f"{where} {key}") if key in now else [f"{where} {key} has gone"]


@pytest.mark.parametrize("part", PARTS)
def test_all_that_was_released_is_still_there(part, tmp_path):
    now = present(part, tmp_path)
    assert [loss for path in RELEASED for loss in broken(json.loads(path.read_text())[part], now, path.stem)] == []


def test_a_loss_or_a_change_is_found_and_an_addition_is_not():
    released = {"run": {"--fast": {"default": False}, "--out": {}}}
    now = {"run": {"--fast": {"default": True}, "--watch": {}}}
    assert list(broken(released, now)) == [" run --fast default was False, and is True", " run --out has gone"]


def added_keys(released, now, table="plan"):
    """Yield each key that a released table has gained, after that table's own key."""
    for key, within in now.items():
        if key.startswith(".") and key not in released:
            yield table, key[1:]
        elif key in released and isinstance(within, dict):
            yield from added_keys(released[key], within, key[1:] if key.startswith(".") else table)


def test_a_sweeps_fingerprint_knows_every_added_key():
    """The default of a key that it did not know would change the fingerprint, and stored sweeps would be refused."""
    now = files()["plan"]
    added = {each for path in RELEASED for each in added_keys(json.loads(path.read_text())["files"]["plan"], now)}
    assert added == {(table, key) for table, each in _ADDED_KEYS.items() for key in each}


if __name__ == "__main__":
    print(json.dumps({part: present(part, sys.argv[1]) for part in PARTS}, indent=1))
