"""Explain what pydantic refused in the terms of the file, with the line to write where that can be inferred."""

import re
from collections.abc import Iterator, Mapping
from datetime import date, time
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from hil.common.errors import shortened, suggest
from hil.common.toml.hints import assignment, key_hint, key_meant, keys_meant, value_hint
from hil.common.toml.schema import MAX_PROBLEMS, Key, Problem, Table, UnknownKey, misspelling, normalise_choice

AT_THE_TOP = "at the top of the file, above the first [table]"
# What someone means who gives a table as one word, as in `feeder = "ieee123"`.
_MAIN_KEYS = {"feeder": "model", "load_profile": "file", "profile": "file"}


def problems_in(error: ValidationError, homes: Mapping[str, str] | None = None) -> Iterator[Problem]:
    """Yield the first `MAX_PROBLEMS` errors. A key that is misspelt or misplaced is not also called missing.

    `homes` gives the header that a key which may have strayed belongs under; see `homes_in`.
    """
    found = [(_key_of(details), details) for details in error.errors(include_url=False)[:MAX_PROBLEMS]]
    unknown = {key: details["input"] for key, details in found if isinstance(details["input"], UnknownKey)}
    strays = {key: _stray(key, given, homes or {}) for key, given in unknown.items()}
    explained = {meant for _, keys in strays.values() for meant in keys}
    for key, details in found:
        if key in strays:
            yield Problem(key, f"unknown key{strays[key][0]}")
        elif details["type"] != "missing" or key not in explained:
            yield _explain(details, key).under(*key)
    if error.error_count() > MAX_PROBLEMS:
        yield Problem((), f"has more errors than these {MAX_PROBLEMS}")


def homes_in(file: type[Table]) -> dict[str, str]:
    """Return the header that each key of a file's top level and plain tables belongs under; "" is the top."""
    homes: dict[str, str] = {}
    for name, field in file.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Table):
            homes |= dict.fromkeys(field.annotation.model_fields, name)
    return homes | dict.fromkeys(file.model_fields, "")


def _key_of(details: ErrorDetails) -> Key:
    """Take out the marked tags. An unknown key stays, even if it begins as they do."""
    typed = details["loc"][-1:] if isinstance(details["input"], UnknownKey) else ()
    return tuple(part for part in details["loc"] if part in typed or not str(part).startswith("\0"))


def _stray(key: Key, given: UnknownKey, homes: Mapping[str, str]) -> tuple[str, list[Key]]:
    """Return a hint for an unknown key, and the keys that it may have been meant for."""
    parents, typed, value = key[:-1], str(key[-1]), given.value
    is_list = isinstance(value, list) and bool(value) and isinstance(value[0], dict)
    meant = keys_meant(typed, given.known)
    if key_meant(typed, ["duration_s"]) and "until_s" in given.known:
        return f" here; write until_s for when this ends, or the run's duration_s {AT_THE_TOP}", [("duration_s",)]
    if typed in homes and not key_meant(typed, given.known) and not is_list and not isinstance(value, dict):
        home = homes[typed]
        place = f"under [{home}]" if home else AT_THE_TOP
        return f" here; write {assignment(typed, value)} {place}", [(home, typed) if home else (typed,), (home,)]
    hint = key_hint(typed, value, given.known)
    if is_list and meant and not parents:
        hint = f"; did you mean {meant[0]!r}? Then write [[{meant[0]}]]"
    return hint, [(*parents, each) for each in meant[:1]]


def _explain(details: ErrorDetails, key: Key) -> Problem:
    given = details["input"]
    header = ".".join(part for part in key if isinstance(part, str))
    match details["type"]:
        case "extra_forbidden":
            return Problem((), "unknown key")
        case "missing":
            return Problem((), "is missing")
        case "value_error":
            return Problem((), str(details["ctx"]["error"]))
        case "kind" if isinstance(given, dict):
            return _kind_problem(given, details["ctx"]["key"], details["ctx"]["kinds"].split())
        case "kind" | "model_type" | "dict_type":
            return Problem((), _not_a_table(header, given, details.get("ctx", {})))
        case "list_type" if isinstance(given, dict):
            return Problem((), f"should be a list of tables; write [[{header}]], with double brackets")
        case "too_long":
            return Problem((), f"has {len(given):,} items, past the limit of {details['ctx']['max_length']:,}")
        case "less_than_equal" if details["ctx"]["le"] == 1 and given <= 100:
            hint = f"; for {given:g} %, write {key[-1]} = {given / 100:g}"
        case "literal_error" if given is False and "'off'" in details["ctx"]["expected"]:
            hint = f'; write {key[-1]} = "off"'
        case "literal_error" if isinstance(given, str):
            hint = suggest(given, re.findall(r"'([^']+)'", details["ctx"]["expected"]))
        case problem:
            hint = value_hint(header.rpartition(".")[2], given, problem)
    return Problem((), f"{details['msg'].removeprefix('Input ')}, not {_shown(given)}{hint}")


def _kind_problem(table: dict[str, Any], key: str, kinds: list[str]) -> Problem:
    if key not in table and (typed := misspelling(key, table)):
        return Problem((typed,), f"unknown key{key_hint(typed, table[typed], [key])}")
    named = [value for value in table.values() if normalise_choice(str(value)) in map(normalise_choice, kinds)]
    if key not in table and named:
        return Problem((key,), f"is missing; write {assignment(key, named[0])}")
    found = f"is {_shown(table[key])}" if key in table else "is missing"
    return Problem((key,), f"{found}, and should be one of {', '.join(kinds)}{suggest(str(table.get(key, '')), kinds)}")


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
