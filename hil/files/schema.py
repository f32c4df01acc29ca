"""The base of every table in a plan or rig file, and faults told in the file's own terms."""

import operator
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, time
from functools import reduce
from itertools import islice
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import ErrorDetails

from hil.errors import closest, shortened, suggest
from hil.files.hints import assignment, key_hint, key_meant, keys_meant, plain_key, value_hint

Key = tuple[str | int, ...]

MAX_FAULTS = 50
_AT_THE_TOP = "at the top of the file, above the first [table]"
# What someone means who gives a table as one word, as in `feeder = "ieee123"`.
_MAIN_KEYS = {"feeder": "model", "load_profile": "file", "profile": "file"}


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong at one key."""

    key: Key
    cause: str

    def under(self, *parents: str | int) -> "Fault":
        return Fault((*parents, *self.key), self.cause)

    @property
    def place(self) -> str:
        steps = (f"[{part}]" if isinstance(part, int) else f".{shortened(part)}" for part in self.key)
        return "".join(steps).removeprefix(".")

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.key else self.cause


@dataclass(frozen=True)
class _UnknownKey:
    """Takes the place of an unknown key's value, to carry what a hint needs into pydantic's error."""

    value: object
    known: Collection[str]


def _number_as_name(value: object) -> object:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return getattr(value, "text", str(value))
    return value


def _one_as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


# People write `bus = 49` and `nodes = "49"`, and mean no harm.
_NAME: dict[str, Any] = {"type": ["string", "number"], "minLength": 1}
_NAMES: dict[str, Any] = {"type": ["array", "string", "number"], "items": _NAME, "minLength": 1}
Name = Annotated[str, Field(min_length=1), BeforeValidator(_number_as_name), WithJsonSchema(_NAME)]
Names = Annotated[list[Name], BeforeValidator(_one_as_list), WithJsonSchema(_NAMES)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]


def fold(word: str) -> str:
    """Reduce a typed choice to what counts in it, so that "Volt_Var" is "volt-var"."""
    return re.sub(r"[\s_-]+", "-", unicodedata.normalize("NFKC", word).strip().casefold())


def _as_annotated(value: object, annotation: object) -> object:
    """Take a choice in any spelling, and 1.0 where a whole number is wanted."""
    if get_origin(annotation) is Literal and isinstance(value, str | float):
        typed = fold(value) if isinstance(value, str) else f"{value:g}"
        return next((choice for choice in get_args(annotation) if fold(str(choice)) == typed), value)
    # Past 2**53, a float may not be the number that was typed.
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 and _is_whole(annotation):
        return int(value)
    return value


def _is_whole(annotation: object) -> bool:
    return annotation is int or any(map(_is_whole, get_args(annotation)))


class Table(BaseModel):
    """A TOML table: immutable, strict about types, and with no unknown key."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        fields, tidied = cls.model_fields, {}
        for key, value in data.items():
            if key in fields:
                tidied[key] = _as_annotated(value, fields[key].annotation)
            elif cls.model_config.get("extra") != "allow":
                tidied[key] = _UnknownKey(value, fields)
            elif plain_key(key) in fields:
                raise ValueError(f"has {key!r}{key_hint(key, value, fields)}")
            else:
                tidied[key] = value
        return tidied


def one_of(tables: Iterable[type[Table]], key: str = "kind", other: type[Table] | None = None) -> Any:
    """Return the type of a table that is one of `tables`, as its `key` says.

    A value with a colon in it, such as "module:Class", picks `other`.
    """
    by_kind = {get_args(table.model_fields[key].annotation)[0]: table for table in tables}
    defaults = [kind for kind, table in by_kind.items() if not table.model_fields[key].is_required()]
    by_folded = {fold(kind): kind for kind in by_kind}
    if other:
        by_kind["module:Class"] = other

    def tag_of(data: object) -> str | None:
        kind = data.get(key, *defaults) if isinstance(data, dict) else getattr(data, key, None)
        # With its kind misspelt as a key, a table would be taken for the default kind and all its keys refused.
        if not isinstance(kind, str) or (isinstance(data, dict) and key not in data and _misspelling(key, data)):
            return None
        return _tag("module:Class" if ":" in kind else by_folded.get(fold(kind), kind))

    union = reduce(operator.or_, (Annotated[table, Tag(_tag(kind))] for kind, table in by_kind.items()))
    context: dict[str, Any] = {"key": key, "kinds": " ".join(by_kind)}
    return Annotated[
        union,
        Discriminator(tag_of, custom_error_type="kind", custom_error_message="", custom_error_context=context),
    ]


def _tag(kind: str) -> str:
    # Pydantic puts the tag among the keys of an error's location; the mark lets us take it out again.
    return f"\0{kind}"


def _misspelling(key: str, table: Mapping[str, Any]) -> str | None:
    return next((typed for typed in islice(table, MAX_FAULTS) if closest(typed, [key], likeness=0.75)), None)


def repeated_tables(file: type[Table]) -> list[str]:
    """Return the tables that are written with double brackets."""
    return [key for key, field in file.model_fields.items() if get_origin(field.annotation) is list]


