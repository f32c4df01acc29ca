"""Read a user's file as bytes, text or TOML and tell a plan from a rig file, or say in one line why not."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Literal

from fallback_plant.files import Finder, decode_text
from hil.common.errors import InputError, shortened
from hil.common.toml.parser import TomlError, parse_toml
from hil.common.toml.syntax_hints import syntax_problems

FileKind = Literal["plan", "rig"]

FORMAT = 1
MAX_TOML_BYTES = 4 * 2**20
_MAX_PATH_CHARACTERS = 4096
# Western words have no three accents in a row; Cyrillic and East Asian code pages give little else.
_NOT_WESTERN = re.compile(rb"[^\x00-\x7f\x91-\x94\xa0]{3}")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_PLAN_KEYS = {"extends", "feeder", "der", "duration_s"}
_RIG_KEYS = {"link", "voltage"}
_NOUNS = {"plan": "a plan", "rig": "a rig file"}


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes // 2**20} MiB")
    return data


def read_toml(path: Path, repeated: Collection[str] = ()) -> dict[str, Any]:
    """`repeated` names the tables of which the file may have several, for the sake of the messages."""
    data = read_bytes(path, MAX_TOML_BYTES)
    if data.startswith((b"PK\x03\x04", b"{\\rtf", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: is a word processor's or a spreadsheet's file; save it as plain text")
    text = re.sub(r"\r{1,2}\n|\r", "\n", _decoded(data, path))
    try:
        return parse_toml(text)
    except TomlError as error:
        raise InputError(*(f"{path}: {problem}" for problem in syntax_problems(text, error, repeated))) from None


def _decoded(data: bytes, path: Path) -> str:
    """Take only what is not UTF-8 for Windows-1252, since one file may have been through two editors."""
    if b"\0" in data:  # UTF-16
        return decode_text(data)
    lines = []
    for number, line in enumerate(data.splitlines(keepends=True), 1):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            if _NOT_WESTERN.search(line.partition(b"#")[0]):
                raise InputError(f"{path}: line {number}: is in an unknown code page; save the file as UTF-8") from None
            marked = line.decode("utf-8", "surrogateescape")
            lines.append(_STRAY_BYTE.sub(lambda byte: decode_text(byte[0].encode("utf-8", "surrogateescape")), marked))
    return "".join(lines).removeprefix("\ufeff")


def resolve_path(typed: str, beside: Path) -> Path:
    """Return the file that a path typed in a file of folder `beside` stands for, in any slash or letter case."""
    try:
        if len(typed) > _MAX_PATH_CHARACTERS:
            raise ValueError("it is too long")
        name = os.path.expanduser(typed.replace("\\", "/"))  # noqa: PTH111 - pathlib's raises on "~draft.csv".
        return Finder().find(beside, name) or (beside / name).resolve()
    except UnicodeEncodeError as error:  # The locale lacks one of its letters, and `Finder` has tried UTF-8.
        raise InputError(f"the path {shortened(typed, 120)!r} cannot be used: there is no such file") from error
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"the path {shortened(typed, 120)!r} cannot be used: {cause}") from error


def kind_of(data: Mapping[str, Any]) -> FileKind | None:
    """Return what the keys show a file to be, if they leave no doubt."""
    if data.keys() & _PLAN_KEYS:
        return None if data.keys() & _RIG_KEYS else "plan"
    return "rig" if "link" in data else None


def require(kind: FileKind, data: Mapping[str, Any], path: Path) -> None:
    """Refuse in one line a file whose every key would otherwise be an error."""
    if (found := kind_of(data)) and found != kind:
        raise InputError(f"{path}: is {_NOUNS[found]}, not {_NOUNS[kind]}; the order is `hil run PLAN --rig FILE`")
    if isinstance(version := data.get("format"), int | float) and version > FORMAT:
        raise InputError(f"{path}: format: is {version}, and this version reads format {FORMAT}; upgrade feeder-hil")
