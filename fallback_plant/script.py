"""Flatten an OpenDSS script into the commands that build its circuit.

The engine never opens a user's file itself. That way includes written on Windows load anywhere, every
error has a file and a line, and nothing is written beside the model.
"""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from . import shapes
from .commands import Command, CoordinateFile, DataFile, Model
from .errors import ModelError
from .files import Finder, decode_text, starts_with_header
from .syntax import OPTIONS, VERBS, Parameter, options, parameters, statements

MAX_DEPTH = 32
MAX_INCLUDES = 10_000
MAX_LINES = 2_000_000
MAX_BYTES = 500_000_000
MAX_CONDUCTORS = 200  # Of one element. The engine's time grows with their cube, so a slip of the finger would hang it.

# These also export, or address parallel engines; the replacement is their effect on the circuit.
_PLAIN_VERBS = {"estimate": "allocateloads", "clearall": "clear", "solveall": "solve"}
_BINARY_FILES = ("sngfile", "dblfile")
_FILES = ("file", "csvfile", "pqcsvfile", *_BINARY_FILES)
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
# Spares the bulk of a large model from being taken apart.
_MAY_TOUCH_FILES = re.compile("file|csv|sng|dbl|pqc|deb|mem|userm|shaftm|dynadl|@", re.IGNORECASE)
_COUNTS_OF_CONDUCTORS = ("phases", "nphases", "nconds", "windings")
_MAY_COUNT_MANY = re.compile(rf"({'|'.join(_COUNTS_OF_CONDUCTORS)})[ \t]*=\W*\d{{3}}", re.IGNORECASE)


def read_script(path: Path) -> Model:
    """Read the script at `path` and all that it includes."""
    try:
        return _Reader(path, with_shapes=False).read()
    except _ShapesMatterError:
        return _Reader(path, with_shapes=True).read()


class _ShapesMatterError(Exception):
    """A shape sets the power of a load, so the shapes cannot be left out."""


def _abbreviates(name: str, words: tuple[str, ...], shortest: int) -> bool:
    return len(name) >= shortest and any(word.startswith(name) for word in words)


