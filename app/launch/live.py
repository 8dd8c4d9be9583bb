"""One live run from start to finish, with a window or without."""

import logging
import math
from contextlib import suppress
from pathlib import Path

from gapless.app.desktop.screen import why_no_window
from gapless.app.live.outputs import Outputs
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike
from gapless.progress import Progress, no_progress

_UNATTENDED_S = 10.0

_log = logging.getLogger(__name__)


def live(
    instrument: InstrumentLike | None = None,
    *,
    config: str | Path | None = None,
    replay: str | Path | None = None,
    calibration: str | Path | None = None,
    specimen: str | None = None,
    seed: int = 0,
    backend: str = "auto",
    headless: bool = False,
    seconds: float | None = None,
    report: str | Path | None = None,
    screenshot: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> dict[str, float]:
    """Film, reconstruct and track as it happens, and return the run's figures.

    With no screen it runs headless, by default for 10 s, and unless told where to write it leaves
    a report, the tracks and a picture in a new folder.

    Args:
        config: A Micro-Manager configuration. By default the simulator films `specimen`.
        replay: A recording to play as if it were the camera.
        seconds: How long to run once the pipeline is up. By default until the window is closed
            or Ctrl-C is pressed, or 10 s if there is a `screenshot` to take.
        report: A JSON file for the figures.
        screenshot: A PNG file for the window, or when headless for the last preview.
    """
    if seconds is not None and not 0 < seconds < math.inf:
        raise GaplessError(f"seconds is {seconds:g}, but it must be above 0")
    config, replay, calibration, report, screenshot = (
        None if path is None else Path(path)
        for path in (config, replay, calibration, report, screenshot)
    )
    setup = Setup(instrument, config, replay, calibration, specimen, seed, backend)
    outputs = Outputs(report, screenshot)
    outputs.check(overwrite)
    obstacle = None if headless else why_no_window()
    if seconds is None and (obstacle or screenshot):
        seconds = _UNATTENDED_S
    with LiveSession(setup) as session:
        # What was asked for by name must work or be refused before a window opens. A timed run
        # is a measurement, so it does not depend on what the window remembers.
        if headless or seconds or setup != Setup():
            session.connected()
        if obstacle:
            _log.info("%s, so this runs for %g s without a window.", obstacle, seconds)
        if headless or obstacle:
            _watch(session, seconds, progress)
            session.conclude()
            if obstacle and outputs == Outputs():
                outputs = Outputs.in_new_folder()
            outputs.write_last_preview(session)
        else:
            from gapless.app.gui.window import show_live

            show_live(session, seconds, screenshot)
        outcome = session.conclude()
    outputs.write_report(outcome)
    return outcome.figures


def _watch(session: LiveSession, seconds: float | None, progress: Progress) -> None:
    """Take the previews as a window would, until the time is up or Ctrl-C is pressed."""
    if seconds is None:
        _log.info("Running until Ctrl-C.")
    with suppress(KeyboardInterrupt):
        session.start()
        while not (seconds and session.has_run_for(seconds)):
            if preview := session.take(timeout_s=0.1):
                session.shown(preview)
            session.raise_faults()
            if seconds and session.is_up:
                total = math.ceil(seconds)
                progress("Live, seconds", min(int(session.meter.elapsed_s), total), total)
