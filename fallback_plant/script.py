"""Flatten an OpenDSS script into the commands that build its circuit.

The engine never opens a user's file itself. That way includes written on Windows load anywhere, every
error has a file and a line, and nothing is written beside the model.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from .errors import ModelError
from .files import decode_text, find_path
from .syntax import OPTIONS, VERBS, Parameter, parameters, statements

MAX_DEPTH = 32
MAX_INCLUDES = 10_000
MAX_LINES = 2_000_000
MAX_BYTES = 500_000_000

# These also export, or address parallel engines; the replacement is their effect on the circuit.
_PLAIN_VERBS = {"estimate": "allocateloads", "clearall": "clear", "solveall": "solve"}
_TEXT_FILES = ("file", "csvfile", "pqcsvfile")
_BINARY_FILES = ("sngfile", "dblfile")
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
# Spares the bulk of a large model from being taken apart.
_MAY_TOUCH_FILES = re.compile("file|csv|sng|dbl|pqc|deb|userm|shaftm|dynadl|@", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Command:
    """One line for the engine, and where it came from."""

    text: str
    file: Path
    line: int | None = None

    @property
    def origin(self) -> str:
        return f"{self.file}, line {self.line}" if self.line else str(self.file)


@dataclass(frozen=True)
class DataFile:
    """A file of numbers that the commands refer to by `name`."""

    name: str
    path: Path
    binary: bool


@dataclass(frozen=True)
class Model:
    """A feeder ready to be loaded. `files` lists every file it is made of, `path` first."""

    path: Path
    commands: tuple[Command, ...]
    files: tuple[Path, ...]
    data_files: tuple[DataFile, ...] = ()


def read_script(path: Path) -> Model:
    """Read the script at `path` and all that it includes."""
    reader = _Reader(path.parent)
    reader.include(path, Command("", path))
    if reader.problems:
        raise ModelError(*reader.problems)
    return Model(path, tuple(reader.commands), tuple(reader.files), tuple(reader.data_files.values()))


def _abbreviates(name: str, words: tuple[str, ...], shortest: int) -> bool:
    return len(name) >= shortest and any(word.startswith(name) for word in words)


class _Reader:
    """Missing files are gathered in `problems`; a loop or a broken limit stops the reading at once."""

    def __init__(self, folder: Path) -> None:
        self.commands: list[Command] = []
        self.files: dict[Path, None] = {}
        self.data_files: dict[tuple[Path, bool], DataFile] = {}
        self.problems: dict[str, None] = {}
        self._folder = folder
        self._open: list[Path] = []
        self._variables: dict[str, str] = {}
        self._includes = self._lines = self._bytes = 0

    def include(self, path: Path, at: Command) -> None:
        if path in self._open:
            loop = [*self._open[self._open.index(path) :], path]
            raise ModelError(f"{at.origin}: the includes form a loop: {' -> '.join(p.name for p in loop)}")
        self._includes += 1
        _hold_to(MAX_DEPTH, len(self._open), "levels of includes", at)
        _hold_to(MAX_INCLUDES, self._includes, "includes", at)
        try:
            self._count(path, at)
            data = path.read_bytes()
        except OSError as error:
            raise ModelError(f"{at.origin}: cannot read {path.name}: {error.strerror}") from error
        self._lines += max(data.count(b"\n"), data.count(b"\r"))
        _hold_to(MAX_LINES, self._lines, "lines", at)
        self._open.append(path)
        self._folder = path.parent
        for number, text in statements(decode_text(data)):
            self._take(Command(text, path, number))
        self._open.pop()

    def _count(self, path: Path, at: Command) -> None:
        self.files[path] = None
        self._bytes += path.stat().st_size
        _hold_to(MAX_BYTES, self._bytes, "bytes", at)

    def _take(self, at: Command) -> None:
        if "\0" in at.text:
            raise ModelError(f"{at.origin}: this is not a text file")
        first = next(parameters(at.text), None)
        if first is None:
            return
        if first.name:  # Class.name.property=value
            self._emit(self._confine(at.text, at), at)
            return
        verb = VERBS.spell_out(self._expand(first.value))
        verb, rest = _PLAIN_VERBS.get(verb, verb), at.text[first.end :]
        if verb in ("redirect", "compile"):
            self._follow(verb, _argument(rest), at)
        elif verb == "cd":
            self._change_folder(_argument(rest), at)
        elif verb in ("set", "solve"):
            self._set_options(verb, rest, at)
        elif verb == "var":
            self._variables.update({p.name: self._expand(p.value) for p in parameters(rest)})
            self._emit(at.text, at)
        elif verb not in VERBS.dropped:
            self._emit(verb + self._confine(rest, at), at)

    def _emit(self, text: str, at: Command) -> None:
        self.commands.append(Command(text, at.file, at.line))

    def _expand(self, value: str) -> str:
        """Fill in a leading `@variable`, which ends at the first dot."""
        name, dot, tail = value.partition(".")
        return self._variables.get(name.lower(), name) + dot + tail

    def _find(self, name: str, at: Command, suffix: str = "") -> Path | None:
        name = self._expand(name)
        try:
            for candidate in (name, name + suffix):
                path = find_path(self._folder, candidate)
                if path and path.is_file():
                    return path
            cause = f"no such file from {self._folder}"
        except (OSError, RuntimeError) as error:  # RuntimeError: a loop of symbolic links
            cause = str(error)
        self.problems[f'{at.origin}: cannot find "{name}": {cause}'] = None
        return None

    def _follow(self, verb: str, name: str, at: Command) -> None:
        if path := self._find(name, at, ".dss"):
            folder = self._folder
            self.include(path, at)
            self._folder = path.parent if verb == "compile" else folder

    def _change_folder(self, name: str, at: Command) -> None:
        """A folder that is not here is passed over: it is the author's own, often only for output."""
        try:
            folder = find_path(self._folder, self._expand(name))
        except (OSError, RuntimeError) as error:
            raise ModelError(f'{at.origin}: cannot enter "{name}": {error}') from error
        if folder and folder.is_dir():
            self._folder = folder

    def _set_options(self, verb: str, text: str, at: Command) -> None:
        kept = []
        for parameter in parameters(text):
            option = OPTIONS.spell_out(parameter.name)
            if option == "datapath":
                self._change_folder(parameter.value, at)
            elif option not in OPTIONS.dropped:
                kept.append(self._confine(text[parameter.start : parameter.end], at))
        if kept or verb == "solve":
            self._emit(" ".join([verb, *kept]), at)

    def _confine(self, text: str, at: Command) -> str:
        """Rewrite the properties that would reach outside the engine."""
        if not _MAY_TOUCH_FILES.search(text):
            return text
        pieces, position = [], 0
        for parameter in parameters(text):
            if (value := self._confined_value(parameter, at)) is not None:
                name = f"{parameter.name}=" if parameter.name else ""
                pieces += [text[position : parameter.start], name, value]
                position = parameter.end
        return "".join([*pieces, text[position:]])

    def _confined_value(self, parameter: Parameter, at: Command) -> str | None:
        name, value = parameter.name.rpartition(".")[2], self._expand(parameter.value)
        if _abbreviates(name, _TEXT_FILES + _BINARY_FILES, 3):
            return self._adopt(value, _abbreviates(name, _BINARY_FILES, 3), at)
        if _abbreviates(name, ("debugtrace",), 3):
            return "no"
        if _abbreviates(name, _LIBRARIES, 5) and value.lower() not in ("", "none"):
            self.problems[f'{at.origin}: {name} would run the library "{value}"; remove it'] = None
        elif "=" in value and (array := self._confine(value, at)) != value:  # mult=(file=a.csv, column=2)
            return f"({array})"
        return None

    def _adopt(self, name: str, binary: bool, at: Command) -> str | None:
        path = self._find(name, at)
        if path is None:
            return None
        if (path, binary) not in self.data_files:
            self._count(path, at)
            self.data_files[path, binary] = DataFile(f"data{len(self.data_files)}.dat", path, binary)
        return self.data_files[path, binary].name


def _argument(text: str) -> str:
    return next((parameter.value for parameter in parameters(text)), "")


def _hold_to(limit: int, count: int, what: str, at: Command) -> None:
    if count > limit:
        raise ModelError(f"{at.origin}: the model has more than {limit:,} {what}")
