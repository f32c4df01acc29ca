"""A plan's keys as its file and the files that it extends give them, with every path made absolute."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from fallback_plant.files import decode_name
from hil.common.errors import InputError, closest, prefix_errors, shortened, suggest
from hil.common.toml.hints import assignment, plain_key
from hil.common.toml.reading import kind_of, read_toml, require, resolve_path
from hil.common.toml.schema import MAX_PROBLEMS, Key, Problem, normalise_choice, repeated_tables
from hil.common.toml.validation_messages import AT_THE_TOP
from hil.plan.feeder.plant import BUNDLED, bundled_feeders
from hil.plan.limits import MAX_EXTENDS
from hil.plan.overrides import forget_other_kind
from hil.plan.schema import Plan

_TOOL_FILES = {"pyproject.toml", "pytest.toml", "ruff.toml", "tox.toml", "uv.toml"}
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_INHERITING = ("extends", "replaces")
_NOT_INHERITED = ("name", "description")
_ADDED_TO = ("event", "check")


@dataclass(frozen=True)
class PlanLayers:
    """A plan's keys, merged, and each file's own keys: the plan's first, then its bases', the nearest first."""

    data: dict[str, Any]
    layers: dict[Path, dict[str, Any]]

    @property
    def bases(self) -> tuple[Path, ...]:
        return tuple(self.layers)[1:]

    def inherited(self, key: Key) -> str | None:
        """If a key comes from a base, say which, and where in it."""
        for file, layer in self.layers.items():
            match key, layer.get(str(key[0])) if key else None:
                case (str(name), int(at), *inner), list(own) if name in _ADDED_TO and at >= len(own):
                    key = (name, at - len(own), *inner)
                case (_, str(inner_key), *_), dict(table) if inner_key not in table:
                    pass
                case _, found if found is not None:
                    return f"{Problem(key, '').place} in {file}" if file in self.bases else None
        return None


def bundled_plans() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def find_plans(name: str) -> list[Path]:
    """Return the plan files that a path, a folder or a bundled name stands for."""
    path, bundled = Path(name), bundled_plans()
    if path.is_file():
        return [path]
    if name in bundled:
        return [bundled[name]]
    if not path.is_dir():
        if normalise_choice(name) in bundled:
            return [bundled[normalise_choice(name)]]
        if (found := resolve_path(name, Path())).is_file():
            return [found]
        # Notepad adds .txt to a name, and Explorer hides it.
        beside = [f"{name}{end}" for end in (".toml", ".txt", ".toml.txt") if Path(f"{name}{end}").is_file()]
        raise InputError(f"{name}: is no file, folder or bundled plan{suggest(name, beside or bundled)}")
    if not (plans := [each for each in sorted(path.iterdir()) if is_plan(each)]):
        raise InputError(f"{name}: holds no plan (*.toml); rig files and the settings of other tools do not count")
    return plans


def is_suite(plan: str) -> bool:
    """Whether `plan` stands for a folder. As in `find_plans`, a bundled name comes first."""
    return Path(plan).is_dir() and plan not in bundled_plans()


def is_plan(path: Path) -> bool:
    """Whether to take a file found in a folder for a plan. In doubt it is one, so that no typo drops a test."""
    if path.suffix.lower() != ".toml" or path.name.startswith(("_", ".")) or path.name in _TOOL_FILES:
        return False
    try:
        return kind_of(read_toml(path)) != "rig"
    except InputError:
        return True


def read_plan(path: Path) -> PlanLayers:
    layers = {path.resolve(): _read_layer(path)}
    while (typed := layers[last := next(reversed(layers))].pop("extends", None)) is not None:
        base = _base(typed, last)
        if base in layers:
            raise InputError(f"{last}: extends: {base.name} leads back here, so the plans form a loop")
        if len(layers) > MAX_EXTENDS:
            raise InputError(f"{path}: extends: is nested past the limit of {MAX_EXTENDS} plans")
        layers[base] = _read_layer(base)
    data: dict[str, Any] = {}
    for file, layer in reversed(layers.items()):
        with prefix_errors(file):
            resolve_paths(layer, file.parent)
        data = _extended({key: value for key, value in data.items() if key not in _NOT_INHERITED}, layer, file)
    return PlanLayers(data, layers)


def _read_layer(path: Path) -> dict[str, Any]:
    """Read one file. What would leave a plan without its base is refused at once, as all else would follow from it."""
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path}: is a feeder, not a plan; `hil init` writes a plan for it")
    data = read_toml(path, repeated_tables(Plan))
    require("plan", data, path)
    known = [*Plan.model_fields, *_INHERITING]
    for key, value in islice(data.items(), MAX_PROBLEMS):
        if key not in known and (meant := closest(plain_key(key), known)) and meant[0] in _INHERITING:
            hint = f"did you mean {meant[0]!r}? Then write {assignment(meant[0], value)}"
            raise InputError(f"{path}: {Problem((key,), f'unknown key; {hint}')}")
        for table in value if isinstance(value, list) else [value]:
            if isinstance(table, dict) and "extends" in table and not _is_own_class(table):
                hint = f"write {assignment('extends', table['extends'])} {AT_THE_TOP}"
                raise InputError(f"{path}: {Problem((key, 'extends'), f'unknown key here; {hint}')}")
    return data


def _is_own_class(table: dict[str, Any]) -> bool:
    return ":" in str(table.get("kind", ""))


def resolve_paths(data: dict[str, Any], folder: Path) -> None:
    """Make the plan's paths absolute, so that the plan as resolved works from anywhere."""
    feeder, controller = data.get("feeder"), data.get("controller")
    if isinstance(controller, dict) and _is_own_class(controller):
        controller.setdefault("module_folder", ".")
    if isinstance(feeder, dict) and (name := normalise_choice(str(feeder.get("model")))) in bundled_feeders():
        feeder["model"] = name
    for table, key in path_keys(data):
        table[key] = path = str(resolve_path(table[key], folder))
        if _UNDECODED_BYTE.search(path):  # No plan or record could store it.
            remedy = "rename it, or set PYTHONUTF8=0, and LC_ALL to the locale in which it was named"
            raise InputError(f"the path {decode_name(path)!r} has a name that is not in UTF-8; {remedy}")


