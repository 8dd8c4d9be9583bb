"""What the window's controls do to a live session. Each blocks, so run it as a job."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gapless.app.desktop.names import numbered_path
from gapless.app.live.session import LiveSession
from gapless.app.live.worker import PreviewWorker
from gapless.app.pipelines.calibrate import write_calibration
from gapless.drivers import Controls, DeviceProperty, SensorArray
from gapless.drivers.aids import auto_exposure, autofocus
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.progress import Progress
from gapless.recon.calibration import Calibration, calibrate_frames, frames_wanted

_BACKGROUND_FRAMES = 16
_DIM, _BRIGHT = 0.4, 0.9  # of full scale
_CALIBRATION_FRAMES = 4  # they come in a moment, in which nothing moves, so more would add little

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceChoices:
    """What the devices offer besides the controls."""

    presets: dict[str, tuple[str, ...]] = field(default_factory=dict)
    current: dict[str, str] = field(default_factory=dict)
    """The preset that each group is at; empty if it is at none."""
    cameras: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    settable: tuple[DeviceProperty, ...] = ()
    """The writable properties of the devices that are not cameras."""
    has_focus_stage: bool = True
    stage_um: tuple[float, float] | None = None
    """Where the XY stage is, if there is one."""


def read_choices(session: LiveSession) -> DeviceChoices:
    if (array := session.array) is None:
        return DeviceChoices()
    cameras = tuple(dict.fromkeys(sensor.camera for sensor in array.health()))
    others = tuple(str(d) for d in array.core.getLoadedDevices() if d not in (*cameras, "Core"))
    presets = array.presets()
    return DeviceChoices(
        presets,
        {group: array.current_preset(group) for group in presets},
        cameras,
        others,
        tuple(each for label in others for each in array.properties(label) if not each.read_only),
        bool(array.core.getFocusDevice()),
        array.stage_um,
    )


def set_controls(session: LiveSession, **values: Any) -> None:
    """Change some of the array's `Controls`."""
    session.connected()[0].apply(Controls(**values))


def toggle_sensor(session: LiveSession, number: int) -> None:
    array, _ = session.connected()
    every = set(range(array.instrument.array.rows * array.instrument.array.columns))
    chosen = set(array.controls.sensors or every) ^ {number}
    if not chosen:
        raise GaplessError("that is the last sensor that is on; turn another on first")
    set_controls(session, sensors=None if chosen == every else tuple(sorted(chosen)))


def focus(session: LiveSession, progress: Progress) -> None:
    session.refuse_while_recording("Autofocus")
    _log.info("The focus is at %g µm.", autofocus(session.connected()[0], progress=progress))


def expose(session: LiveSession, progress: Progress) -> None:
    session.refuse_while_recording("Auto exposure")
    array, _ = session.connected()
    peak = auto_exposure(array, progress)
    remedy = "; for more, raise the light or the gain, or lower the frame rate" * (peak < _DIM)
    remedy += "; lower the light or the gain" * (peak > _BRIGHT)
    _log.info(
        "At %.3g ms the brightest parts reach %.0f%% of full scale%s.",
        *(array.controls.exposure_ms, 100 * peak, remedy),
    )


def capture_background(session: LiveSession, progress: Progress) -> None:
    """Freeze the mean of a few frames as the background: all that is in view now will vanish."""
    array, worker = session.connected()
    session.refuse_while_recording("Capture")
    total = np.zeros(array.instrument.frame_shape, np.float32)
    for done in range(_BACKGROUND_FRAMES):
        progress("Capturing the background", done, _BACKGROUND_FRAMES)
        total += array.snap().pixels
    total /= _BACKGROUND_FRAMES
    worker.background.hold(total, "captured")
    _log.info("All that was in view is now background. Reset brings it back.")


def calibrate_now(
    session: LiveSession, folder: Path, progress: Progress, *, beads: bool = False
) -> Calibration:
    """Measure the optics from the specimen in view, use them, and save them in `folder`.

    Args:
        beads: One snapshot will do, and what stands still is no background.
    """
    array, worker = session.connected()
    session.refuse_while_recording("Calibrate now")
    frames, count = [], 1 if beads else min(frames_wanted(array.instrument), _CALIBRATION_FRAMES)
    for done in range(count):
        progress("Taking frames", done, count)
        frames.append(array.snap())
    background = None if beads else worker.background.counts
    found = calibrate_frames(optics_in_use(array, worker), frames, background, progress)
    path = numbered_path(folder, "calibration", ".toml")
    write_calibration(found.instrument, path, {"figures": found.figures()})
    session.switch(replace(session.setup, calibration=path))
    if not beads:  # Set-up has a place of its own for them
        for warning in found.warnings:
            _log.warning("%s", warning)
        if found.undetermined:
            _log.info("%s", " ".join(found.undetermined))
    _log.info(
        "Calibrated: copies were %.1f pixels apart, and are now %.2f. Saved as %s.",
        found.residual_before_px,
        found.residual_after_px,
        path,
    )
    return found


def optics_in_use(array: SensorArray, worker: PreviewWorker) -> Instrument:
    """The array's instrument with its calibration, also before a preview has taken that up."""
    return array.instrument.with_calibration(worker.calibration or array.instrument)
