"""Finding animals, keeping their track IDs, and measuring what they do."""

from gapless.tracking.features.regions import Region, load_regions, save_regions
from gapless.tracking.footage.footage import Footage, FootageSettings
from gapless.tracking.live import LiveTracker
from gapless.tracking.recorded import track_reconstruction as track_reconstruction
from gapless.tracking.results.edits import Edit
from gapless.tracking.results.folder import is_results as is_results
from gapless.tracking.results.results import Results, load_results
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.straightening import Straightened, straighten
from gapless.tracking.trace import LiveTrace as LiveTrace
from gapless.tracking.trace import Trace as Trace

# The public names. Those imported `as` themselves serve only gapless's other packages.
__all__ = [
    "Edit",
    "Footage",
    "FootageSettings",
    "LiveTracker",
    "Region",
    "Results",
    "Straightened",
    "TrackingSettings",
    "load_regions",
    "load_results",
    "save_regions",
    "straighten",
]
