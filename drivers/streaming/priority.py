"""Putting the thread that empties the cameras' buffer ahead of all other work."""

import ctypes
import os
import sys
import threading

_NICENESS = -10
_WINDOWS_HIGHEST = 2  # THREAD_PRIORITY_HIGHEST, which needs no privilege


def raise_thread_priority() -> bool:
    """Say whether the system allowed it. On Linux, threads that this one starts inherit it."""
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.GetCurrentThread.restype = ctypes.c_void_p
        thread = ctypes.c_void_p(kernel.GetCurrentThread())
        return bool(kernel.SetThreadPriority(thread, _WINDOWS_HIGHEST))
    if sys.platform != "linux":
        return False
    thread_id = threading.get_native_id()
    try:
        niceness = min(_NICENESS, os.getpriority(os.PRIO_PROCESS, thread_id))
        os.setpriority(os.PRIO_PROCESS, thread_id, niceness)
    except OSError:
        return False
    return True
