"""Importing pymmcore-plus without two of its side effects."""

import functools
import importlib
import logging
import os
import tempfile
from pathlib import Path

import platformdirs


@functools.cache
def import_pymmcore_plus() -> None:
    """On import it opens a log in the user's folder, or fails, and turns on all debug logging."""
    folder = Path(platformdirs.user_data_dir("pymmcore-plus"), "logs")
    if "PYMM_LOG_FILE" not in os.environ and not _is_writable(folder / "pymmcore-plus.log"):
        os.environ["PYMM_LOG_FILE"] = str(Path(tempfile.mkdtemp(prefix="gapless-"), "core.log"))
    level = logging.root.level
    importlib.import_module("pymmcore_plus")
    logging.root.setLevel(level)


def _is_writable(log: Path) -> bool:
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        log.touch()
    except OSError:
        return False
    return True
