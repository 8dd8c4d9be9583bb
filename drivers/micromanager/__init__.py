"""Micro-Manager's core and its devices, operated as one instrument.

Other packages take pymmcore-plus's names only after importing this one, which tames its import.
"""

import importlib
import logging
import os
import tempfile
from pathlib import Path

import platformdirs


def _import_pymmcore_plus() -> None:
    """On import it opens a log in the user's folder, or fails, and turns on all debug logging."""
    log = Path(platformdirs.user_data_dir("pymmcore-plus"), "logs", "pymmcore-plus.log")
    if "PYMM_LOG_FILE" not in os.environ:
        try:
            log.parent.mkdir(parents=True, exist_ok=True)
            log.touch()
        except OSError:
            os.environ["PYMM_LOG_FILE"] = str(Path(tempfile.mkdtemp(prefix="gapless-"), "core.log"))
    level = logging.root.level
    importlib.import_module("pymmcore_plus")
    logging.root.setLevel(level)


_import_pymmcore_plus()
