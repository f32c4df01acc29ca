"""Write a file whole or not at all, prepare values for one, and claim an output folder."""

import itertools
import math
import re
import secrets
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from hil.common.errors import InputError

if sys.platform == "win32":
    from hil.common import windows

DEFAULT_PARENT = Path("runs")
# A virus scanner, or the live page, locks a file for a moment only.
_TRIES, _PAUSE_S = 10, 0.05


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft that takes the place of `path` at the end, so that a kill or a full disk leaves no half file.

    On Windows, a program such as Excel locks the file that it shows. The draft is then saved beside it, with a note.
    """
    draft = path.with_name(f".hil-{secrets.token_hex(8)}.partial")
    try:
        yield draft
        if (saved := _put_in_place(draft, path)) != path:
            print(f"Note: {path} is open in another program, and out of date; see {saved.name}", file=sys.stderr)
    finally:
        draft.unlink(missing_ok=True)


def _put_in_place(draft: Path, path: Path) -> Path:
    for tries_left in reversed(range(_TRIES)):
        try:
            draft.replace(path)
            break
        except PermissionError:
            if tries_left:
                time.sleep(_PAUSE_S)
            elif is_locked(path):
                return _put_in_place(draft, _newer(path))
            else:
                raise
    if sys.platform == "win32":
        outdated = path
        with suppress(OSError):  # This ends at the first that is not there.
            while True:
                (outdated := _newer(outdated)).unlink()
    return path


def _newer(path: Path) -> Path:
    return path.with_stem(f"{path.stem} (newer)")


def is_locked(path: Path) -> bool:
    """Whether another program has the file open and forbids replacing it, as only Windows allows."""
    if sys.platform == "win32":
        return path.is_file() and windows.is_locked(path)
    return False


def require_unlocked(*paths: Path) -> None:
    """Refuse files that the user has named, since a script would go on to read the old ones under those names."""
    if locked := [path for path in paths if is_locked(path)]:
        raise InputError(*(f"{path}: is open in another program; close it, or name another file" for path in locked))


def claim_folder(out: Path | None, name: str, marker: str, content: str) -> Path:
    """Take `out` if it is new or empty; otherwise, so that nothing is overwritten, a new folder inside it.

    Writing the file `marker` is the claim: of two runs that want one folder, only one can create it.
    """
    parent = out or DEFAULT_PARENT
    stem = f"{slug(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    inside = (parent / (stem if count == 1 else f"{stem}-{count}") for count in itertools.count(1))
    try:
        return next(each for each in itertools.chain([out] if out else [], inside) if _claim(each, marker, content))
    except OSError as error:
        raise InputError(f"{parent}: cannot be written to: {error.strerror or error}") from error


def _claim(folder: Path, marker: str, content: str) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        return False
    try:
        with (folder / marker).open("x", encoding="utf-8") as file:
            file.write(content)
    except FileExistsError:
        return False
    return True


def slug(name: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", name.lower())[:60].strip("-") or "run"


def to_builtin(data: Any, convert: Callable[[Any], Any]) -> Any:
    """Rebuild nested data from dicts, lists and Python's own scalars. Each value passes through `convert` first."""
    data = convert(data)
    if hasattr(data, "tolist"):  # NumPy's arrays and scalars, without the cost of importing NumPy.
        data = convert(data.tolist())
    if isinstance(data, Mapping):
        return {key: to_builtin(value, convert) for key, value in data.items()}
    return [to_builtin(value, convert) for value in data] if isinstance(data, list | tuple) else data


def finite_or_none(value: object) -> object:
    """Strict JSON has no NaN or infinity, so those become null."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_text(text: str) -> str:
    """Quote text that a spreadsheet would take for a formula."""
    return f"'{text}" if text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@")) else text
