"""Opening the window on a recording or its results."""

from contextlib import closing
from pathlib import Path

from gapless.app.desktop.screen import why_no_window
from gapless.app.desktop.screenshot import check_screenshot
from gapless.app.review.experiment import open_experiment
from gapless.app.review.session import ReviewSession
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike
from gapless.recon.backends import check_backend_name


def review(
    path: str | Path,
    *,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | None = None,
    backend: str = "auto",
    screenshot: str | Path | None = None,
    overwrite: bool = False,
) -> None:
    """Show a raw recording, a reconstruction or a results folder until the window is closed.

    Args:
        instrument, calibration, backend: How a raw recording is reconstructed.
        screenshot: A PNG file in which to save the window, which then closes.
    """
    picture = None if screenshot is None else Path(screenshot)
    if picture:
        check_screenshot(picture, overwrite)
    check_backend_name(backend)
    with closing(ReviewSession(backend)) as session:
        session.adopt(open_experiment(path, instrument, calibration))
        if obstacle := why_no_window():
            raise GaplessError(
                f"{obstacle}; run it on a desktop or under xvfb-run, or use 'gapless export'"
            )
        from gapless.app.gui.window import show_review

        show_review(session, picture)
