"""One run per rig. The lock is the operating system's, so it dies with its process."""

import getpass
import hashlib
import os
import socket
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from datetime import datetime
from pathlib import Path

from hil.common.errors import PlantError

if sys.platform == "win32":
    from hil.common.windows import open_to_all_users
else:

    def open_to_all_users(folder: Path) -> None:
        folder.chmod(0o777)


_lent: ContextVar[Sequence[str] | None] = ContextVar("lent", default=None)


def holder(purpose: str) -> str:
    """Say who is using a rig, for whoever finds it taken."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # Containers often run under a number that has no name.
        user = "someone"
    return f"{user} on {socket.gethostname()} (process {os.getpid()}, {purpose})"


@contextmanager
def rig_lock(names: Sequence[str], purpose: str, *, lend: bool = False) -> Iterator[None]:
    """Hold the rig that may be at any of `names` against every user of this PC, or raise `PlantError` saying who does.

    With `lend`, the runs that this thread starts meanwhile may use it.
    """
    if _lent.get() == names:
        yield
        return
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(_lock(name, purpose))
        stack.callback(_lent.reset, _lent.set(names if lend else None))
        yield


@contextmanager
def _lock(identity: str, purpose: str) -> Iterator[None]:
    from filelock import FileLock, Timeout  # Slow to import, and of no use to a run on the software plant.

    # Not the temporary folder, which differs from user to user and from job to job.
    folder = Path(os.environ.get("PROGRAMDATA", "C:/ProgramData") if os.name == "nt" else "/tmp", "feeder-hil-locks")
    stem = folder / hashlib.sha256(identity.encode()).hexdigest()[:24]
    lock, note = FileLock(stem.with_suffix(".lock"), mode=0o666, thread_local=False), stem.with_suffix(".holder")
    try:
        with suppress(FileExistsError):
            folder.mkdir()
            open_to_all_users(folder)
        lock.acquire(timeout=0)
    except Timeout:
        who = "another run"
        with suppress(OSError, ValueError):
            who = note.read_text(encoding="utf-8")
        raise PlantError(f"the rig at {identity} is in use by {who}") from None
    except OSError as error:
        raise PlantError(f"cannot lock the rig in {folder}: {error.strerror or error}") from error
    try:
        with suppress(OSError):
            _replace(note, f"{holder(purpose)} since {datetime.now():%Y-%m-%d %H:%M:%S}")
        yield
    finally:
        lock.release()


def _replace(path: Path, text: str) -> None:
    # The old note may belong to another user, who lets us replace it and not write to it.
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=path.parent, delete=False) as file:
        file.write(text)
    Path(file.name).chmod(0o644)
    Path(file.name).replace(path)
