"""Install what is missing and run the tests. Arguments are passed on to pytest."""

import os
import shutil
import subprocess
import sys

from environment import (
    PYTHON,
    ROOT,
    TEST_PACKAGES,
    VENV,
    install_project,
    install_system_packages,
    run,
)

if __name__ == "__main__":
    os.chdir(ROOT)
    install_system_packages(TEST_PACKAGES)
    # The CUDA kernels are tested without a GPU too. Two builds of CuPy cannot share a folder.
    needs_cupy = sys.platform == "linux" and not any(VENV.glob("lib/*/*/cupy_cuda13x*"))
    install_project("dev,cuda12" if needs_cupy else "dev")
    if os.name != "nt":
        subprocess.run([PYTHON, "scripts/link_types.py"], check=True)
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24"] if shutil.which("xvfb-run") else []
    workers = ["-n", "2", "--dist", "loadgroup"]  # tests/conftest.py forms the groups
    sys.exit(run(*screen, PYTHON, "-m", "pytest", *workers, *sys.argv[1:]))
