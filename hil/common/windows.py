"""What only Windows needs: the console's close event, job objects, finer clocks, and files that others use."""

import _thread
import ctypes
import secrets
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import wintypes
from pathlib import Path

assert sys.platform == "win32"

_CTRL_CLOSE_EVENT = 2  # Logging off and shutting down have higher numbers, and Ctrl-C and Ctrl-Break lower ones.
_JOB_EXTENDED_LIMITS, _JOB_KILL_ON_CLOSE, _JOB_ASSIGN_PROCESS = 9, 0x2000, 1
_DELETE, _SHARE_ALL, _OPEN_EXISTING, _SHARING_VIOLATION = 0x10000, 7, 3, 32
_SDDL_REVISION, _ACCESS_LIST = 1, 4
_EVERYONE_MAY_MODIFY = "D:(A;OICI;0x1301bf;;;WD)"  # The folder, and all that is made in it.
_FILE_TIME_OF_1970 = 116_444_736 * 10**9  # Windows counts in 100 ns, from 1601.
_THIS_PROCESS = _INVALID_HANDLE = wintypes.HANDLE(-1)

_kernel, _security, _timers = (ctypes.WinDLL(name, use_last_error=True) for name in ("kernel32", "advapi32", "winmm"))
for _function in (_kernel.CreateFileW, _kernel.CreateJobObjectW, _kernel.OpenJobObjectW):
    _function.restype = wintypes.HANDLE

_console_is_closing = threading.Event()


@ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)  # type: ignore[untyped-decorator]
def _on_console_event(event: int) -> bool:
    """Windows calls this in a new thread. After a close event it ends the process on our return, or after 5 s."""
    if event >= _CTRL_CLOSE_EVENT:
        _console_is_closing.set()
        _thread.interrupt_main(signal.SIGBREAK)
        threading.Event().wait()
    return False


@contextmanager
def console_close_as_break() -> Iterator[None]:
    """Within this block, closing the console raises SIGBREAK, and the process has all the time that Windows allows."""
    _kernel.SetConsoleCtrlHandler(_on_console_event, True)
    try:
        yield
    finally:
        if not _console_is_closing.is_set():  # Removing a handler waits for it to return.
            _kernel.SetConsoleCtrlHandler(_on_console_event, False)


class _BasicLimits(ctypes.Structure):
    _fields_ = (
        ("user_times", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set_sizes", ctypes.c_size_t * 2),
        ("active_processes", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("classes", wintypes.DWORD * 2),
    )


class _ExtendedLimits(ctypes.Structure):
    _fields_ = (("basic", _BasicLimits), ("io_counters", ctypes.c_uint64 * 6), ("memory", ctypes.c_size_t * 4))


class JobObject:
    """Windows kills each process that has joined, and all that those start, when this is closed or its owner ends."""

    def __init__(self) -> None:
        self.name = f"feeder-hil-{secrets.token_hex(8)}"
        self._handle = wintypes.HANDLE(_checked(_kernel.CreateJobObjectW(None, self.name)))
        limits = _ExtendedLimits(_BasicLimits(flags=_JOB_KILL_ON_CLOSE))
        size = ctypes.sizeof(limits)
        _checked(_kernel.SetInformationJobObject(self._handle, _JOB_EXTENDED_LIMITS, ctypes.byref(limits), size))

    def close(self) -> None:
        _kernel.CloseHandle(self._handle)


def join_job_object(name: str) -> None:
    """A child joins by itself, since in a virtual environment its parent knows only the launcher that started it."""
    job = wintypes.HANDLE(_checked(_kernel.OpenJobObjectW(_JOB_ASSIGN_PROCESS, False, name)))
    try:
        _checked(_kernel.AssignProcessToJobObject(job, _THIS_PROCESS))
    finally:
        _kernel.CloseHandle(job)


@contextmanager
def millisecond_timeouts() -> Iterator[None]:
    """Within this block, a wait for a socket or a lock times out to the millisecond, and not in steps of 15.6 ms."""
    _timers.timeBeginPeriod(1)
    try:
        yield
    finally:
        _timers.timeEndPeriod(1)


def time_ns() -> int:
    """Like `time.time_ns`, which before Python 3.13 moves in steps of up to 15.6 ms."""
    _kernel.GetSystemTimePreciseAsFileTime(ctypes.byref(now := ctypes.c_uint64()))
    return (now.value - _FILE_TIME_OF_1970) * 100


def open_to_all_users(folder: Path) -> None:
    """Let every account write and delete the files in a folder. `chmod` cannot do that on Windows."""
    convert, descriptor = _security.ConvertStringSecurityDescriptorToSecurityDescriptorW, wintypes.LPVOID()
    _checked(convert(_EVERYONE_MAY_MODIFY, _SDDL_REVISION, ctypes.byref(descriptor), None))
    try:
        _checked(_security.SetFileSecurityW(str(folder), _ACCESS_LIST, descriptor))
    finally:
        _kernel.LocalFree(descriptor)


def is_locked(path: Path) -> bool:
    """Whether a program has the file open in a way that forbids replacing it."""
    file = _kernel.CreateFileW(str(path), _DELETE, _SHARE_ALL, None, _OPEN_EXISTING, 0, None)
    if file == _INVALID_HANDLE.value:
        return ctypes.get_last_error() == _SHARING_VIOLATION
    _kernel.CloseHandle(wintypes.HANDLE(file))
    return False


def _checked(result: int | None) -> int:
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result
