"""How an analysis is to be tracked, and how far it has come. The plan waits until its end."""

import contextlib
import logging
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from gapless.app.pipelines.notes import apply_corrected_notes
from gapless.app.report import NAME as REPORT
from gapless.errors import GaplessError
from gapless.files import (
    check_folder_writable,
    explaining_damage,
    explaining_write_failure,
    is_being_written,
    replace_file,
    writing_lock,
)
from gapless.optics import Instrument, field_grid
from gapless.progress import Progress
from gapless.records import read_json, to_json
from gapless.storage import Reconstruction
from gapless.tracking import (
    Region,
    Results,
    TrackingSettings,
    is_results,
    load_results,
    track_reconstruction,
)
from gapless.tracking.features.regions import check_regions
from gapless.tracking.results import folder as files
from gapless.wording import counted

PLAN, FAILURE, RECONSTRUCTION = ".tracking.json", ".failed", "reconstruction.ome.zarr"

TrackingChoice = TrackingSettings | Mapping[str, Any] | str | None

logger = logging.getLogger(__name__)


class State(StrEnum):
    """How far a plate's analysis has come."""

    NOT_ANALYSED = "not analysed"
    RUNNING = "being analysed"
    INTERRUPTED = "interrupted"
    FAILED = "failed"
    DONE = "done"


@contextlib.contextmanager
def claiming(folder: Path) -> Iterator[None]:
    """Keep other runs out of a results folder. One that is made and stays empty goes again."""
    files.check_writable(folder, overwrite=True)
    check_folder_writable(folder)
    with writing_lock(folder, within=True):
        (folder / FAILURE).unlink(missing_ok=True)
        yield


def stored_plan(folder: Path) -> dict[str, Any]:
    """An interrupted run's plan, unless the folder has been tracked or corrected since."""
    if not (folder / PLAN).exists():
        return {}
    with explaining_damage(folder / PLAN):
        plan = dict(read_json(folder / PLAN))
        return plan if plan["results"] == files.fingerprint(folder) else {}


def state_of(folder: Path) -> State:
    if is_being_written(folder, within=True):
        return State.RUNNING
    if is_results(folder) and not stored_plan(folder):
        return State.DONE
    if (folder / FAILURE).exists():
        return State.FAILED
    begun = any((folder / name).exists() for name in (PLAN, RECONSTRUCTION, files.OBSERVATIONS))
    return State.INTERRUPTED if begun else State.NOT_ANALYSED


def failure(folder: Path) -> str:
    """Why a plate's last analysis failed, if it did."""
    path = folder / FAILURE
    return path.read_text("utf-8", "replace").strip() if path.exists() else ""


@dataclass(frozen=True)
class TrackingPlan:
    """What to do once the images are there."""

    folder: Path
    settings: TrackingSettings
    regions: tuple[Region, ...]
    earlier: Results | None
    """Results in the folder, which stay if they are what tracking would give."""
    run: Mapping[str, Any]
    """What else a resumed run needs, such as the path of its `source`."""

    @classmethod
    def make(
        cls,
        folder: Path,
        instrument: Instrument,
        choice: TrackingChoice,
        regions: tuple[Region, ...] | None,
        resume: bool,
        run: Mapping[str, Any],
    ) -> Self:
        settings, earlier = TrackingSettings.for_instrument(instrument), None
        if resume:
            plan = stored_plan(folder)
            if is_results(folder) and not plan.get("replace"):
                earlier = load_results(folder)
                settings = earlier.settings
            if plan:
                settings = TrackingSettings(**plan["settings"])
                if regions is None:
                    regions = tuple(Region(**region) for region in plan["regions"])
        if isinstance(choice, str):
            choice = TrackingSettings.preset(choice)
        if not isinstance(choice, TrackingSettings):
            choice = settings.replace(**choice or {})
        if earlier is not None and earlier.settings != choice:
            _check_uncorrected(earlier, "the tracking settings have changed")
        regions = files.read_regions(folder) if regions is None else regions
        check_regions(regions, field_grid(instrument))
        return cls(folder, choice, regions, earlier, run)

    def check_place(self, path: Path, images: Reconstruction | None) -> None:
        """Resuming may renew the tracks of the images at `path`, but never replace others."""
        if self.earlier is None or self.earlier.reconstruction_path == path:
            return
        if images is None or not _are_of(self.earlier, images):
            raise GaplessError(
                f"{self.folder} holds the results of {self.earlier.reconstruction_path}; "
                "choose another folder, or replace them with --overwrite"
            )

    def is_fulfilled(self, images: Reconstruction | None) -> bool:
        """Whether the folder holds all that the run would make of these images."""
        if (results := self.earlier) is None or images is None:
            return False
        return (
            (results.regions, results.reconstruction_path) == (self.regions, images.path)
            and (self.folder / REPORT).exists()
            and not results.exports_are_stale
            and images.complete
            and self._difference(results, images) is None
        )

    def store(self) -> None:
        plan = {
            **self.run,
            "settings": self.settings,
            "regions": self.regions,
            "replace": self.earlier is None,
            "results": files.fingerprint(self.folder),
        }
        with explaining_write_failure(self.folder):
            replace_file(self.folder / PLAN, [to_json(plan)])

    def track(self, images: Reconstruction, progress: Progress) -> Results:
        """Bring the folder's results up to date. A report that they outdate is removed."""
        results = self.earlier
        if results is not None and (difference := self._difference(results, images)):
            if results.edits:  # they stay, and are as finished as they were
                (self.folder / PLAN).unlink(missing_ok=True)
            _check_uncorrected(results, difference)
            logger.info("Tracking again, since %s.", difference)
            results = None
        if results is None:
            apply_corrected_notes(images, self.folder)
            results = track_reconstruction(images, self.settings, progress)
        else:
            logger.info("The tracks are kept, with %s.", counted(len(results.edits), "correction"))
            if self.is_fulfilled(images):
                return results
            results.locate(images.path)
            if results.regions not in ((), self.regions):  # they may have been drawn by hand
                path = self.folder / files.REGIONS
                shutil.copyfile(kept := files.set_aside(path), path)
                logger.info("The earlier regions are kept as %s.", kept)
        (self.folder / REPORT).unlink(missing_ok=True)
        results.set_regions(self.regions)
        results.save(self.folder, overwrite=True)
        replace(self, earlier=results).store()
        return results

    def _difference(self, results: Results, images: Reconstruction) -> str | None:
        if results.settings != self.settings:
            return "the tracking settings have changed"
        if not _are_of(results, images):
            return "the tracks are those of other images"
        if len(results.numbers) != images.written().sum():
            return "the tracks cover other frames than the reconstruction"
        return None


def _are_of(results: Results, images: Reconstruction) -> bool:
    try:
        results.check_images(images)
    except GaplessError:
        return False
    return True


def _check_uncorrected(results: Results, difference: str) -> None:
    if results.edits:
        raise GaplessError(
            f"{difference}, but tracking again would lose the "
            f"{counted(len(results.edits), 'correction')} in {results.folder}; "
            "choose another folder, which may take this one's reconstruction as its input"
        )
