"""Whether a window can open here, found out without importing Qt."""

import os
import subprocess
import sys

_PROBE_TIMEOUT_S = 60


def why_no_window() -> str | None:
    """What stands in the way of a window, as the start of a sentence; None if nothing does."""
    if sys.platform in ("win32", "darwin"):
        return None
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return "There is no screen"
    # Qt aborts the whole process when the display or a system library is missing.
    command = [sys.executable, "-P", "-m", "gapless.app.gui.probe"]
    try:
        probe = subprocess.run(command, capture_output=True, text=True, timeout=_PROBE_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        return "The screen does not answer"
    if probe.returncode == 0:
        return None
    lines = probe.stderr.strip().splitlines() or ["no reason was given"]
    reason = lines[-1] if lines[0].startswith("Traceback") else lines[0]
    return f"Qt cannot open a window ({reason})"
