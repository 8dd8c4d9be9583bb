"""Install what is missing and run gapless. Arguments are passed on; with none it runs 'live'."""

import os
import sys

from environment import PYTHON, WINDOW_PACKAGES, install_project, install_system_packages, run

if __name__ == "__main__":
    has_screen = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if has_screen and "--headless" not in sys.argv:
        install_system_packages(WINDOW_PACKAGES)
    install_project()
    sys.exit(run(PYTHON, "-m", "gapless", *sys.argv[1:]))
