"""The base of every table in a plan or rig file, and faults told in the file's own terms."""

import operator
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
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

from hil.errors import suggest

Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong at one key."""

    key: Key
    cause: str

    def under(self, *parents: str | int) -> "Fault":
        return Fault((*parents, *self.key), self.cause)

    def __str__(self) -> str:
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key)
        return f"{path.removeprefix('.')}: {self.cause}" if path else self.cause


@dataclass(frozen=True)
class _UnknownKey:
    """Takes the place of an unknown key's value, to carry a hint into pydantic's error."""

    hint: str


def _number_as_name(value: object) -> object:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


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
    return re.sub(r"[\s_-]+", "-", word.strip().casefold())


def _as_listed(value: object, annotation: object) -> object:
    if not isinstance(value, str) or get_origin(annotation) is not Literal:
        return value
    return next((choice for choice in get_args(annotation) if fold(str(choice)) == fold(value)), value)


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
        tidied = {}
        for key, value in data.items():
            if key in cls.model_fields:
                tidied[key] = _as_listed(value, cls.model_fields[key].annotation)
            elif cls.model_config.get("extra") == "allow":
                tidied[key] = value
            else:
                tidied[key] = _UnknownKey(suggest(key, cls.model_fields))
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
        if not isinstance(kind, str):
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


def faults_in(error: ValidationError) -> Iterator[Fault]:
    for details in error.errors():
        key = tuple(part for part in details["loc"] if not str(part).startswith("\0"))
        yield _explain(details).under(*key)


def _explain(details: ErrorDetails) -> Fault:
    given = details["input"]
    match details["type"]:
        case "extra_forbidden":
            return Fault((), f"unknown key{getattr(given, 'hint', '')}")
        case "missing":
            return Fault((), "is missing")
        case "value_error":
            return Fault((), str(details["ctx"]["error"]))
        case "kind" if isinstance(given, dict):
            key, kinds = details["ctx"]["key"], details["ctx"]["kinds"].split()
            found = f"is {given[key]!r}" if key in given else "is missing"
            hint = suggest(str(given.get(key, "")), kinds)
            return Fault((key,), f"{found}, and should be one of {', '.join(kinds)}{hint}")
        case "kind" | "model_type" | "dict_type":
            return Fault((), f"should be a table, not {_shown(given)}")
        case "list_type" if isinstance(given, dict):
            return Fault((), f"should be a list of tables; write [[{details['loc'][-1]}]], with double brackets")
        case _:
            return Fault((), f"{details['msg'].removeprefix('Input ')}, not {_shown(given)}")


def _shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
