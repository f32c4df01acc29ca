"""A strict reader of `.tse` files. It checks their grammar and the names in their wiring, and runs nothing.

The vendor publishes no grammar, so this one is what public models show. What it does not know is an error.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from hil.common.errors import InputError, shortened, suggest
from hil.common.toml.reading import read_bytes

MAX_BYTES = 16 * 2**20
MAX_NESTING = 50

_SPACE = re.compile(r"(?:\s+|//[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_QUOTED = re.compile(r'"((?:[^"\\]++|\\.)*+)"', re.DOTALL)
_WORD = re.compile(r"\w[\w.+-]*")
_REST_OF_LINE = re.compile(r"[ \t]*+([^\n]+)")
_MORE_QUOTED = re.compile(r'[ \t]*+,\s*+(?=")')
_UNQUOTED_VALUE = re.compile(r"[\w .,;:#+\t-]+|<.*>")
_END_OF_CODE = re.compile(r"\bENDCODE\b")
_END_OF_COMMENT = re.compile(r"ENDCOMMENT\b")
_FLAGS = ("no_evaluate", "nonvisible", "disabled")


@dataclass(frozen=True)
class Property:
    text: str
    line: int


@dataclass(frozen=True)
class Connection:
    """A wire. Each end is a component with its terminal, or a junction, port or tag with an empty one."""

    ends: tuple[tuple[str, str], tuple[str, str]]
    line: int


@dataclass(frozen=True)
class Component:
    """A library component or a subsystem. Junctions, ports and tags are listed as components of those types."""

    type: str
    name: str
    line: int
    properties: dict[str, Property] = field(default_factory=dict)
    components: dict[str, "Component"] = field(default_factory=dict)
    connections: list[Connection] = field(default_factory=list)
    commented_out: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Schematic:
    """`defaults` has, for each type, the properties that hold where a component does not set them."""

    name: str
    configuration: dict[str, Property]
    root: Component
    defaults: dict[str, dict[str, Property]]


def read_schematic(path: Path) -> Schematic:
    data = read_bytes(path, MAX_BYTES)
    try:
        return parse_schematic(data.decode("utf-8-sig"), str(path))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: is not UTF-8 text; a .tse file is needed, not a compiled one") from None


def parse_schematic(text: str, file: str) -> Schematic:
    """Raises `InputError` with the file, the line and the cause of the first error."""
    scanner = _Scanner(text.replace("\r\n", "\n"), file)
    scanner.expect("version", "=", "4.2", "model")
    name = scanner.name()
    scanner.expect("{", "configuration")
    configuration = _properties(scanner)
    scanner.expect("component")
    root = _component(scanner)
    if root.type != "Subsystem":
        raise scanner.error("the outermost component should be a Subsystem", root.line)
    if scanner.take("logically_deleted"):
        root.commented_out.extend(scanner.name() for _ in scanner.block())
    scanner.expect("default")
    defaults: dict[str, dict[str, Property]] = {}
    for _ in scanner.block():
        if (kind := scanner.name()) in defaults:
            raise scanner.error(f"the defaults of {shortened(kind)!r} are given twice")
        defaults[kind] = _properties(scanner)
    while scanner.take("CODE"):
        scanner.skip_code()
    scanner.expect("}")
    if not scanner.at_end():
        raise scanner.unexpected("the end of the file")
    return Schematic(name, configuration, root, defaults)


class _Scanner:
    """A place in the text, which is always at the start of a token."""

    def __init__(self, text: str, file: str) -> None:
        self._text, self._file = text, file
        self._at = self._depth = 0
        self.line = 1
        self._move_to(0)

    def at_end(self) -> bool:
        return self._at == len(self._text)

    def at(self, token: str) -> bool:
        word = _WORD.match(self._text, self._at)
        return word[0] == token if word else self._text.startswith(token, self._at)

    def take(self, token: str) -> bool:
        if found := self.at(token):
            self._move_to(self._at + len(token))
        return found

    def expect(self, *tokens: str) -> None:
        for token in tokens:
            if not self.take(token):
                raise self.unexpected(repr(token))

    def name(self) -> str:
        if self.at('"'):
            text, end = self._quoted(self._at)
        elif word := _WORD.match(self._text, self._at):
            text, end = word[0], word.end()
        else:
            raise self.unexpected("a name")
        self._move_to(end)
        return text

    def value(self, key: str, *, quoted: bool) -> Property:
        """Read from the equals sign on. Of a list of quoted choices, the result has one to a line."""
        if not self.at("="):
            raise self.unexpected(f"'=' after {shortened(key)!r}")
        line, rest = self.line, _REST_OF_LINE.match(self._text, self._at + 1)
        if rest and rest[1].startswith('"'):
            text, end = self._quoted(rest.start(1))
            texts = [text]
            while not quoted and (comma := _MORE_QUOTED.match(self._text, end)):
                text, end = self._quoted(comma.end())
                texts.append(text)
        elif rest and not quoted and _UNQUOTED_VALUE.fullmatch(rest[1].rstrip()):
            texts, end = [rest[1].rstrip()], rest.end()
        else:
            raise self.error(f"{shortened(key)!r} needs a value{' in quotes' if quoted else ''}")
        self._move_to(end)
        return Property("\n".join(texts), line)

    def block(self, opening: str = "{", closing: str = "}") -> Iterator[None]:
        """Yield before each statement between the brackets."""
        line = self.line
        self.expect(opening)
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.error(f"blocks are nested more than {MAX_NESTING} deep")
        while not self.take(closing):
            if self.at_end():
                raise self.error(f"this {opening!r} is never closed", line)
            yield
        self._depth -= 1

    def skip_code(self) -> None:
        self._skip_past(_END_OF_CODE, "this CODE has no ENDCODE")

    def skip_comment(self) -> None:
        if not self.at("START"):
            raise self.unexpected("'START'")
        self._skip_past(_END_OF_COMMENT, "this comment has no ENDCOMMENT")

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self._file}, line {line or self.line}: {cause}")

    def unexpected(self, wanted: str) -> InputError:
        found = shortened(self._text[self._at : self._at + 80].partition("\n")[0], 40)
        return self.error(f"expected {wanted}, but found {repr(found) if found else 'the end of the file'}")

    def _quoted(self, start: int) -> tuple[str, int]:
        if not (match := _QUOTED.match(self._text, start)):
            raise self.error("this quote is never closed")
        return re.sub(r"""\\(["'])""", r"\1", match[1]), match.end()

    def _skip_past(self, end: re.Pattern[str], otherwise: str) -> None:
        if not (match := end.search(self._text, self._at)):
            raise self.error(otherwise)
        self._move_to(match.end())

    def _move_to(self, position: int) -> None:
        if space := _SPACE.match(self._text, position):
            position = space.end()
        self.line += self._text.count("\n", self._at, position)
        self._at = position


def _add_property(scanner: _Scanner, properties: dict[str, Property], key: str, *, quoted: bool = False) -> None:
    value = scanner.value(key, quoted=quoted)
    # The Control Center itself writes some keys twice, but with one value.
    if properties.setdefault(key, value).text != value.text:
        raise scanner.error(f"{shortened(key)!r} is set twice, to different values", value.line)


def _properties(scanner: _Scanner, opening: str = "{", closing: str = "}") -> dict[str, Property]:
    properties: dict[str, Property] = {}
    for _ in scanner.block(opening, closing):
        if (key := scanner.name()) == "sp_type" and scanner.at("{"):  # A port's rule for the type of its signal.
            _properties(scanner)
        else:
            _add_property(scanner, properties, key)
    return properties


def _layout(scanner: _Scanner, *, required: bool = True) -> None:
    line = scanner.line
    if (required or scanner.at("[")) and "position" not in _properties(scanner, "[", "]") and required:
        raise scanner.error("this layout has no position", line)


def _skip_mask(scanner: _Scanner) -> None:
    """Check a subsystem's dialog, which has no bearing on its wiring."""
    for _ in scanner.block():
        key = scanner.name()
        if key == "CODE":
            scanner.skip_code()
        elif scanner.at("{"):
            _skip_mask(scanner)
        elif key not in _FLAGS or scanner.at("="):
            scanner.value(key, quoted=False)


def _component(scanner: _Scanner) -> Component:
    line = scanner.line
    component = Component(scanner.name(), scanner.name(), line)
    wires: list[tuple[str, str, int]] = []
    for _ in scanner.block():
        line, word = scanner.line, scanner.name()
        if scanner.at("="):
            _add_property(scanner, component.properties, word, quoted=component.type != "Subsystem")
        elif word == "connect":
            wires.append((scanner.name(), scanner.name(), line))
            scanner.expect("as")
            scanner.name()
            _layout(scanner, required=False)
        elif word == "logically_deleted":
            component.commented_out.extend(scanner.name() for _ in scanner.block())
        elif word == "CODE":
            scanner.skip_code()
        elif (inner := _inner(scanner, word, line)) and component.components.setdefault(inner.name, inner) is not inner:
            raise scanner.error(f"the name {shortened(inner.name)!r} is used twice", line)
    for first, second, line in wires:
        ends = (_end(scanner, component, first, line), _end(scanner, component, second, line))
        component.connections.append(Connection(ends, line))
    return component


def _inner(scanner: _Scanner, word: str, line: int) -> Component | None:
    """Read what follows the word inside a component, and return it if a wire may end on it."""
    inner = None
    match word:
        case "component":
            inner = _component(scanner)
        case "port" | "tag":
            inner = Component(word, scanner.name(), line, _properties(scanner))
        case "junction":
            name = scanner.name()
            if (kind := scanner.name()) not in ("pe", "sp"):
                raise scanner.error(f"a junction is 'pe' or 'sp', not {shortened(kind)!r}", line)
            inner = Component(word, name, line, {"kind": Property(kind, line)})
        case "comment":
            scanner.name()
            scanner.skip_comment()
        case "scheme_area":
            scanner.name()
            _properties(scanner)
        case "mask":
            _skip_mask(scanner)
            return None
        case _:
            raise scanner.error(f"{shortened(word)!r} begins no known statement, and no '=' follows it", line)
    _layout(scanner)
    return inner


def _end(scanner: _Scanner, subsystem: Component, text: str, line: int) -> tuple[str, str]:
    if text in subsystem.components and subsystem.components[text].type in ("junction", "port", "tag"):
        return text, ""
    name, dot, terminal = text.rpartition(".")
    if not (dot and terminal and name in subsystem.components):
        hint = suggest(name or text, subsystem.components)
        raise scanner.error(f"{shortened(text)!r} is no junction, and no terminal of a component here{hint}", line)
    return name, terminal
