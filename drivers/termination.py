"""Switching the light off on every way out that a process can see."""

import _thread
import contextlib
import ctypes
import os
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    if hasattr(signal, name)
]
_CONSOLE_ENDS = (2, 5, 6)  # Windows: the console is closed, the user logs off, the system stops
_CONSOLE_GRACE_S = 4.5  # Windows ends the process 5 s after the event, or once its handler returns

_closers: list[Callable[[], None]] = []
_hearers = 0
_signalled = False
_lock = threading.RLock()


@contextlib.contextmanager
def stop_on_termination(close: Callable[[], None] | None = None) -> Iterator[None]:
    """Within the block, a request to end the process closes every open array and acts as Ctrl-C.

    That covers SIGTERM, SIGQUIT, a closed terminal and Windows' console events. A signal that the
    program handles or ignores, as under `nohup`, is left alone. An array that the main thread opens
    does this by itself; a program that opens them on other threads enters this on its main one.

    Args:
        close: Called on a thread of its own when the request comes.
    """
    global _hearers, _signalled
    with _lock:
        _hearers += 1
        _closers.extend([close] if close else [])
        if _hearers == 1:
            _signalled = False
            _hear_console(True)
        _swap_handlers(signal.SIG_DFL, _on_signal)
    try:
        yield
    finally:
        with _lock:
            _hearers -= 1
            if close:
                _closers.remove(close)
            # A closing terminal can signal twice, and the second must not cut the writing short.
            if not (_hearers or _signalled):
                _hear_console(False)
                _swap_handlers(_on_signal, signal.SIG_DFL)


def _swap_handlers(old: Any, new: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


def _on_signal(number: int, _: object) -> None:
    if not (_hearers or _signalled):  # the last array was closed on another thread
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    repeated = _begin_to_end()
    if not (repeated and number == getattr(signal, "SIGHUP", None)):
        raise KeyboardInterrupt


def _on_console_event(event: int) -> bool:
    if event not in _CONSOLE_ENDS:
        return False
    if not _begin_to_end():
        _thread.interrupt_main()
    time.sleep(_CONSOLE_GRACE_S)
    return True


def _begin_to_end() -> bool:
    """Return whether that had begun before."""
    global _signalled
    repeated, _signalled = _signalled, True
    _silence_lost_terminal()
    for close in [] if repeated else _closers[:]:
        threading.Thread(target=close, name="closing").start()
    return repeated


def _silence_lost_terminal() -> None:
    """Writing to a terminal that has gone raises, which would end the saving of frames."""
    for stream in (1, 2):
        with contextlib.suppress(OSError):
            if stat.S_ISCHR(os.fstat(stream).st_mode) and not os.isatty(stream):
                nowhere = os.open(os.devnull, os.O_WRONLY)
                os.dup2(nowhere, stream)
                os.close(nowhere)


if sys.platform == "win32":
    _CONSOLE_HANDLER = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(_on_console_event)

    def _hear_console(hear: bool) -> None:
        ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(_CONSOLE_HANDLER, hear)

else:

    def _hear_console(hear: bool) -> None:
        """Only Windows has console events."""
