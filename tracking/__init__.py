"""Finding animals, keeping their names, and measuring what they do."""

from gapless.tracking.live import LiveTracker
from gapless.tracking.settings import TrackingSettings

__all__ = ["LiveTracker", "TrackingSettings"]
