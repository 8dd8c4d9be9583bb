"""A folder's plates as the window lists them, and the queue that analyses them."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path

from psygnal import Signal

from gapless.app.desktop.jobs import Jobs
from gapless.app.desktop.messages import UNSHOWN, about, cause
from gapless.app.desktop.names import numbered_path
from gapless.app.pipelines.compare import compare
from gapless.app.pipelines.plates import (
    PLATES_STAGE,
    Plate,
    State,
    analyze_plates,
    list_plates,
    read_plate,
)
from gapless.app.review.analysis import AnalysisRequest
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike
from gapless.progress import Progress
from gapless.tracking import is_results
from gapless.wording import counted

QUEUE = "The plates' analysis"
WAITING = "waiting"

_log = logging.getLogger(__name__)


class PlateList:
    """Its queue has a thread of its own, so that one plate can be reviewed meanwhile."""

    changed = Signal()
    """Sent from any thread."""

    def __init__(self) -> None:
        self.queue = Jobs()
        self.folder: Path | None = None
        self.results = Path()
        """The folder that holds each plate's results folder."""
        self._plates: dict[Path, Plate] = {}
        self._queued: dict[Path, str] = {}
        self._instrument: InstrumentLike | None = None

    @property
    def plates(self) -> list[Plate]:
        return list(self._plates.values())

    def state_of(self, plate: Plate) -> str:
        return self._queued.get(plate.results, plate.state)

    def read(self, folder: Path, results: Path | None, instrument: InstrumentLike | None) -> bool:
        """List a folder of recordings, or else of results, on this thread. Say if it is either."""
        if not folder.is_dir() or is_results(folder):
            return False
        results = results or (self.results if folder == self.folder else folder / "results")
        if not (plates := list_plates(folder, results, instrument)):
            results = folder
            plates = [
                read_plate(path, path) for path in sorted(folder.iterdir()) if is_results(path)
            ]
        if plates:
            self.folder, self.results, self._instrument = folder, results, instrument
            self._plates = {plate.results: plate for plate in plates}
            self.changed.emit()
        return bool(plates)

    def read_again(self, plate: Plate) -> None:
        now = read_plate(plate.recording, plate.results, self._instrument)
        if plate.results in (plates := self._plates):
            plates[plate.results] = now
        self.changed.emit()

    def left_to_analyse(self, plates: Sequence[Plate]) -> list[Plate]:
        busy = (State.DONE, State.RUNNING, WAITING)
        return [plate for plate in plates if self.state_of(plate) not in busy]

    def analyse(self, plates: Sequence[Plate], request: AnalysisRequest) -> Future[None]:
        """Queue those that are not done. What was interrupted carries on."""
        if not (plates := self.left_to_analyse(plates)):
            raise GaplessError("no plate is left to analyse; open one to track it again")
        current, mine = 0, {plate.results: WAITING for plate in plates}

        def work(progress: Progress) -> None:
            def report(stage: str, done: int, total: int) -> None:
                nonlocal current
                if stage != PLATES_STAGE:
                    name = plates[current].name
                    progress(f"{name}, {current + 1} of {len(plates)}: {stage}", done, total)
                    return
                if done:
                    self._leave_queue(plates[done - 1])
                if done < total:
                    current, self._queued[plates[done].results] = done, State.RUNNING
                    self.changed.emit()
                    progress(f"{plates[done].name}, {done + 1} of {total}", 0, 1)

            with about(UNSHOWN):
                ended = analyze_plates(plates, progress=report, **request.options())
            if failed := [plate for plate in ended if plate.problem]:
                names = ", ".join(plate.name for plate in failed)
                _log.error(
                    "Not analysed: %s. The first: %s",
                    names,
                    failed[0].problem,
                    extra=cause("plates"),
                )
            else:
                _log.info("Analysed %s.", counted(len(ended), "plate"), extra=cause("plates"))

        def release(_: Future[None]) -> None:
            for plate in plates:
                if plate.results in self._queued:
                    self._leave_queue(plate)

        self._queued.update(mine)
        self.changed.emit()
        future = self.queue.submit(QUEUE, work)
        future.add_done_callback(release)
        return future

    def compare(self, plates: Sequence[Plate], control: str | None, progress: Progress) -> Path:
        """Write a comparison into a new folder among the results, and return its page."""
        if unready := [plate.name for plate in plates if self.state_of(plate) != State.DONE]:
            raise GaplessError(
                f"not analysed yet: {', '.join(unready)}; analyse them, or select those to compare"
            )
        out, folders = numbered_path(self.results, "comparison"), [each.results for each in plates]
        with about(UNSHOWN):
            report = compare(folders, out, control=control, progress=progress).report
        _log.info("The comparison is in %s.", out)
        return report

    def _leave_queue(self, plate: Plate) -> None:
        self.read_again(plate)
        self._queued.pop(plate.results, None)
        self.changed.emit()
