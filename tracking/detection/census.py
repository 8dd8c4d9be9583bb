"""A count of the shapes that were not tracked, and of those among them that look like animals."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gapless.tracking.curves import norm
from gapless.tracking.detection.detection import Blob, posture_of
from gapless.tracking.settings import PRESETS, TrackingSettings

REJECTIONS = {
    "small": ("too short", "lower length_um"),
    "vast": ("too large to untangle", "check the background, or use fewer animals"),
    "thin": ("too thin", "lower width_um"),
    "thick": ("too thick", "raise width_um"),
    "round": ("too round for a worm", "raise width_um if they are animals"),
    "dim": ("much dimmer than the rest, like ghosts", "lower ghost_share"),
}

_MOST_SAMPLES = 40
_WORM_LIKE = 6.0  # lengths over widths; an egg has 2, and a blurred first-stage larva about 8


class LeftOut(NamedTuple):
    reason: str
    bodies: int
    remedy: str
    worm_like: int = 0
    """How many of them have a worm's shape and brightness, and move."""


def lifeless(bodies: int) -> LeftOut:
    """The shapes of a specimen that shows no sign of animals."""
    return LeftOut("unlike an animal", bodies, "set track_anything=true")


class Census:
    """Looks at a few frames, spread over the video."""

    def __init__(self, frames: int, settings: TrackingSettings) -> None:
        self._settings, self._every = settings, -(-frames // _MOST_SAMPLES)
        self._shapes: list[Counter[str]] = []
        self._worms: list[list[Blob]] = []

    def note(self, place: int, unclaimed: Sequence[Blob], brightness: Sequence[float]) -> None:
        """Take a frame's untracked shapes, and its tracked animals' brightness."""
        if place % self._every:
            return
        least = self._settings.ghost_share * float(np.median(brightness)) if brightness else 0.0
        self._shapes.append(Counter(blob.rejection or "" for blob in unclaimed))
        self._worms.append([blob for blob in unclaimed if _is_worm_like(blob, least)])

    def left_out(self) -> list[LeftOut]:
        """For each reason, the number that at least a quarter of the frames hold."""
        moving, count = [], len(self._worms)
        for place, blobs in enumerate(self._worms):
            others = self._worms[place - count // 2]  # in a snapshot, the same: nothing has moved
            moving.append(
                Counter(blob.rejection or "" for blob in blobs if _has_moved(blob, others))
            )
        rows = []
        for name, (reason, remedy) in REJECTIONS.items():
            bodies, worms = (
                int(np.quantile([count[name] for count in counts], 0.75, method="higher"))
                for counts in (self._shapes, moving)
            )
            settings = self._settings
            if (
                worms
                and name in ("small", "thin")
                and settings.width_um > PRESETS["mixed"]["width_um"]
            ):
                remedy = "use the preset mixed"
            if bodies:
                rows.append(LeftOut(reason, bodies, remedy, worms))
        return sorted(rows, key=lambda row: -row.bodies)


def _is_worm_like(blob: Blob, least_brightness: float) -> bool:
    if blob.rejection == "vast":
        return False
    slender = blob.area_um2 > _WORM_LIKE * blob.thickness_um**2
    return slender and blob.brightness > least_brightness and posture_of(blob) is not None


def _has_moved(blob: Blob, others: list[Blob]) -> bool:
    return all(norm(other.centre_um - blob.centre_um) > blob.thickness_um for other in others)
