"""A plan's keys as its file and the files that it extends give them, with every path made absolute."""

from pathlib import Path
from typing import Any

from hil.errors import InputError, suggest
from hil.files.reading import read_toml, resolve_path
from hil.plan.feeders import BUNDLED, bundled_feeders
from hil.plan.limits import MAX_EXTENDS
from hil.plan.overrides import forget_other_kind

_TOOL_FILES = {"pyproject.toml", "pytest.toml", "ruff.toml", "tox.toml", "uv.toml"}
_PLAN_KEYS = {"extends", "feeder", "der", "duration_s"}
_NOT_INHERITED = ("name", "description")
_ADDED_TO = ("event", "check")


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
        raise InputError(f"{name}: is no file, folder or bundled plan{suggest(name, bundled)}")
    if not (plans := [each for each in sorted(path.glob("*.toml")) if is_plan(each)]):
        raise InputError(f"{name}: holds no plan (*.toml); rig files and the settings of other tools do not count")
    return plans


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


def read_plan(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """Return the plan's keys, and the files that it extends, the nearest first."""
    layers = {path.resolve(): read_toml(path)}
    while (typed := layers[last := next(reversed(layers))].pop("extends", None)) is not None:
        base = _base(typed, last)
        if base in layers:
            raise InputError(f"{last}: extends: {base.name} leads back here, so the plans form a loop")
        if len(layers) > MAX_EXTENDS:
            raise InputError(f"{path}: extends: is nested past the limit of {MAX_EXTENDS} plans")
        layers[base] = read_toml(base)
    data: dict[str, Any] = {}
    for file, layer in reversed(layers.items()):
        anchor_paths(layer, file.parent)
        data = _extended({key: value for key, value in data.items() if key not in _NOT_INHERITED}, layer, file)
    return data, [*layers][1:]


def anchor_paths(data: dict[str, Any], folder: Path) -> None:
    """Make the plan's paths absolute, so that the plan as resolved works from anywhere."""
    tables = [data.get("feeder"), data.get("controller"), *(data["der"] if isinstance(data.get("der"), list) else [])]
    for table in (table for table in tables if isinstance(table, dict)):
        places: list[tuple[Any, str]]
        if ":" in str(table.get("kind", "")):
            table.setdefault("module_folder", ".")
            places = [(table, "module_folder")]
        else:
            places = [(table, "warm_start"), (table.get("link"), "keys")]
            places += [(table.get(key), "file") for key in ("profile", "load_profile")]
            places += [(table, "model")] if str(table.get("model")) not in bundled_feeders() else []
        for holder, key in places:
            if isinstance(holder, dict) and isinstance(holder.get(key), str):
                holder[key] = str(resolve_path(holder[key], folder))


def _base(typed: object, plan: Path) -> Path:
    if not isinstance(typed, str):
        raise InputError(f"{plan}: extends: should name one plan, not {typed!r}")
    bundled = bundled_plans()
    if (path := resolve_path(typed, plan.parent)).is_file():
        return path
    if typed not in bundled:
        raise InputError(f"{plan}: extends: {path} is no file or bundled plan{suggest(typed, bundled)}")
    return bundled[typed].resolve()


def _extended(base: dict[str, Any], own: dict[str, Any], file: Path) -> dict[str, Any]:
    """Tables merge key by key. Events and checks are added to the base's, but for those named in `replaces`."""
    replaced = own.pop("replaces", [])
    replaced = replaced if isinstance(replaced, list) else [replaced]
    if any(key not in _ADDED_TO for key in replaced):
        raise InputError(f'{file}: replaces: should list "event", "check" or both, not {replaced!r}')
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
