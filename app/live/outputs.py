"""The files that a live run leaves behind."""

import json
import logging
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

from gapless.app.export import draw_frame
from gapless.app.live.session import LiveSession, Outcome
from gapless.app.viewing.names import check_new_file, numbered_path
from gapless.version import VERSION

FORMAT_VERSION = 1

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outputs:
    report: Path | None = None
    picture: Path | None = None
    tracks: Path | None = None

    @classmethod
    def in_new_folder(cls) -> "Outputs":
        """All three, in the working folder or, if that is read-only, among the temporary files."""
        try:
            folder = numbered_path(Path.cwd(), "gapless-live")
            folder.mkdir()
        except OSError:
            folder = Path(tempfile.mkdtemp(prefix="gapless-live-"))
        _log.info("The report, the tracks and a picture are in %s", folder)
        return cls(folder / "report.json", folder / "picture.png", folder / "tracks.csv")

    def check(self, overwrite: bool) -> None:
        """Refuse now what could not be written at the end."""
        if self.report:
            check_new_file(self.report, ".json", overwrite)
        if self.picture:
            check_new_file(self.picture, ".png", overwrite)

    def write_last_preview(self, session: LiveSession) -> None:
        if not (session.last and session.worker):
            _log.warning("The run ended before its first preview, so there is no picture.")
            return
        if self.picture:
            last = session.last
            draw_frame(last.coarse, last.tails, last.scene.instrument).save(self.picture)
        if self.tracks:
            rows = session.worker.previewer.tracker.tails(math.inf)
            rows.to_csv(self.tracks, index=False, float_format="%.3f")

    def write_report(self, outcome: Outcome) -> None:
        if self.report:
            versions = {"format_version": FORMAT_VERSION, "gapless_version": VERSION}
            text = json.dumps(outcome.figures | versions | outcome.context, indent=2, default=str)
            self.report.write_text(text + "\n", encoding="utf-8")
