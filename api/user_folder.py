"""Where gapless keeps what it remembers from one day to the next."""

import os
from pathlib import Path

import platformdirs

FOLDER_VARIABLE = "GAPLESS_SETTINGS_DIR"


def settings_folder() -> Path:
    return Path(os.environ.get(FOLDER_VARIABLE) or platformdirs.user_config_dir("gapless", False))
