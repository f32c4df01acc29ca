"""The components of a `.tse` file that the emulator can run: their properties and their terminals."""

import ast
import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

from hil.common.errors import InputError, shortened
from hil.rigs.typhoon.model.reading import Component, Property

C_FUNCTION, SCADA_INPUT, PROBE = "core/C function", "core/SCADA Input", "core/Probe"
BUS_JOIN, BUS_SPLIT, TERMINATION, UNIT_DELAY = "core/Bus Join", "core/Bus Split", "core/Termination", "core/Unit Delay"
SOURCE, GROUND, MEASUREMENT = "core/Voltage Source", "core/Ground", "core/Voltage Measurement"
SEND, RECEIVE, SETUPS = "core/ETH VE Send", "core/ETH VE Receive", ("eth_ve_setup", "core/ETH VE Setup")

_MOST_WIDTH = 100_000
_DECLARATION = re.compile(r"(real|int|uint|inherit)\s+([A-Za-z_]\w*)\s*(?:\[\s*(\d{1,9})\s*\])?", re.ASCII)
_FIELD_SIZES = {"real": ("f", "48"), "int": ("i", "1248"), "uint": ("u", "1248")}
_BYTE_ORDERS = {"little_endian": "<", "big_endian": ">"}


@dataclass(frozen=True)
class Variable:
    """A terminal or a global variable of a C function. A width of `None` is inherited, or for a global, a scalar."""

    type: str
    name: str
    width: int | None
    feedthrough: bool = True


@dataclass(frozen=True)
class Field:
    """A field of an Ethernet Variable Exchange datagram. `code` is NumPy's, as in "<f4"."""

    name: str
    code: str
    width: int | None


@dataclass(frozen=True)
class Terminals:
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    nodes: tuple[str, ...] = ()


class Block:
    """A component, with the file's defaults for what it does not set."""

    def __init__(self, component: Component, defaults: Mapping[str, Property], file: str) -> None:
        self.type, self.name, self._line, self._file = component.type, component.name, component.line, file
        self.properties = {**defaults, **component.properties}

    def error(self, cause: str, key: str = "") -> InputError:
        line = self.properties[key].line if key in self.properties else self._line
        return InputError(f"{self._file}, line {line}: {shortened(self.name)}: {key and f'{key}: '}{cause}")

    def text(self, key: str, otherwise: str | None = None) -> str:
        if key in self.properties:
            return self.properties[key].text.strip()
        if otherwise is None:
            raise self.error("is set neither on the component nor under default", key)
        return otherwise

    def number(self, key: str) -> float:
        try:
            if math.isfinite(value := float(self.text(key))):
                return value
        except ValueError:
            pass
        raise self.error(f"should be a plain number, not {shortened(self.text(key))!r}; no Python is run", key)

    def terminals(self) -> Terminals:
        if self.type == C_FUNCTION:
            inputs, outputs = (tuple(each.name for each in self.c_terminals(side)) for side in ("input", "output"))
            return Terminals(inputs, outputs)
        if self.type in (SEND, RECEIVE):
            names = tuple(field.name for field in self.fields())
            return Terminals(inputs=names) if self.type == SEND else Terminals(outputs=names)
        if self.type == BUS_JOIN:
            return Terminals(_numbered("in", self._count(self.text("inputs"), "inputs")), ("out",))
        if self.type == BUS_SPLIT:
            return Terminals(("in",), _numbered("out", len(self.split_widths())))
        fixed = dict.fromkeys(SETUPS, Terminals()) | {
            SCADA_INPUT: Terminals(outputs=("out",)),
            PROBE: Terminals(("in",)),
            TERMINATION: Terminals(("in",)),
            UNIT_DELAY: Terminals(("in",), ("out",)),
            SOURCE: Terminals(nodes=("p_node", "n_node")),
            MEASUREMENT: Terminals((), ("out",) * (self.text("sig_output", "") == "True"), ("p_node", "n_node")),
            GROUND: Terminals(nodes=("node",)),
        }
        if self.type not in fixed:
            raise self.error(f"the emulator cannot run a {shortened(self.type)!r}, only the blocks that hil kit writes")
        return fixed[self.type]

    def split_widths(self) -> list[int]:
        if (text := self.text("outputs")).startswith("[") and text.endswith("]"):
            return [self._count(each, "outputs") for each in text[1:-1].split(",")]
        return [1] * self._count(text, "outputs")

    def declared(self, key: str) -> list[Variable]:
        variables = []
        for text in self._listed(key):
            if not (match := _DECLARATION.fullmatch(text)):
                raise self.error(f"{shortened(text)!r} should be real, int or uint, and a name", key)
            variables.append(Variable(match[1], match[2], self._count(match[3], key) if match[3] else None))
        return variables

    def c_terminals(self, side: str) -> list[Variable]:
        """Return a C function's terminals on the side "input" or "output"."""
        key = f"{side}_terminals"
        declared = self.declared(key)
        widths, feedthroughs = self._listed(f"{key}_dimensions"), self._listed(f"{key}_feedthrough")
        for suffix, listed in (("dimensions", widths), ("feedthrough", feedthroughs)):
            if len(listed) != len(declared):
                raise self.error(f"lists {len(listed)} for {len(declared)} terminals", f"{key}_{suffix}")
        return [
            Variable(each.type, each.name, self._width(width, f"{key}_dimensions"), feedthrough != "False")
            for each, width, feedthrough in zip(declared, widths, feedthroughs, strict=True)
        ]

    def fields(self) -> list[Field]:
        if self.text("protocol") != "UDP":
            raise self.error("the emulator serves only UDP", "protocol")
        try:
            with warnings.catch_warnings(action="ignore"):  # Python would remark on a stray backslash.
                fields = [self._field(each) for each in ast.literal_eval(self.text("configuration"))]
        except (ValueError, SyntaxError, TypeError, LookupError, RecursionError, MemoryError):
            keys = "signal_name, signal_type, data_type, length, endianess and dimension"
            raise self.error(f"should list a dictionary for each field, with a valid {keys}", "configuration") from None
        if not 0 < len({field.name for field in fields}) == len(fields):
            raise self.error("needs one field or more, each with a name of its own", "configuration")
        return fields

    def _field(self, keys: Mapping[str, str]) -> Field:
        name, (letter, sizes), size = str(keys["signal_name"]), _FIELD_SIZES[keys["data_type"]], str(keys["length"])
        if keys["signal_type"] != "variable" or size not in list(sizes):
            raise ValueError(name)
        code = _BYTE_ORDERS[keys["endianess"]] + letter + size
        return Field(name, code, self._width(str(keys["dimension"]), "configuration"))

    def _listed(self, key: str) -> list[str]:
        return [each.strip() for each in self.text(key, "").split(";") if each.strip()]

    def _width(self, text: str, key: str) -> int | None:
        return None if text == "inherit" else self._count(text, key)

    def _count(self, text: str, key: str) -> int:
        if not (re.fullmatch(r"\s*[0-9]{1,9}\s*", text) and 0 < int(text) <= _MOST_WIDTH):
            raise self.error(f"{shortened(text)!r} should be a whole number from 1 to {_MOST_WIDTH}", key)
        return int(text)


def _numbered(stem: str, count: int) -> tuple[str, ...]:
    return (stem, *(f"{stem}{at}" for at in range(1, count)))
