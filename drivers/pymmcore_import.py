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
    nearest = next((each for each in (folder, *folder.parents) if os.access(each, os.F_OK)), folder)
    if not os.access(nearest, os.W_OK) and "PYMM_LOG_FILE" not in os.environ:
        os.environ["PYMM_LOG_FILE"] = str(Path(tempfile.mkdtemp(prefix="gapless-"), "core.log"))
    level = logging.root.level
    importlib.import_module("pymmcore_plus")
    logging.root.setLevel(level)