def resolve_changed_paths(data: dict[str, Any], folder: Path) -> None:
    """Like `resolve_paths`, for what `--set` has put in. What is not beside the plan may be in the working folder."""

    def is_only_here(typed: str) -> bool:
        return resolve_path(typed, Path.cwd()).exists() and not resolve_path(typed, folder).exists()

    if _is_own_class(controller := _table(data, "controller")):
        top = str(controller["kind"]).partition(":")[0].partition(".")[0]
        if is_only_here(f"{top}.py") or is_only_here(f"{top}/__init__.py"):
            controller.setdefault("module_folder", str(Path.cwd()))
    for table, key in path_keys(data):
        if not Path(table[key]).is_absolute() and is_only_here(table[key]):
            table[key] = str(resolve_path(table[key], Path.cwd()))
    resolve_paths(data, folder)


def path_keys(data: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield each table and key at which the plan names a file or a folder. It need not be valid yet."""
    feeder, controller = _table(data, "feeder"), _table(data, "controller")
    ders = data["der"] if isinstance(data.get("der"), list) else []
    places = [(_table(feeder, "load_profile"), "file"), *((_table(der, "profile"), "file") for der in ders)]
    if str(feeder.get("model")) not in bundled_feeders():
        places += [(feeder, "model")]
    if _is_own_class(controller):
        places += [(controller, "module_folder")]
    else:
        places += [(controller, "warm_start"), (controller, "file"), (_table(controller, "link"), "keys")]
    return ((table, key) for table, key in places if isinstance(table.get(key), str))


def _table(holder: object, key: str) -> dict[str, Any]:
    return holder[key] if isinstance(holder, dict) and isinstance(holder.get(key), dict) else {}


def _base(typed: object, plan: Path) -> Path:
    if not isinstance(typed, str):
        raise InputError(f"{plan}: extends: should name one plan, not {shortened(repr(typed))}")
    bundled = bundled_plans()
    with prefix_errors(f"{plan}: extends"):
        path = resolve_path(typed, plan.parent)
    if path.is_file():
        return path
    if normalise_choice(typed) not in bundled:
        beside = [each.name for each in plan.parent.glob("*.toml") if each != plan]
        raise InputError(f"{plan}: extends: {path} is no file or bundled plan{suggest(typed, [*bundled, *beside])}")
    return bundled[normalise_choice(typed)].resolve()


def _extended(base: dict[str, Any], own: dict[str, Any], file: Path) -> dict[str, Any]:
    """Tables merge key by key. Events and checks are added to the base's, but for those named in `replaces`."""
    typed = own.pop("replaces", [])
    replaced = [normalise_choice(str(key)) for key in (typed if isinstance(typed, list) else [typed])]
    if wrong := [key for key in replaced if key not in _ADDED_TO]:
        cause = f'should list "event", "check" or both, not {shortened(wrong[0])!r}{suggest(wrong[0], _ADDED_TO)}'
        raise InputError(f"{file}: replaces: {cause}")
    if isinstance(own.get("controller"), dict) and "kind" in own["controller"]:
        forget_other_kind(base, own["controller"]["kind"])
    merged = {key: value for key, value in base.items() if key not in replaced}
    for key, value in own.items():
        match merged.get(key), value:
            case dict(inherited), dict():
                merged[key] = inherited | value
            case list(inherited), list() if key in _ADDED_TO:
                # The plan's own come first, so that a message about `check[0]` means the first in this file.
                merged[key] = value + inherited
            case _:
                merged[key] = value
    return merged
