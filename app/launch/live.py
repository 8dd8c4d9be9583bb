"""One live run from start to finish, with a window or without."""

import logging
import math
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from gapless.app.desktop.messages import EarlyInbox
from gapless.app.desktop.preferences import load_preferences
from gapless.app.desktop.screen import why_no_window
from gapless.app.live.meter import why_no_pump_rate
from gapless.app.live.outputs import Outputs
from gapless.app.live.session import LiveSession, Outcome
from gapless.app.live.setup import Setup, with_remembered_optics
from gapless.app.viewing.scene import ViewRequest
from gapless.drivers import FaultSettings
from gapless.drivers.termination import stop_on_termination
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike
from gapless.options import options_for
from gapless.progress import Progress, no_progress
from gapless.tracking import TrackingSettings

_UNATTENDED_S = 10.0

_log = logging.getLogger(__name__)


@options_for("faults", FaultSettings)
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
    faults: FaultSettings | None = None,
    follow: int | None = None,
    preset: str | None = None,
    tracking: TrackingSettings | Mapping[str, Any] | None = None,
) -> dict[str, float]:
    """Acquire, reconstruct and track as it happens, and return the run's metrics.

    With no screen it runs headless, by default for 10 s, and unless told where to write it leaves
    a report, the tracks and an image in a new folder.

    Args:
        instrument: A preset's name, a TOML file or an `Instrument`. By default a replayed
            recording's own, else darkfield.
        config: A Micro-Manager configuration, "mcam" or "unpacked". By default the simulator.
        replay: A recording to play as if it were the camera.
        calibration: Measured optics, as a TOML or `.mat` file.
        specimen: A name or an image file. By default worms, or pharynges in fluorescence.
        seed: The simulated specimen's seed.
        backend: `auto`, `cpu` or `cuda`.
        headless: Run the same pipeline without a window.
        seconds: How long to run once the pipeline is up. By default until the window is closed
            or Ctrl-C is pressed, or 10 s if there is a `screenshot` to take.
        report: A JSON file for the metrics.
        screenshot: A PNG file for the window, or when headless for the last preview.
        overwrite: Replace `report` and `screenshot` if they exist.
        progress: Told how many seconds a headless run has lasted.
        faults: How a camera's faults are noticed, and what follows.
        follow: The track ID of an animal to follow closely from the start. The metrics then hold
            `followed_fps`, `followed_share`, `followed_in_contact`, `followed_too_seldom` and,
            for a pharynx that was measured well enough, `pump_rate_hz`.
        preset: The animals. By default adults in darkfield, and pharynges in fluorescence.
        tracking: Whole tracking settings, or changes to the preset.
    """
    if seconds is not None and not 0 < seconds < math.inf:
        raise GaplessError(f"seconds is {seconds:g}, but it must be above 0")
    config, replay, calibration, report, screenshot = (
        None if path is None else Path(path)
        for path in (config, replay, calibration, report, screenshot)
    )
    faults = faults or FaultSettings()
    setup = Setup(instrument, config, replay, calibration, specimen, seed, backend, faults)
    tracking = TrackingSettings.from_options(preset, None) | dict(tracking or {})
    outputs = Outputs(report, screenshot)
    outputs.check(overwrite)
    obstacle = None if headless else why_no_window()
    if seconds is None and (obstacle or screenshot):
        seconds = _UNATTENDED_S
    if config and not (headless or seconds):
        setup = with_remembered_optics(setup, load_preferences())
    with stop_on_termination(), LiveSession(setup, follow, tracking) as session:
        # What was asked for by name must work or be refused before a window opens. A timed run
        # is a measurement, so it does not depend on what the window remembers.
        if headless or obstacle or seconds or tracking or setup != Setup():
            with nullcontext() if headless or obstacle else EarlyInbox():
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
    if follow is not None:
        _warn_about_following(follow, outcome)
    return outcome.metrics


def _warn_about_following(follow: int, outcome: Outcome) -> None:
    if "followed_fps" not in outcome.metrics:
        _log.warning("No animal with track ID %d was being followed at the end.", follow)
    elif outcome.context["tracking"]["calcium"] and "pump_rate_hz" not in outcome.metrics:
        _log.warning("The animal has no pump rate, since %s.", why_no_pump_rate(outcome.metrics))


def _watch(session: LiveSession, seconds: float | None, progress: Progress) -> None:
    """Take the previews as a window would, until the time is up or Ctrl-C is pressed."""
    if seconds is None:
        _log.info("Running until Ctrl-C.")
    with suppress(KeyboardInterrupt):
        worker = session.connected()[1]
        worker.ask_for(ViewRequest(chosen=session.follow, choice=0))
        session.start()
        while not (seconds and session.has_run_for(seconds)):
            if preview := session.take(timeout_s=0.1):
                session.shown(preview)
                worker.ask_for(ViewRequest(chosen=preview.chosen, choice=0))
            session.raise_faults()
            if seconds and session.is_up:
                total = math.ceil(seconds)
                progress("Live, seconds", min(int(session.meter.elapsed_s), total), total)
