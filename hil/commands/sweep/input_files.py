"""A plan's input files, packed so that a trial can run on a machine that has none of them."""

import ast
import copy
import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

from fallback_plant import read_model
from fallback_plant.files import decode_name
from hil.commands.sweep.trials import Trial, TrialResult, run_trial
from hil.common.errors import InputError
from hil.common.run_files import LEARNT_FILE, PLAN_FILE
from hil.plan.inheritance import path_keys, read_plan, resolve_changed_paths
from hil.plan.overrides import override

MAX_MODULE_BYTES = 100 * 2**20


class NotPortableError(InputError):
    """The plan may be valid, but can run only on this machine."""


@dataclass(frozen=True)
class InputFiles:
    """The files behind one path of a plan. `name` is their hash, and `entry` is the file that the path names."""

    name: str
    entry: str
    files: Mapping[str, bytes]

    def unpack(self, folder: Path) -> None:
        (folder / self.name).mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            if PureWindowsPath(name).anchor or ".." in PureWindowsPath(name).parts:
                raise NotPortableError(f"{name}: would be unpacked outside its folder")
            (path := folder / self.name / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


@dataclass(frozen=True)
class PortableTrial:
    """A trial with its plan resolved. The paths in `keys` lead into `InputFiles`; `origins` has the user's paths."""

    number: int
    seed: int
    keys: Mapping[str, Any]
    origins: Mapping[str, str]

    def run(self, folder: Path) -> TrialResult:
        """Run where the inputs are unpacked. The result names the user's files, not their copies."""
        plan = (folder := folder.resolve()) / PLAN_FILE
        plan.touch()  # It is empty: every key comes as a change.
        row = run_trial(Trial(self.number, self.seed, plan, self.keys))
        reason = row.reason
        for place, origin in self.origins.items():
            reason = reason.replace(str(folder / place), origin)
        return replace(row, reason=reason)


class Packer:
    """Reads each file once, so that all runs of a sweep see the same, whatever happens to it later."""

    def __init__(self) -> None:
        self._plan, self._feeder, self._modules = cache(read_plan), cache(_feeder), cache(_modules)
        self._file, self._learnt = cache(_file), cache(_learnt)

    def pack(self, trial: Trial) -> tuple[PortableTrial, list[InputFiles]]:
        """Raises `InputError`, `ModelError` or `OSError` if the plan or one of its files cannot be read."""
        data = copy.deepcopy(self._plan(trial.plan).data)
        override(data, trial.changes)
        data.setdefault("name", decode_name(trial.plan.stem))
        resolve_changed_paths(data, trial.plan.parent)
        kind = str(data["controller"].get("kind", "")) if isinstance(data.get("controller"), dict) else ""
        readers: dict[str, Callable[[Path], InputFiles]] = {
            "model": self._feeder,
            "warm_start": self._learnt,
            "module_folder": lambda folder: self._modules(folder, kind.partition(":")[0].partition(".")[0]),
        }
        origins, inputs = {PLAN_FILE: str(trial.plan)}, []
        for table, key in path_keys(data):
            inputs.append(files := readers.get(key, self._file)(Path(origin := table[key])))
            table[key] = f"{files.name}/{files.entry}"
            origins[table[key]] = f"{origin} (flattened)" if key == "model" else origin
        return PortableTrial(trial.number, trial.seed, data, origins), inputs


def _input_files(files: Mapping[str, bytes], entry: str = "") -> InputFiles:
    digest = hashlib.sha256()
    for name, content in sorted(files.items()):
        digest.update(f"{name!r}{len(content)}:".encode() + content)
    return InputFiles(digest.hexdigest()[:24], entry, files)


def _file(path: Path) -> InputFiles:
    return _input_files({"file": path.read_bytes()}, "file")


def _learnt(path: Path) -> InputFiles:
    return _file(path / LEARNT_FILE if path.is_dir() else path)


def _feeder(path: Path) -> InputFiles:
    """One script, since includes may be absolute, outside the model's folder, or in another letter case."""
    model = read_model(path)
    script = "".join(f"{command.text}\n" for command in model.commands).encode()
    data = {file.name: file.path.read_bytes() for file in model.data_files}
    return _input_files({"feeder.dss": script} | data, "feeder.dss")


def _modules(folder: Path, first: str) -> InputFiles:
    """The modules in `folder`, and the whole of each package there that `first` imports, directly or not."""
    files: dict[str, bytes] = {}
    if not ((folder / f"{first}.py").is_file() or (folder / first).is_dir()):
        return _input_files(files)  # It is installed, and must be so on the workers too.
    room = MAX_MODULE_BYTES
    try:
        for path in dict.fromkeys([*_imported(folder, first), *filter(Path.is_file, folder.glob("*.py"))]):
            if (room := room - path.stat().st_size) < 0:
                raise OSError(f"they are larger than the limit of {MAX_MODULE_BYTES // 2**20} MiB")
            files[path.relative_to(folder).as_posix()] = path.read_bytes()
    except OSError as error:
        raise NotPortableError(
            f"{folder}: the controller's modules cannot be sent: {error}; give them a module_folder of their own"
        ) from error
    return _input_files(files)


def _imported(folder: Path, first: str) -> Iterator[Path]:
    names = [first]
    for name in names:
        for path in filter(Path.is_file, [folder / f"{name}.py", *(folder / name).rglob("*")]):
            if not any(part.startswith(".") or part == "__pycache__" for part in path.relative_to(folder).parts):
                yield path
                if path.suffix == ".py":
                    names += set(_imports(path.read_bytes())).difference(names)


def _imports(source: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # If it matters, the run will say so.
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
