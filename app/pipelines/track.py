"""From a reconstruction or an ordinary video on disk to a folder of tracks and measurements."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gapless.app import report as reports
from gapless.app.pipelines.notes import apply_corrected_notes
from gapless.app.pipelines.tracking_plan import PLAN, claiming
from gapless.errors import GaplessError
from gapless.progress import Progress, no_progress
from gapless.storage import open_reconstruction
from gapless.tracking import (
    Footage,
    FootageSettings,
    Region,
    Results,
    TrackingSettings,
    load_regions,
    track_reconstruction,
)
from gapless.tracking.features.regions import check_regions, with_distinct_names
from gapless.tracking.results.folder import check_writable, read_regions
from gapless.tracking.results.images import Images


def track(
    reconstruction: str | Path,
    folder: str | Path,
    *,
    settings: TrackingSettings | Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
    pixel_um: float | None = None,
    fps: float | None = None,
    polarity: str | None = None,
    regions: str | Path | Iterable[Region] | None = None,
    preset: str | None = None,
) -> Results:
    """Track the animals in a reconstruction or a video, and write the results to a folder.

    Args:
        reconstruction: An OME-Zarr that `reconstruct` wrote, or an ordinary video: an MP4 or AVI
            file, a TIFF stack, or a folder of frames.
        folder: Where to write. It may hold other files, which are left alone.
        settings: Whole settings, or changes to the preset for the reconstruction's instrument:
            adults in darkfield and in videos, and pharynges with their pumps in fluorescence.
        overwrite: Replace results that are in the folder. Their regions stay.
        progress: Told of each frame; an exception from it cancels, and nothing is written.
        pixel_um: A video's pixel size at the specimen. Only an OME-TIFF says its own.
        fps: A video's frame rate, in place of the one that its file says.
        polarity: Whether a video's animals are "dark" or "bright". By default that is measured.
        regions: Regions of the plate, or a file of them, in which to count time and entries.
        preset: The animals, which `settings` may then change.
    """
    given, target = (
        FootageSettings().replace(pixel_um=pixel_um, fps=fps, polarity=polarity),
        Path(folder).resolve(),
    )
    with _open(Path(reconstruction), given) as images, claiming(target):
        if not isinstance(settings, TrackingSettings):
            usual = TrackingSettings.for_instrument(images.instrument)
            usual = usual if preset is None else TrackingSettings.preset(preset)
            settings = usual.replace(**settings or {})
        elif preset is not None:
            raise GaplessError("preset and settings both give whole settings; leave one out")
        check_writable(target, overwrite=overwrite)
        if isinstance(regions, str | Path):
            regions = load_regions(regions)
        regions = read_regions(target) if regions is None else with_distinct_names(regions)
        check_regions(regions, images.grids[0])
        apply_corrected_notes(images, target)
        results = track_reconstruction(images, settings, progress)
        results.set_regions(regions)
        had_report = _remove_report(target)
        results.save(folder, overwrite=overwrite)
        (target / PLAN).unlink(missing_ok=True)
        if had_report:
            reports.write_report(results, images, progress)
    results.on_save.append(reports.refresh_report)
    return results


def _remove_report(folder: Path) -> bool:
    """It tells of the tracks that are being replaced. Somebody else's page stays."""
    try:
        reports.check_replaceable(folder)
        (folder / reports.NAME).unlink()
    except (GaplessError, FileNotFoundError):
        return False
    return True


def _open(path: Path, given: FootageSettings) -> Images:
    if path.exists() and not (path / "zarr.json").exists() and path.suffix.lower() != ".zarr":
        return Footage(path, given)
    reconstruction = open_reconstruction(path)
    if options := given.model_dump(exclude_none=True):
        raise GaplessError(
            f"{path} is a reconstruction, which knows its own pixels and times; "
            f"leave out --{next(iter(options)).replace('_', '-')}"
        )
    return reconstruction
