"""The files that a live run leaves behind."""

import logging
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

from gapless.app.desktop.names import numbered_path
from gapless.app.desktop.screenshot import check_screenshot, save_screenshot
from gapless.app.export import draw_frame
from gapless.app.live.session import LiveSession, Outcome
from gapless.app.pipelines.report_file import check_report, write_report
from gapless.errors import GaplessError

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outputs:
    report: Path | None = None
    screenshot: Path | None = None
    tracks: Path | None = None

    @classmethod
    def in_new_folder(cls) -> "Outputs":
        """All three, in the working folder or, if that is read-only, among the temporary files."""
        try:
            folder = numbered_path(Path.cwd(), "gapless-live")
            folder.mkdir()
        except OSError:
            folder = Path(tempfile.mkdtemp(prefix="gapless-live-"))
        _log.info("The report, the tracks and an image are in %s", folder)
        return cls(folder / "report.json", folder / "picture.png", folder / "tracks.csv")

    def check(self, overwrite: bool) -> None:
        """Refuse now what could not be written at the end."""
        if self.report:
            check_report(self.report, overwrite)
        if self.screenshot:
            check_screenshot(self.screenshot, overwrite)
        if self.report and self.screenshot and self.report.resolve() == self.screenshot.resolve():
            raise GaplessError(f"the report and the screenshot are both {self.report}; rename one")

    def write_last_preview(self, session: LiveSession) -> None:
        if not (session.last and session.worker):
            _log.warning("The run ended before its first preview, so there is no image.")
            return
        if self.screenshot:
            last = session.last
            save_screenshot(
                draw_frame(last.coarse, last.trails, last.scene.instrument), self.screenshot
            )
        if self.tracks:
            rows = session.worker.previewer.tracker.tails(math.inf)
            rows.to_csv(self.tracks, index=False, float_format="%.3f")

    def write_report(self, outcome: Outcome) -> None:
        if self.report:
            write_report(self.report, outcome.metrics | outcome.context)
