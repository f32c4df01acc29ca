"""Which code this is. The version number stays the same between releases, so a hash of the source goes with it."""

import hashlib
import os
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from pathlib import Path

_PACKAGES = ("control_core", "fallback_plant", "hil")
_ROOT = Path(__file__).resolve().parents[2]


def source_files() -> list[Path]:
    return [_ROOT / name for name in _source_names()]


def _source_names() -> Iterator[str]:
    """Yield each file's path from the root, with forward slashes. `rglob` would list all the bytecode too."""
    for package in _PACKAGES:
        for folder, subfolders, files in os.walk(_ROOT / package):
            subfolders[:] = (name for name in subfolders if name != "__pycache__")
            within = Path(folder).relative_to(_ROOT).as_posix()
            yield from (f"{within}/{name}" for name in files if name.endswith(".py"))


def hash_source() -> str:
    """Hash the source as it is on disk now. A clone, a wheel and a Windows checkout of one commit hash alike."""
    digest = hashlib.sha256()
    for name in sorted(_source_names()):
        digest.update(name.encode() + b"\0" + (_ROOT / name).read_bytes().replace(b"\r\n", b"\n") + b"\0")
    return digest.hexdigest()[:12]


code_hash = cache(hash_source)  # Of the source that this process runs, which later edits on disk do not change.


def describe_version(code: str = "") -> str:
    return f"feeder-hil {metadata.version('feeder-hil')} (code {code or code_hash()})"


def installed_version() -> str:
    """What a process that started now would run."""
    return describe_version(hash_source())
