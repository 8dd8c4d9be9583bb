"""Opening the window on a recording or its results."""

from contextlib import closing
from pathlib import Path

from gapless.app.desktop.messages import EarlyInbox
from gapless.app.desktop.screen import why_no_window
from gapless.app.desktop.screenshot import check_screenshot
from gapless.app.review.analysis import AnalysisRequest
from gapless.app.review.session import ReviewSession
from gapless.errors import GaplessError
from gapless.logs import logging_to_file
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
    """Show a recording, a reconstruction, results or a folder of plates until the window closes.

    Args:
        path: What to open. The results of an ordinary video open on that video.
        instrument: For a raw recording, the optics in place of its own.
        calibration: For a raw recording, measured optics, which Analyse then uses too.
        backend: Where a raw recording is reconstructed: ``"auto"``, ``"cpu"`` or ``"cuda"``.
        screenshot: A PNG file in which to save the window, which then closes.
        overwrite: Replace a screenshot that exists.
    """
    png = None if screenshot is None else Path(screenshot)
    if png:
        check_screenshot(png, overwrite)
    check_backend_name(backend)
    with logging_to_file(), EarlyInbox(), closing(ReviewSession(backend)) as session:
        session.request = AnalysisRequest(instrument, calibration, backend=backend)
        session.open_now(path)
        if obstacle := why_no_window():
            raise GaplessError(
                f"{obstacle}; run it on a desktop or under xvfb-run, or use 'gapless export'"
            )
        from gapless.app.gui.window import show_review

        show_review(session, png)
