"""From a reconstruction on disk to a folder of tracks, measurements and traces."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gapless.progress import Progress, no_progress
from gapless.storage import open_reconstruction
from gapless.tracking import Results, TrackingSettings, track_reconstruction
from gapless.tracking.results.folder import check_writable


def track(
    reconstruction: str | Path,
    folder: str | Path,
    *,
    settings: TrackingSettings | Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Results:
    """Track the animals in a reconstruction, and write the results to a folder.

    Args:
        reconstruction: An OME-Zarr that `reconstruct` wrote.
        folder: Where to write. It may hold other files, which are left alone.
        settings: Whole settings, or changes to the preset for the reconstruction's instrument:
            adults in darkfield, and pharynges with their pumps in fluorescence.
        overwrite: Replace results that are in the folder.
        progress: Told of each frame; an exception from it cancels, and nothing is written.
    """
    video = open_reconstruction(reconstruction)
    if not isinstance(settings, TrackingSettings):
        settings = TrackingSettings.for_instrument(video.instrument).replace(**settings or {})
    check_writable(Path(folder).resolve(), overwrite=overwrite)
    results = track_reconstruction(video, settings, progress)
    results.save(folder, overwrite=overwrite)
    return results
