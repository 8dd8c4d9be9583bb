"""What the Set-up tab does to a live session. Each blocks, so run it as a job."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gapless.app.characterization.sweep import sweep_focus
from gapless.app.characterization.verdict import Verdict
from gapless.app.desktop.names import numbered_path
from gapless.app.live.actions import optics_in_use
from gapless.app.live.session import LiveSession
from gapless.app.live.worker import PreviewWorker
from gapless.app.pipelines.calibrate import read_notes, write_calibration
from gapless.app.pipelines.checkup import check_array
from gapless.drivers import Controls, SensorArray
from gapless.errors import GaplessError
from gapless.optics import Instrument, load_instrument, save_instrument
from gapless.optics.characterization.beads import shift_px
from gapless.optics.wiring import Wiring
from gapless.progress import Progress

_BY_HAND = "hand"
_MOVE_SHARE = 0.15  # of a sensor's shorter side, so that most beads stay on it
_MOST_SENSORS = 9

_log = logging.getLogger(__name__)


def exchanged(optics: Instrument, one: int, other: int) -> Instrument:
    """With the images at two true places exchanged."""
    wiring = Wiring.of(optics)
    for values in wiring:
        values[[one, other]] = values[[other, one]]
    return wiring.on(optics)


def flipped(optics: Instrument, place: int, axis: int) -> Instrument:
    wiring = Wiring.of(optics)
    wiring.flips[place, axis] ^= True
    return wiring.on(optics)


def set_by_hand(
    session: LiveSession, folder: Path, change: Callable[[Instrument], Instrument]
) -> None:
    """Use and save a changed calibration. A run of such changes shares one file."""
    changed, path = change(optics_in_use(*session.connected())), session.setup.calibration
    if not (path and path.is_file() and read_notes(path).get("made_by") == _BY_HAND):
        path = numbered_path(folder, "calibration", ".toml")
    write_calibration(changed, path, {"made_by": _BY_HAND})
    session.switch(replace(session.setup, calibration=path))


def sweep(session: LiveSession, range_um: float | None, progress: Progress) -> list[str]:
    """Leave the stage at the best focus for all, and say how to level the specimen."""
    session.refuse_while_recording("A sweep")
    array, worker = session.connected()
    optics = optics_in_use(array, worker)
    with _relearning(worker):
        found = sweep_focus(array, range_um, progress).arranged(optics)
        array.apply(Controls(focus_um=found.middle_um))
    sentences = [*found.advice(optics), f"The focus is now at {array.controls.focus_um:g} µm."]
    if missed := int(np.isnan(found.best_um).sum()):
        sentences.append(f"{missed} of the sensors did not come into focus within the sweep.")
    return sentences


def magnification_by_stage(array: SensorArray, progress: Progress) -> float:
    """From how far the image moves with the XY stage, which then goes back."""
    if (start_um := array.stage_um) is None:
        raise GaplessError("there is no XY stage to move; use a known length")
    instrument, (y_um, x_um) = array.instrument, start_um
    step_um = _MOVE_SHARE * instrument.sensor_size_um.min() / instrument.magnification
    places_um, frames = [], []
    try:
        array.move_stage(y_um, x_um - step_um)  # so that both places are reached from one side
        for done, offset_um in enumerate((-step_um / 2, step_um / 2)):
            progress("Moving the stage", done, 2)
            places_um.append(array.move_stage(y_um, x_um + offset_um))
            frames.append(array.snap())
    finally:
        array.move_stage(y_um, x_um)
    if (moved_um := math.dist(*places_um)) < step_um / 2:
        raise GaplessError("the XY stage hardly moved; bring it away from the end of its travel")
    expected_px = moved_um * instrument.magnification / instrument.pixel_um
    before, after = (each.pixels.reshape(-1, *instrument.sensor_shape) for each in frames)
    sensors = frames[0].present_sensors()
    sensors = sensors[:: math.ceil(len(sensors) / _MOST_SENSORS)]
    shifts_px = np.array([shift_px(before[n], after[n], expected_px) for n in sensors])
    if np.isnan(shifts_px).mean() > 0.5:
        raise GaplessError(
            "the images before and after the move do not match; put beads in focus, and check "
            "that the instrument's magnification is roughly right"
        )
    return float(np.nanmedian(shifts_px) * instrument.pixel_um / moved_um)


def use_magnification(session: LiveSession, folder: Path, magnification: float) -> None:
    """It is part of the instrument, so that is saved as a new file and used from now on."""
    setup = session.setup
    stated = setup.instrument or (
        session.connected()[0].instrument if setup.replay else "darkfield"
    )
    path = numbered_path(folder, "instrument", ".toml")
    folder.mkdir(parents=True, exist_ok=True)
    save_instrument(load_instrument(stated).replace(magnification=round(magnification, 4)), path)
    session.switch(replace(setup, instrument=path), keep_controls=True)
    _log.info("The instrument is saved as %s, and in use.", path)


def check_now(
    session: LiveSession, folder: Path, range_um: float | None, progress: Progress
) -> Verdict:
    """The calibration that it measures is used from now on."""
    session.refuse_while_recording("A check")
    (array, worker), setup = session.connected(), session.setup
    source = setup.config or setup.replay
    with _relearning(worker):
        verdict = check_array(array, folder, source, setup.calibration, range_um, progress)
    session.switch(replace(session.setup, calibration=verdict.calibration))
    return verdict


@contextmanager
def _relearning(worker: PreviewWorker) -> Iterator[None]:
    """Beads that go through focus seem to move, and what is learnt from them fits nothing."""
    try:
        yield
    finally:
        if not worker.background.frozen:
            worker.background.reset()
