"""What to write in place of a key that is unknown, or of a value of the wrong type."""

import json
from collections.abc import Collection

from hil.errors import closest, shortened, suggest
from hil.files.quantities import conversion, numbers_meant, stem_of

_TRUTHS = {"true": "true", "yes": "true", "on": "true", "1": "true"}
_TRUTHS |= {"false": "false", "no": "false", "off": "false", "0": "false"}


def plain_key(typed: str) -> str:
    """Spell a key our way, so that "Duration-S" is duration_s."""
    return "_".join(typed.casefold().replace("-", " ").split())


def key_meant(typed: str, known: Collection[str]) -> str | None:
    """Return the known key that differs from this one only in case, separators or unit."""
    plain = plain_key(typed)
    for fits in (
        lambda key: plain.replace("_", "") == key.replace("_", ""),
        lambda key: plain.replace("_", "") == stem_of(key).replace("_", "") or conversion(plain, key),
    ):
        if len(found := [key for key in known if fits(key)]) == 1:
            return found[0]
    return None


def keys_meant(typed: str, known: Collection[str]) -> list[str]:
    """Return the keys that `key_hint` offers."""
    return [key] if (key := key_meant(typed, known)) else closest(typed, known)


def key_hint(typed: str, value: object, known: Collection[str]) -> str:
    if not (key := key_meant(typed, known)):
        return suggest(typed, known)
    if (factor := conversion(plain_key(typed), key)) and isinstance(value, int | float):
        return f"; did you mean {key!r}? Then write {key} = {value * factor:.15g}"
    if isinstance(value, str | int | float):
        return f"; did you mean {key!r}? Then write {assignment(key, value)}"
    return f"; did you mean {key!r}?"


def value_hint(key: str, value: object, fault: str) -> str:
    """Return "; write ..." for a value with this fault, as pydantic names it; or nothing."""
    match fault, value:
        case "float_type" | "int_type", str(text):
            meant = numbers_meant(key, text)
        case "bool_type", str() | int():
            meant = [truth] if (truth := _TRUTHS.get(str(value).casefold())) else []
        case "string_type", int() | float():
            meant = [f'"{getattr(value, "text", json.dumps(value))}"']
        case _:
            meant = []
    return f"; write {' or '.join(f'{key} = {each}' for each in meant)}" if meant else ""


def assignment(key: str, value: object) -> str:
    """Return the line that gives a key this value."""
    if not isinstance(value, str | int | float):
        return f"{key} = ..."
    return f"{key} = {shortened(getattr(value, 'text', None) or json.dumps(value, ensure_ascii=False), 200)}"
