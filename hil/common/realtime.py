"""The real-time settings that the loop requests from its host while it runs."""

import ctypes
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

# `WallClock` collects between ticks long before this many objects are new. Python's own collector is left as the
# last resort of a loop that has no slack, or another clock.
_LAST_RESORT_OBJECTS = 200_000

# How long another thread may keep the interpreter once the loop wants it. Python's default is 5 ms.
_SWITCH_INTERVAL_S = 1e-4


@dataclass(frozen=True)
class HostRequests:
    priority: int | None = None
    cpu: int | None = None
    lock_memory: bool = False


@contextmanager
def realtime_settings(requests: HostRequests) -> Iterator[dict[str, str]]:
    """Apply the real-time settings to the calling thread until the block ends.

    Yields "granted" or "refused: why" for each request that was made.
    """
    with ExitStack() as stack:
        _quieten_interpreter(stack)
        if sys.platform == "win32":
            stack.enter_context(millisecond_timeouts())
        outcomes = {}
        if requests.priority is not None:
            outcomes["priority"] = _request(partial(_set_priority, requests.priority), stack)
        if requests.cpu is not None:
            outcomes["cpu"] = _request(partial(_pin, requests.cpu), stack)
        if requests.lock_memory:
            outcomes["lock_memory"] = _request(_lock_memory, stack)
        yield outcomes


def _request(apply: Callable[[ExitStack], None], stack: ExitStack) -> str:
    """A setting that is granted is undone with `stack`, and one that is refused halfway is undone at once."""
    try:
        with ExitStack() as undo:
            apply(undo)
            stack.push(undo.pop_all())
    except OSError as error:
        return f"refused: {error.strerror or error}"
    return "granted"


def _quieten_interpreter(undo: ExitStack) -> None:
    undo.callback(gc.unfreeze)
    undo.callback(gc.set_threshold, *gc.get_threshold())
    undo.callback(sys.setswitchinterval, sys.getswitchinterval() + 1e-7)  # Python cuts it down to whole microseconds.
    gc.freeze()  # A collection then visits only what the run itself has made.
    gc.set_threshold(_LAST_RESORT_OBJECTS)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)


def _require_cpu(cpu: int) -> None:
    if not 0 <= cpu < (count := os.cpu_count() or 1):
        raise OSError(f"this host's CPUs are 0 to {count - 1}")


if sys.platform == "linux":
    import resource

    _MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4

    def _set_priority(priority: int, undo: ExitStack) -> None:
        # Every packet passes through ZeroMQ's thread, so the loop is only as prompt as that is.
        for thread in (0, *_zeromq_threads()):
            try:
                before = os.sched_getscheduler(thread), os.sched_getparam(thread)
                os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority))
            except ProcessLookupError:
                continue
            except PermissionError as error:
                raise OSError(f"it needs CAP_SYS_NICE, or `ulimit -r` of {priority} or more") from error
            undo.callback(_reschedule, thread, *before)

    def _reschedule(thread: int, policy: int, parameters: os.sched_param) -> None:
        with suppress(OSError):  # The thread may have ended.
            os.sched_setscheduler(thread, policy, parameters)

    def _zeromq_threads() -> Iterator[int]:
        for name in Path("/proc/self/task").glob("*/comm"):
            with suppress(OSError):
                if name.read_bytes().startswith(b"ZMQbg/IO"):
                    yield int(name.parent.name)

    def _pin(cpu: int, undo: ExitStack) -> None:
        _require_cpu(cpu)
        before = os.sched_getaffinity(0)
        try:
            os.sched_setaffinity(0, {cpu})
        except OSError as error:
            raise OSError(f"CPU {cpu} is offline, or not among those that this process may use") from error
        undo.callback(os.sched_setaffinity, 0, before)

    def _lock_memory(undo: ExitStack) -> None:
        libc = ctypes.CDLL(None, use_errno=True)
        # Under a limit, locking future pages would make an allocation fail in the middle of the run.
        unlimited = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY
        # Pages are locked as they are used, since allocators reserve gigabytes that they never touch.
        if libc.mlockall(_MCL_CURRENT | _MCL_ONFAULT | (_MCL_FUTURE if unlimited else 0)):
            raise OSError(f"it needs CAP_IPC_LOCK, or `ulimit -l unlimited` ({os.strerror(ctypes.get_errno())})")
        undo.callback(libc.munlockall)

elif sys.platform == "win32":
    from ctypes import wintypes

    from hil.common.windows import millisecond_timeouts

    _TIME_CRITICAL = 15
    _THIS_THREAD = wintypes.HANDLE(-2)
    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.SetThreadAffinityMask.argtypes = (wintypes.HANDLE, ctypes.c_size_t)
    _kernel.SetThreadAffinityMask.restype = ctypes.c_size_t

    def _set_priority(_level: int, undo: ExitStack) -> None:
        before = _kernel.GetThreadPriority(_THIS_THREAD)
        if not _kernel.SetThreadPriority(_THIS_THREAD, _TIME_CRITICAL):
            raise ctypes.WinError(ctypes.get_last_error())
        undo.callback(_kernel.SetThreadPriority, _THIS_THREAD, before)

    def _pin(cpu: int, undo: ExitStack) -> None:
        _require_cpu(cpu)
        if not (before := _kernel.SetThreadAffinityMask(_THIS_THREAD, 1 << cpu)):
            raise ctypes.WinError(ctypes.get_last_error())
        undo.callback(_kernel.SetThreadAffinityMask, _THIS_THREAD, before)

    def _lock_memory(_undo: ExitStack) -> None:
        raise OSError("Windows cannot lock all of a process's memory")

else:

    def _unsupported(*_: object) -> None:
        raise OSError(f"not supported on {sys.platform}")

    _set_priority = _pin = _lock_memory = _unsupported
