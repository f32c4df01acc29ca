"""The base of every table in a plan or rig file, and the types of its keys."""

import operator
import re
import types
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
    model_validator,
)

from hil.common.errors import closest, shortened
from hil.common.toml.hints import key_hint, plain_key

Key = tuple[str | int, ...]

MAX_PROBLEMS = 50


@dataclass(frozen=True)
class Problem:
    """One thing that is wrong at one key."""

    key: Key
    cause: str

    def under(self, *parents: str | int) -> "Problem":
        return Problem((*parents, *self.key), self.cause)

    @property
    def place(self) -> str:
        steps = (f"[{part}]" if isinstance(part, int) else f".{shortened(part)}" for part in self.key)
        return "".join(steps).removeprefix(".")

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.key else self.cause


@dataclass(frozen=True)
class UnknownKey:
    """Takes the place of an unknown key's value, to carry what a hint needs into pydantic's error."""

    value: object
    known: Collection[str]


def _number_as_name(value: object) -> object:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return getattr(value, "text", str(value))
    return value


# People write `bus = 49` and `nodes = "49"`, and mean no harm.
_NAME: dict[str, Any] = {"type": ["string", "number"], "minLength": 1}
_NAMES: dict[str, Any] = {"type": ["array", "string", "number"], "items": _NAME, "minLength": 1}
Name = Annotated[str, Field(min_length=1), BeforeValidator(_number_as_name), WithJsonSchema(_NAME)]
_ONE_AS_LIST = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Names = Annotated[list[Name], _ONE_AS_LIST, WithJsonSchema(_NAMES)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]


def normalise_choice(word: str) -> str:
    """Reduce a typed choice to what counts in it, so that "Volt_Var" is "volt-var"."""
    return re.sub(r"[\s_-]+", "-", unicodedata.normalize("NFKC", word).strip().casefold())


def _as_annotated(value: object, annotation: object) -> object:
    """Take a choice in any spelling, and 1.0 where a whole number is wanted."""
    if isinstance(value, str | float) and (choices := _choices(annotation)):
        typed = normalise_choice(value) if isinstance(value, str) else f"{value:g}"
        return next((choice for choice in choices if normalise_choice(str(choice)) == typed), value)
    # Past 2**53, a float may not be the number that was typed.
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 and _is_whole(annotation):
        return int(value)
    return value


def _choices(annotation: object) -> tuple[object, ...]:
    """Return the values that a key may have, if it is a choice. The key may be optional."""
    match get_args(annotation):
        case (choice, types.NoneType) if get_origin(choice) is Literal:
            return get_args(choice)
        case values:
            return values if get_origin(annotation) is Literal else ()


def _is_whole(annotation: object) -> bool:
    return annotation is int or any(map(_is_whole, get_args(annotation)))


class Table(BaseModel):
    """A TOML table: immutable, strict about types, and with no unknown key."""

    # A validator is built on first use: a command needs only a few, and most child processes need none.
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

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
                tidied[key] = UnknownKey(value, fields)
            elif plain_key(key) in fields:
                raise ValueError(f"has {key!r}{key_hint(key, value, fields)}")
            else:
                tidied[key] = value
        return tidied


class _ByKind(Discriminator):
    """Python hashes each type that it puts in a union, and cannot hash the error's context."""

    __hash__ = object.__hash__


def one_of(tables: Iterable[type[Table]], key: str = "kind", other: type[Table] | None = None) -> Any:
    """Return the type of a table that is one of `tables`, as its `key` says.

    A value with a colon in it, such as "module:Class", picks `other`.
    """
    by_kind = {get_args(table.model_fields[key].annotation)[0]: table for table in tables}
    defaults = [kind for kind, table in by_kind.items() if not table.model_fields[key].is_required()]
    by_folded = {normalise_choice(kind): kind for kind in by_kind}
    if other:
        by_kind["module:Class"] = other

    def tag_of(data: object) -> str | None:
        kind = data.get(key, *defaults) if isinstance(data, dict) else getattr(data, key, None)
        # With its kind misspelt as a key, a table would be taken for the default kind and all its keys refused.
        if not isinstance(kind, str) or (isinstance(data, dict) and key not in data and misspelling(key, data)):
            return None
        return _tag("module:Class" if ":" in kind else by_folded.get(normalise_choice(kind), kind))

    union = reduce(operator.or_, (Annotated[table, Tag(_tag(kind))] for kind, table in by_kind.items()))
    context: dict[str, Any] = {"key": key, "kinds": " ".join(by_kind)}
    return Annotated[
        union, _ByKind(tag_of, custom_error_type="kind", custom_error_message="", custom_error_context=context)
    ]


def one_or_several(table: Any, combine: Callable[[list[Any]], Any], most: int) -> Any:
    """Return the type of a table that may have single or double brackets. `combine` makes one of several."""
    tables = Annotated[list[table], Field(min_length=1, max_length=most)]
    several = Annotated[tables, AfterValidator(combine), Tag(_tag("several"))]
    return Annotated[
        Annotated[table, Tag(_tag("one"))] | several,
        Discriminator(lambda data: _tag("several" if isinstance(data, list) else "one")),
    ]


def _tag(kind: str) -> str:
    # Pydantic puts the tag among the keys of an error's location; the mark lets us take it out again.
    return f"\0{kind}"


def misspelling(key: str, table: Mapping[str, Any]) -> str | None:
    return next((typed for typed in islice(table, MAX_PROBLEMS) if closest(typed, [key], likeness=0.75)), None)


def repeated_tables(file: type[Table]) -> list[str]:
    """Return the tables that are written with double brackets."""
    return [key for key, field in file.model_fields.items() if get_origin(field.annotation) is list]
