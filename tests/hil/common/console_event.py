"""Send Ctrl-C, Ctrl-Break or the close event to every process on the Windows console of a given process.

    python console_event.py PID EVENT

No call sends a close event, and Wine delivers no Ctrl-Break. For those two this does what Windows does: it runs
CtrlRoutine in a new thread of each process. After a close event it ends the process once that returns, or after 5 s.
"""

import ctypes
import os
import sys
from ctypes import wintypes

import psutil

CTRL_C, CLOSE = 0, 2
ALL_ACCESS, CLOSED_EXIT_CODE, CLOSE_LIMIT_MS = 0x1FFFFF, 0xC000013A, 5000


def main(pid, event):
    kernel = ctypes.WinDLL("kernel32")
    kernel.OpenProcess.restype = kernel.CreateRemoteThread.restype = wintypes.HANDLE
    kernel.FreeConsole()
    assert kernel.AttachConsole(pid)
    kernel.SetConsoleCtrlHandler(None, True)
    if event == CTRL_C:
        assert kernel.GenerateConsoleCtrlEvent(event, 0)
        return
    count = kernel.GetConsoleProcessList(pids := (wintypes.DWORD * 64)(), len(pids))
    assert count > 1
    # Windows closes the newest first, so Python has its time before the launcher of a virtual environment is ended.
    for each in sorted(pids[:count], key=lambda pid: -psutil.Process(pid).create_time()):
        if each != os.getpid() and (process := wintypes.HANDLE(kernel.OpenProcess(ALL_ACCESS, False, each))):
            routine = ctypes.WinDLL("kernelbase").CtrlRoutine
            thread = kernel.CreateRemoteThread(process, None, None, routine, ctypes.c_void_p(event), 0, None)
            if event == CLOSE:
                kernel.WaitForSingleObject(wintypes.HANDLE(thread), CLOSE_LIMIT_MS)
                kernel.TerminateProcess(process, wintypes.UINT(CLOSED_EXIT_CODE))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
