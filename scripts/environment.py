"""Install what the project needs into .venv, if it is not there yet. Standard library only."""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
CONSTRAINTS = ROOT / "scripts" / "constraints.txt"

# Debian's and Ubuntu's names. Other systems that show a desktop have these libraries already.
WINDOW_PACKAGES = [
    "fonts-dejavu-core", "libdbus-1-3", "libegl1", "libfontconfig1", "libgl1", "libgl1-mesa-dri",
    "libglx-mesa0", "libxcb-cursor0", "libxcb-icccm4", "libxcb-image0", "libxcb-keysyms1",
    "libxcb-render-util0", "libxcb-shape0", "libxcb-xinerama0", "libxkbcommon-x11-0",
]  # fmt: skip
TEST_PACKAGES = [*WINDOW_PACKAGES, "g++", "xauth", "xvfb"]


def install_system_packages(packages: list[str]) -> None:
    """Install those that are missing if we are root; otherwise stop with the line to run."""
    if not shutil.which("dpkg-query"):
        return
    query = ["dpkg-query", "--show", "--showformat=${Package} ${db:Status-Status}\n", *packages]
    listed = subprocess.run(query, capture_output=True, text=True).stdout.splitlines()
    missing = [name for name in packages if f"{name} installed" not in listed]
    if not missing:
        return
    if os.geteuid() != 0:
        sys.exit(
            "Some system packages are missing. Run this, and then the same command again:\n\n"
            f"    sudo apt-get update && sudo apt-get install -y {' '.join(missing)}\n"
        )
    print(f"Installing system packages: {' '.join(missing)}", flush=True)
    quiet = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
    for command in (["update"], ["install", "-y", "--no-install-recommends", *missing]):
        if subprocess.run(["apt-get", "-qq", *command], env=quiet).returncode:
            sys.exit(f"apt-get failed; install these and try again: {' '.join(missing)}")


def install_project(extra: str = "") -> None:
    """Install the checkout as an editable package, at the versions that it is tested with."""
    recipe = (ROOT / "pyproject.toml").read_bytes() + CONSTRAINTS.read_bytes() + os.fsencode(ROOT)
    stamp = VENV / f"installed-{hashlib.sha256(recipe + extra.encode()).hexdigest()[:16]}"
    if stamp.exists() and PYTHON.exists():
        return
    if not PYTHON.exists() or not _succeeds([PYTHON, "-m", "pip", "--version"]):
        _create_venv()
    print("Installing gapless into .venv; this takes a minute or two.", flush=True)
    wanted = ["-c", CONSTRAINTS.relative_to(ROOT), "-e", f".[{extra}]" if extra else "."]
    pip = [PYTHON, "-m", "pip", "install", "--quiet"]
    uv = [PYTHON, "-m", "uv", "pip", "install", "--quiet", "--compile-bytecode", "-p", PYTHON]
    # uv is several times faster, but does not read pip's settings, which a campus proxy may need.
    installed = _succeeds([*pip, "uv"]) and _succeeds([*uv, *wanted])
    if not installed and subprocess.run([*pip, *wanted], cwd=ROOT).returncode:
        sys.exit("The installation failed; pip's message above says why.")
    stamp.touch()


def run(*command: str | Path) -> int:
    """Run a command to its end. Ctrl-C reaches it too, and it is left to stop in good order."""
    if os.name != "nt":
        os.execvp(command[0], [str(word) for word in command])
    with subprocess.Popen(command) as process:
        while True:
            try:
                return process.wait()
            except KeyboardInterrupt:
                continue


def _succeeds(command: list[str | Path]) -> bool:
    return subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0


def _create_venv() -> None:
    names = [sys.executable, *(f"python3.{minor}" for minor in range(11, 15))]
    recent = ["-c", "import sys; sys.exit(sys.version_info < (3, 11))"]
    python = next((n for n in names if shutil.which(n) and _succeeds([n, *recent])), None)
    if python is None:
        sys.exit("gapless needs Python 3.11 or later; install it and run this again.")
    if not _succeeds([python, "-c", "import ensurepip"]):
        install_system_packages([f"{Path(shutil.which(python) or python).resolve().name}-venv"])
    if subprocess.run([python, "-m", "venv", VENV]).returncode:
        sys.exit(f"Python could not create {VENV}; its message above says why.")
