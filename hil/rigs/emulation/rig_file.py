"""An emulator's rig file, which is there for just as long as the emulator is ready."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hil.common.errors import InputError
from hil.common.output import replacing, require_unlocked

_MARK = "# Written by hil emulate, and valid only while that emulator runs.\n"


@contextmanager
def publish(text: str, path: Path) -> Iterator[None]:
    """Raises `InputError` sooner than replace a rig file that a person wrote."""
    try:
        if path.exists() and (old := path.read_bytes()) and not old.startswith(_MARK.strip().encode()):
            raise InputError(f"{path}: exists, and no emulator wrote it; name another file")
        require_unlocked(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_text(_MARK + text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    try:
        yield
    finally:
        # A file that the user has edited is kept.
        if path.is_file() and path.read_text(encoding="utf-8", errors="replace") == _MARK + text:
            with suppress(PermissionError):  # On Windows, another program may have it open.
                path.unlink()
