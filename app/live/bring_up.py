"""What the Set-up tab does to a live session. Each blocks, so run it as a job."""

import logging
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
from gapless.drivers import Controls
from gapless.optics import Instrument, load_instrument, save_instrument
from gapless.progress import Progress

_BY_HAND = "hand"

_log = logging.getLogger(__name__)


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
    """The calibration that it measures is used from now on, if that has passed."""
    session.refuse_while_recording("A check")
    (array, worker), setup = session.connected(), session.setup
    source = setup.config or setup.replay
    with _relearning(worker):
        verdict = check_array(array, folder, source, setup.calibration, range_um, progress)
    if verdict.calibration_passed:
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