def faults_in(error: ValidationError, homes: Mapping[str, str] | None = None) -> Iterator[Fault]:
    """Yield the first `MAX_FAULTS` faults. A key that is misspelt or misplaced is not also called missing.

    Args:
        error: What pydantic found.
        homes: For a key that may have strayed, the header that it belongs under; see `homes_in`.
    """
    found = [(_key_of(details), details) for details in error.errors(include_url=False)[:MAX_FAULTS]]
    strays = {key: _stray(key, details["input"], homes or {}) for key, details in found if _is_unknown(details)}
    explained = {meant for _, keys in strays.values() for meant in keys}
    for key, details in found:
        if key in strays:
            yield Fault(key, f"unknown key{strays[key][0]}")
        elif details["type"] != "missing" or key not in explained:
            yield _explain(details, key).under(*key)
    if error.error_count() > MAX_FAULTS:
        yield Fault((), f"has more faults than these {MAX_FAULTS}")


def homes_in(file: type[Table]) -> dict[str, str]:
    """Return the header that each key of a file's top level and plain tables belongs under; "" is the top."""
    homes: dict[str, str] = {}
    for name, field in file.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Table):
            homes |= dict.fromkeys(field.annotation.model_fields, name)
    return homes | dict.fromkeys(file.model_fields, "")


def _key_of(details: ErrorDetails) -> Key:
    return tuple(part for part in details["loc"] if not str(part).startswith("\0"))


def _is_unknown(details: ErrorDetails) -> bool:
    return isinstance(details["input"], _UnknownKey)


def _stray(key: Key, given: _UnknownKey, homes: Mapping[str, str]) -> tuple[str, list[Key]]:
    """Return a hint for an unknown key, and the keys that it may have been meant for."""
    parents, typed, value = key[:-1], str(key[-1]), given.value
    is_list = isinstance(value, list) and bool(value) and isinstance(value[0], dict)
    meant = keys_meant(typed, given.known)
    if key_meant(typed, ["duration_s"]) and "until_s" in given.known:
        return f" here; write until_s for when this ends, or the run's duration_s {_AT_THE_TOP}", [("duration_s",)]
    if typed in homes and not key_meant(typed, given.known) and not is_list and not isinstance(value, dict):
        home = homes[typed]
        place = f"under [{home}]" if home else _AT_THE_TOP
        return f" here; write {assignment(typed, value)} {place}", [(home, typed) if home else (typed,), (home,)]
    hint = key_hint(typed, value, given.known)
    if is_list and meant and not parents:
        hint = f"; did you mean {meant[0]!r}? Then write [[{meant[0]}]]"
    return hint, [(*parents, each) for each in meant[:1]]


def _explain(details: ErrorDetails, key: Key) -> Fault:
    given = details["input"]
    header = ".".join(part for part in key if isinstance(part, str))
    match details["type"]:
        case "extra_forbidden":
            return Fault((), "unknown key")
        case "missing":
            return Fault((), "is missing")
        case "value_error":
            return Fault((), str(details["ctx"]["error"]))
        case "kind" if isinstance(given, dict):
            return _kind_fault(given, details["ctx"]["key"], details["ctx"]["kinds"].split())
        case "kind" | "model_type" | "dict_type":
            return Fault((), _not_a_table(header, given, details.get("ctx", {})))
        case "list_type" if isinstance(given, dict):
            return Fault((), f"should be a list of tables; write [[{header}]], with double brackets")
        case "too_long":
            return Fault((), f"has {len(given):,} items, past the limit of {details['ctx']['max_length']:,}")
        case "less_than_equal" if details["ctx"]["le"] == 1 and given <= 100:
            hint = f"; for {given:g} %, write {key[-1]} = {given / 100:g}"
        case "literal_error" if given is False and "'off'" in details["ctx"]["expected"]:
            hint = f'; write {key[-1]} = "off"'
        case "literal_error" if isinstance(given, str):
            hint = suggest(given, re.findall(r"'([^']+)'", details["ctx"]["expected"]))
        case fault:
            hint = value_hint(header.rpartition(".")[2], given, fault)
    return Fault((), f"{details['msg'].removeprefix('Input ')}, not {_shown(given)}{hint}")


def _kind_fault(table: dict[str, Any], key: str, kinds: list[str]) -> Fault:
    if key not in table and (typed := _misspelling(key, table)):
        return Fault((typed,), f"unknown key{key_hint(typed, table[typed], [key])}")
    if key not in table and (
        named := [typed for typed, value in table.items() if fold(str(value)) in map(fold, kinds)]
    ):
        return Fault((key,), f"is missing; write {assignment(key, table[named[0]])}")
    found = f"is {_shown(table[key])}" if key in table else "is missing"
    return Fault((key,), f"{found}, and should be one of {', '.join(kinds)}{suggest(str(table.get(key, '')), kinds)}")


def _not_a_table(header: str, given: object, context: Mapping[str, Any]) -> str:
    if isinstance(given, list) and given and isinstance(given[0], dict):
        return f"should be one table; write [{header}], with single brackets, once"
    name = header.rpartition(".")[2]
    key = context.get("key") or _MAIN_KEYS.get(name)
    hint = f"; write {name} = {{ {assignment(key, given)} }}" if key and isinstance(given, str) else ""
    is_item = name in ("event", "check")
    return f"should be a table, not {_shown(given)}{'' if is_item else hint}"


def _shown(value: object) -> str:
    return shortened(str(value) if isinstance(value, date | time) else repr(value))
