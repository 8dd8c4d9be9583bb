"""The log file that a fault can be reported with."""

import contextlib
import logging
import os
import platform
import sys
import threading
from collections.abc import Iterator
from importlib import metadata
from logging.handlers import RotatingFileHandler
from pathlib import Path

import platformdirs

from gapless.version import VERSION
from gapless.wording import printable

FOLDER_VARIABLE = "GAPLESS_LOG_DIR"
FORMAT = "%(asctime)s %(process)d %(levelname)s %(name)s: %(message)s"

_FILE_BYTES, _OLD_FILES = 2_000_000, 3
_LIBRARIES = (
    "numpy", "scipy", "numba", "pandas", "trackpy", "h5py", "tifffile", "distributed",
    "pymmcore-plus", "napari", "PySide6_Essentials", "cupy-cuda12x", "cupy-cuda13x",
)  # fmt: skip

_log = logging.getLogger("gapless")


def log_path() -> Path:
    """The log file: in the user's log folder, or in the one that `GAPLESS_LOG_DIR` names."""
    folder = os.environ.get(FOLDER_VARIABLE) or platformdirs.user_log_dir("gapless", False)
    return Path(folder, "gapless.log")


def versions() -> str:
    """gapless, Python, the system and the libraries that matter, on one line."""
    found = [f"gapless {VERSION}", f"Python {platform.python_version()}", platform.platform()]
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found.append(f"{name} {metadata.version(name)}")
    return ", ".join(found)


class _LogFile(RotatingFileHandler):
    """A log that cannot be written must never stop the work that it describes."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "a", _FILE_BYTES, _OLD_FILES, "utf-8", True, "backslashreplace")
        self.setFormatter(logging.Formatter(FORMAT))

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            Path(self.baseFilename).parent.mkdir(parents=True, exist_ok=True)
            try:
                super().emit(record)
            finally:  # on Windows an open file would keep other processes from rotating it
                stream, self.stream = self.stream, None
                if stream:
                    stream.close()

    def format(self, record: logging.LogRecord) -> str:
        # With each traceback, since the run's first line may have been rotated away.
        entry = super().format(record) + (f"\n{versions()}" if record.exc_info else "")
        # Only an entry begins at the margin, whatever the words that it quotes.
        return printable(entry, keep="\n").replace("\n", "\n    ")

    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)


@contextlib.contextmanager
def logging_to_file() -> Iterator[None]:
    """Keep every message and traceback in `log_path()`. Within another such block it is idle."""
    if any(isinstance(handler, _LogFile) for handler in _log.handlers):
        yield
        return
    handler, level = _LogFile(log_path()), _log.level
    thread_hook = threading.excepthook

    def log_thread_failure(failure: threading.ExceptHookArgs) -> None:
        _log.debug("A thread failed", exc_info=failure.exc_value)
        thread_hook(failure)

    _log.addHandler(handler)
    _log.setLevel(logging.DEBUG)
    threading.excepthook = log_thread_failure
    try:
        yield
    finally:
        threading.excepthook = thread_hook
        _log.setLevel(level)
        _log.removeHandler(handler)
        handler.close()


def explain_unforeseen(error: BaseException, doing: str) -> str:
    """One line for an error that no message was written for. Log it with `exc_info=error`."""
    text = " ".join(str(error).split())
    return (
        f"{doing} failed ({type(error).__name__}: {text}). This is a fault of gapless; "
        f"please report it with the log file, {log_path()}"
    )
