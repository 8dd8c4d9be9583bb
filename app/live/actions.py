"""What the window's controls do to a live session. Each blocks, so run it as a job."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gapless.app.desktop.names import numbered_path
from gapless.app.live.aids import autofocus
from gapless.app.live.recording import Take
from gapless.app.live.session import LiveSession
from gapless.drivers import Controls
from gapless.errors import GaplessError
from gapless.optics import save_instrument
from gapless.progress import Progress
from gapless.recon.calibration import calibrate_frames, frames_wanted

_BACKGROUND_FRAMES = 16
_CHANGE_THE_COUNTS = {"exposure_ms", "gain", "illumination"}

_log = logging.getLogger(__name__)


def set_controls(session: LiveSession, **values: Any) -> None:
    """Change some of the array's `Controls`, and drop a background that no longer applies."""
    array, worker = session.connected()
    before = array.controls
    array.apply(Controls(**values))
    background = worker.previewer.background
    changed = {name for name in values if getattr(before, name) != getattr(array.controls, name)}
    if background.frozen and changed & {*_CHANGE_THE_COUNTS, "binning"}:
        _log.warning("The frozen background no longer fits, so it was dropped; capture another.")
    if changed & _CHANGE_THE_COUNTS:
        background.reset()


def parse_sensors(text: str) -> tuple[int, ...] | None:
    """`all` as None, or numbers and ranges such as `0-5, 12`."""
    if text.strip().lower() in ("", "all"):
        return None
    numbers: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})\s*(?:-\s*(\d{1,4})\s*)?", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
        if not span:
            raise GaplessError(f"{text!r} names no sensors; write 'all', or as in '0-5, 12'")
        numbers.update(span)
    return tuple(sorted(numbers))


def format_sensors(sensors: tuple[int, ...] | None) -> str:
    if sensors is None:
        return "all"
    numbers = np.unique(sensors)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def toggle_sensor(session: LiveSession, number: int) -> None:
    array, _ = session.connected()
    every = set(range(array.instrument.array.rows * array.instrument.array.columns))
    chosen = set(array.controls.sensors or every) ^ {number}
    if not chosen:
        raise GaplessError("that is the last sensor that is on; turn another on first")
    set_controls(session, sensors=None if chosen == every else tuple(sorted(chosen)))


def record(session: LiveSession, take: Take) -> None:
    """Go live if need be, and begin a recording under the next free name."""
    array, worker = session.connected()
    array.start()
    session.recordings.start(array, worker, take)


def focus(session: LiveSession, progress: Progress) -> None:
    _log.info("The focus is at %g µm.", autofocus(session.connected()[0], progress=progress))


def capture_background(session: LiveSession, progress: Progress) -> None:
    """Freeze the mean of a few frames as the background: all that is in view now will vanish."""
    array, worker = session.connected()
    total = np.zeros(array.instrument.frame_shape, np.float32)
    for done in range(_BACKGROUND_FRAMES):
        progress("Capturing the background", done, _BACKGROUND_FRAMES)
        total += array.snap().pixels
    total /= _BACKGROUND_FRAMES
    worker.previewer.background.hold(total, "captured")
    _log.info("All that was in view is now background. Reset brings it back.")


def calibrate_now(session: LiveSession, folder: Path, progress: Progress) -> None:
    """Measure the optics from the specimen in view, use them, and save them in `folder`."""
    array, worker = session.connected()
    frames = [array.snap() for _ in range(frames_wanted(array.instrument))]
    previewer = worker.previewer
    found = calibrate_frames(previewer.instrument, frames, previewer.background.counts, progress)
    worker.calibration = found.instrument
    path = numbered_path(folder, "calibration", ".toml")
    folder.mkdir(parents=True, exist_ok=True)
    save_instrument(found.instrument, path)
    session.setup = replace(session.setup, calibration=path)
    for warning in found.warnings:
        _log.warning("%s", warning)
    _log.info(
        "Calibrated: copies were %.2g pixels apart, and are now %.2g. Saved as %s.",
        found.residual_before_px,
        found.residual_after_px,
        path,
    )
