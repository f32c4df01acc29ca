"""Read a user's file as bytes, text or TOML, or say in one line why not."""

import tomllib
from pathlib import Path
from typing import Any

from fallback_plant import decode_text
from hil.errors import InputError

MAX_TOML_BYTES = 4 * 2**20


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes // 2**20} MiB")
    return data


def read_toml(path: Path) -> dict[str, Any]:
    text = decode_text(read_bytes(path, MAX_TOML_BYTES))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from error


def resolve_path(typed: str, beside: Path) -> Path:
    """Return the file that a path typed in a file of folder `beside` stands for, whichever slash it uses."""
    return (beside / Path(typed.replace("\\", "/")).expanduser()).resolve()
