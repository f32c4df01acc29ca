"""Compiled kernels on disk. Whatever goes wrong here costs a compile and a warning in the log, and nothing more.

Numba's own cache would not do. It misses an edit to a routine in another file, runs damaged machine code, cannot be
read where it cannot be written, and is lost when the package is installed again in another folder.
"""

import hashlib
import logging
import os
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

log = logging.getLogger(__name__)

FOLDER_VARIABLE = "NUMBA_CACHE_DIR"

_PACKAGE = Path(__file__).parents[1]


def file_name(kernel: str, *compiled_by: object) -> str:
    """A name that changes with the package's source, and with whatever else shapes the machine code."""
    key = hashlib.sha256(_source() + repr((sys.implementation.cache_tag, *compiled_by)).encode())
    return f"{kernel}-{key.hexdigest()[:16]}.bin"


def load(name: str) -> bytes | None:
    """Return what was saved under a name, or None if no whole copy of it is there."""
    for path in (folder / name for folder in _folders()):
        try:
            stored = path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            log.warning("the compiled controller %s could not be read: %s", path, error.strerror)
            continue
        digest, _, content = stored.partition(b"\n")
        if digest == _digest(content):
            return content
        log.warning("the compiled controller %s was damaged, so it was not used", path)
        with suppress(OSError):
            path.unlink()
    return None


def save(name: str, content: bytes) -> None:
    """Save into the first folder that takes it. Processes that do so at once never see a part of a file."""
    failures = []
    for folder in _folders():
        partial = folder / f"{uuid.uuid4().hex[:16]}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(_digest(content) + b"\n" + content)
            partial.replace(folder / name)
            return
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            failures.append(f"{folder} ({error.strerror})")
    if load(name) is None:  # Windows refuses to replace the copy that another process has just saved and is reading.
        log.warning(
            "the compiled controller could not be saved in %s, so the next run will compile it again; "
            "set %s to a folder that can be written",
            " or ".join(failures),
            FOLDER_VARIABLE,
        )


def _folders() -> list[Path]:
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return [Path(chosen)]
    users = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return [_PACKAGE / "__pycache__", Path(users or os.path.expanduser("~/.cache"), "feeder-hil")]  # noqa: PTH111


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


@cache
def _source() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