class _Reader:
    """Missing files are gathered as problems; a loop or a broken limit stops the reading at once."""

    def __init__(self, path: Path, *, with_shapes: bool) -> None:
        self._path, self._folder, self._with_shapes = path, path.parent, with_shapes
        self._commands: list[Command] = []
        self._files: dict[Path, None] = {}
        self._data_files: dict[tuple[Path, bool, bool], DataFile] = {}
        self._coordinates: list[CoordinateFile | tuple[str, ...]] = []
        self._problems: dict[str, None] = {}
        self._notes: dict[str, list[str]] = defaultdict(list)  # by kind
        self._finder = Finder()
        self._open: list[Path] = []
        self._variables: dict[str, str] = {}
        self._element = ""  # the one that a continuation line would edit
        self._includes = self._lines = self._bytes = 0

    def read(self) -> Model:
        self._include(self._path, Command("", self._path))
        if self._problems:
            raise ModelError(*self._problems)
        notes = [first + (f" ({len(rest)} more like it)" if rest else "") for first, *rest in self._notes.values()]
        files, data_files = tuple(self._files), tuple(self._data_files.values())
        return Model(self._path, tuple(self._commands), files, data_files, tuple(notes), tuple(self._coordinates))

    def _note(self, kind: str, at: Command, text: str) -> None:
        self._notes[kind].append(f"{at.file.name}, line {at.line}: {text}")

    def _include(self, path: Path, at: Command) -> None:
        if path in self._open:
            loop = [*self._open[self._open.index(path) :], path]
            raise ModelError(f"{at.origin}: the includes form a loop: {' -> '.join(p.name for p in loop)}")
        self._includes += 1
        _check_limit(MAX_DEPTH, len(self._open), "levels of includes", at)
        _check_limit(MAX_INCLUDES, self._includes, "includes", at)
        try:
            self._count(path, at)
            data = path.read_bytes()
        except OSError as error:
            raise ModelError(f"{at.origin}: cannot read {path.name}: {error.strerror}") from error
        self._lines += max(data.count(b"\n"), data.count(b"\r"))
        _check_limit(MAX_LINES, self._lines, "lines", at)
        self._open.append(path)
        self._folder = path.parent
        for number, text in statements(decode_text(data)):
            self._take(Command(text, path, number))
        self._open.pop()

    def _count(self, path: Path, at: Command) -> None:
        self._files[path] = None
        self._bytes += path.stat().st_size
        _check_limit(MAX_BYTES, self._bytes, "bytes", at)

    def _take(self, at: Command) -> None:
        if "\0" in at.text:
            raise ModelError(f"{at.origin}: this is not a text file")
        first = next(parameters(at.text), None)
        if first is None:
            return
        if first.name:  # Class.name.property=value
            if first.name.count(".") > 1:
                self._element = first.name
            self._edit("", at.text, at)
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
        elif verb in ("new", "edit", "batchedit", "select") and (element := next(parameters(rest), None)):
            self._element = self._expand(element.value)
            self._edit(verb + rest[: element.end], rest[element.end :], at)
        elif verb in ("more", "m", "~"):
            self._edit(verb, rest, at)
        elif verb in VERBS.dropped:
            self._keep_coordinates(verb, rest)
        else:
            self._element = ""
            self._emit(verb + self._rewrite_file_access(rest, at), at)

    def _keep_coordinates(self, verb: str, text: str) -> None:
        """Only the map needs them, so a file that cannot be found is no problem of the model's."""
        if verb == "setbusxy":
            given = {p.name[:1] or key: self._expand(p.value) for key, p in zip("bxy", parameters(text), strict=False)}
            self._coordinates.append(tuple(given.get(key, "") for key in "bxy"))
        elif verb in ("buscoords", "latlongcoords"):
            name, path = self._expand(_argument(text)), None
            with suppress(OSError, RuntimeError):
                path = found if (found := self._locate(name)) and found.is_file() else None
            self._coordinates.append(CoordinateFile(name, path, latitude_first=verb == "latlongcoords"))

    def _edit(self, head: str, properties: str, at: Command) -> None:
        if self._with_shapes or not shapes.is_shape(self._element):
            self._emit(head + self._rewrite_file_access(properties, at), at)
            return
        if shapes.may_set_powers(properties):
            raise _ShapesMatterError
        self._note_missing_shapes(properties, at)
        if head.startswith("new"):
            self._emit(f"{head} {shapes.flat_properties(self._element)}", at)

    def _note_missing_shapes(self, properties: str, at: Command) -> None:
        for parameter in parameters(properties):
            inner = next(parameters(parameter.value), parameter) if "=" in parameter.value else parameter
            names_file = _abbreviates(inner.name.rpartition(".")[2], _FILES, 3)
            with suppress(OSError, RuntimeError):
                if names_file and not self._locate(self._expand(inner.value)):
                    self._note("shape", at, f'"{inner.value}" is missing, but only serves a shape that is not played')

    def _emit(self, text: str, at: Command) -> None:
        for parameter in parameters(text) if _MAY_COUNT_MANY.search(text) else ():
            if (name := parameter.name.rpartition(".")[2]) in _COUNTS_OF_CONDUCTORS:
                with suppress(ValueError):  # The engine says what is wrong with any other value.
                    _check_limit(MAX_CONDUCTORS, float(parameter.value), f"{name} in one element", at)
        self._commands.append(Command(text, at.file, at.line))

    def _expand(self, value: str) -> str:
        """Fill in a leading `@variable`, which ends at the first dot."""
        name, dot, tail = value.partition(".")
        return self._variables.get(name.lower(), name) + dot + tail

    def _locate(self, name: str) -> Path | None:
        found = self._finder.find(self._folder, name) or self._finder.find_moved(self._folder, name)
        return found or self._finder.find_moved(self._path.parent, name)

    def _note_if_moved(self, name: str, path: Path, at: Command) -> None:
        if not self._finder.find(self._folder, name):
            self._note("moved", at, f'"{name}" is not on this computer; {path} is used in its place')

    def _find(self, name: str, at: Command, suffix: str = "") -> Path | None:
        name = self._expand(name)
        try:
            for candidate in (name, name + suffix):
                path = self._locate(candidate)
                if path and path.is_file():
                    self._note_if_moved(candidate, path, at)
                    return path
            cause = f"no such file from {self._folder}"
        except (OSError, RuntimeError) as error:  # RuntimeError: a loop of symbolic links
            cause = str(error)
        self._problems[f'{at.origin}: cannot find "{name}": {cause}'] = None
        return None

    def _follow(self, verb: str, name: str, at: Command) -> None:
        if path := self._find(name, at, ".dss"):
            folder = self._folder
            self._include(path, at)
            self._folder = path.parent if verb == "compile" else folder

    def _change_folder(self, name: str, at: Command) -> None:
        """A folder that is not here is passed over: it is the author's own, often only for output."""
        name = self._expand(name)
        try:
            folder = self._locate(name)
        except (OSError, RuntimeError) as error:
            raise ModelError(f'{at.origin}: cannot enter "{name}": {error}') from error
        if folder and folder.is_dir():
            self._note_if_moved(name, folder, at)
            self._folder = folder
        else:
            self._note("folder", at, f'there is no folder "{name}"; files are looked up in {self._folder}')

    def _set_options(self, verb: str, text: str, at: Command) -> None:
        kept = []
        for option, parameter in options(text):
            value, written = self._expand(parameter.value), text[parameter.start : parameter.end]
            if option == "datapath":
                self._change_folder(value, at)
            elif option == "mode":
                kept.append("mode=snap")  # setting any mode also resets the controls
                if not value.lower().startswith("s"):
                    self._note(option, at, f"mode={value} is solved as one snapshot, without the model's shapes")
            elif option == "loadmodel" and value.lower().startswith("a"):
                self._note(option, at, f"loadmodel={value} is left out: each load keeps its own model")
            elif option not in OPTIONS.dropped:
                kept.append(self._rewrite_file_access(written if parameter.name else f"{option}={written}", at))
                if option in ("type", "element", "class", "object"):
                    self._element = ""
        if kept or verb == "solve":
            self._emit(" ".join([verb, *kept]), at)

    def _rewrite_file_access(self, text: str, at: Command) -> str:
        """Rewrite the properties that would reach outside the engine."""
        if not _MAY_TOUCH_FILES.search(text):
            return text
        pieces, position, found = [], 0, list(parameters(text))
        header_declared = any(_abbreviates(p.name, ("header",), 1) and p.value.lower()[:1] in "yt" for p in found)
        for parameter in found:
            if (value := self._rewritten_value(parameter, header_declared, at)) is not None:
                name = f"{parameter.name}=" if parameter.name else ""
                pieces += [text[position : parameter.start], name, value]
                position = parameter.end
        return "".join([*pieces, text[position:]])

    def _rewritten_value(self, parameter: Parameter, header_declared: bool, at: Command) -> str | None:
        name, value = parameter.name.rpartition(".")[2], self._expand(parameter.value)
        if _abbreviates(name, _FILES, 3):
            return self._register_data_file(value, _abbreviates(name, _BINARY_FILES, 3), header_declared, at)
        if _abbreviates(name, ("debugtrace", "memorymapping"), 3):  # a mapping would outlive our copy of the file
            return "no"
        if _abbreviates(name, _LIBRARIES, 5) and value.lower() not in ("", "none"):
            self._problems[f'{at.origin}: {name} would run the library "{value}"; remove it'] = None
        elif "=" in value and (array := self._rewrite_file_access(value, at)) != value:  # mult=(file=a.csv, column=2)
            return f"({array})"
        return None

    def _register_data_file(self, name: str, binary: bool, header_declared: bool, at: Command) -> str | None:
        path = self._find(name, at)
        if path is None:
            return None
        key = (path, binary, header_declared)
        if key not in self._data_files:
            self._count(path, at)
            try:
                skip_header = not (binary or header_declared) and starts_with_header(path)
            except OSError as error:
                raise ModelError(f"{at.origin}: cannot read {path.name}: {error.strerror}") from error
            if skip_header:
                self._note("header", at, f"the first row of {path.name} has no number and is taken as a header")
            self._data_files[key] = DataFile(f"data{len(self._data_files)}.dat", path, binary, skip_header)
        return self._data_files[key].name


def _argument(text: str) -> str:
    return next((parameter.value for parameter in parameters(text)), "")


def _check_limit(limit: int, count: float, what: str, at: Command) -> None:
    if count > limit:
        raise ModelError(f"{at.origin}: the model has more than {limit:,} {what}")
