"""Finding animals, keeping their names, and measuring what they do."""

from gapless.tracking.live import LiveTracker
from gapless.tracking.results.edits import Edit
from gapless.tracking.results.folder import is_results
from gapless.tracking.results.results import Results, load_results
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.video import track_reconstruction

__all__ = [
    "Edit",
    "LiveTracker",
    "Results",
    "TrackingSettings",
    "is_results",
    "load_results",
    "track_reconstruction",
]
