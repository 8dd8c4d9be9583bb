"""What is remembered of one body from frame to frame, and where it will be next."""

from collections import deque
from dataclasses import dataclass, field, replace
from statistics import median

import numpy as np

from gapless.tracking.curves import Floats, slid, slides
from gapless.tracking.detection.detection import Blob, Posture
from gapless.tracking.linking.body import Body
from gapless.tracking.settings import TrackingSettings

MAX_LENGTH_CHANGE = 0.12
"""A midline this much off its animal's usual length has taken a short cut through a coil."""
UNLIKE = 4.0
"""What is so many times dimmer or brighter than an animal is something else."""
_MAX_SWELLING = 1.35
"""A body this much wider anywhere than it usually is at its widest is lying against itself."""

_SAMPLE_EVERY_S, _SAMPLES = 0.2, 51
_NEW_LOOKS = 1 / 3  # the share of each sample in what is remembered
_VELOCITY_S = 0.3  # over which velocities are averaged


@dataclass(eq=False)
class Animal:
    body: Body
    area_um2: float
    t_s: float
    """When it was last found."""
    motion_um_s: Floats = field(default_factory=lambda: np.zeros(3))
    """Its slide along its own midline towards node 0, and its drift (y, x) on top of that."""
    followed_s: float = 0.0
    doubted_s: float = -np.inf
    """When other explanations of its shape were last tried, which left it with `misfit`."""
    misfit: float = 0.0
    _sizes: deque[tuple[float, ...]] = field(default_factory=lambda: deque(maxlen=_SAMPLES))
    _usual: tuple[float, ...] = (0.0, np.inf)
    _sampled_s: float = -np.inf

    def take(self, blob: Blob, posture: Posture, t_s: float) -> bool:
        """Make a posture its own, unless that is of an unlikely size for it."""
        widest_um, old = float(posture.widths_um.max()), self.body
        if due := abs(t_s - self._sampled_s) >= _SAMPLE_EVERY_S and not blob.cut:
            self._sizes.append((posture.length_um, widest_um))
            self._usual, self._sampled_s = tuple(map(median, zip(*self._sizes, strict=True))), t_s
        length_um, usual_widest_um = self._usual
        # Coiling only ever shortens a midline, whereas an animal that comes into view grows.
        grown = posture.length_um > (1 + MAX_LENGTH_CHANGE) * length_um
        short = posture.length_um < (1 - MAX_LENGTH_CHANGE) * length_um and not blob.cut
        if not grown and (short or widest_um > _MAX_SWELLING * usual_widest_um):
            return False
        looks = old.light, old.length_um, old.widths_um
        if share := 1.0 if grown or blob.cut or not old.measured else due * _NEW_LOOKS:
            self.area_um2 += share * (blob.area_um2 - self.area_um2)
            looks = (
                old.light + share * (posture.light - old.light),
                old.length_um + share * (posture.length_um - old.length_um),
                old.widths_um + share * (posture.widths_um - old.widths_um),
            )
        self.body = Body(posture.midline_um, *looks, old.model, measured=True, credit=1.0)
        return True

    def at(self, midline_um: Floats) -> Body:
        return replace(self.body, midline_um=midline_um)


def predicted_midlines(
    animals: list[Animal], t_s: float, settings: TrackingSettings
) -> dict[Animal, Floats]:
    """Each slides along its own midline, and drifts."""
    if not animals:
        return {}
    # No worm holds its course for long, so a longer wait does not carry it further.
    limit_s = max(settings.memory_s, 1.0)
    ahead_s = np.clip([t_s - animal.t_s for animal in animals], -limit_s, limit_s)
    moves = ahead_s[:, None] * [animal.motion_um_s for animal in animals]
    midlines = slid(np.array([animal.body.midline_um for animal in animals]), moves[:, 0])
    return dict(zip(animals, midlines + moves[:, None, 1:], strict=True))


def update_velocities(
    animals: list[Animal], before: dict[Animal, Floats], t_s: float, settings: TrackingSettings
) -> None:
    """Learn from the animals' moves since their midlines were `before`."""
    animals = [animal for animal in animals if animal.t_s != t_s]
    if not animals:
        return
    old = np.array([before[animal] for animal in animals])
    new = np.array([animal.body.midline_um for animal in animals])
    distances = slides(old, new)
    drifts = (new - slid(old, distances)).mean(axis=1)
    steps_s = t_s - np.array([animal.t_s for animal in animals])
    followed_s = np.abs(steps_s) + [animal.followed_s for animal in animals]
    shares = np.minimum(1, np.abs(steps_s) / np.minimum(followed_s, _VELOCITY_S))
    latest = np.column_stack([distances, drifts]) / steps_s[:, None]
    motions = np.array([animal.motion_um_s for animal in animals])
    motions += shares[:, None] * (latest - motions)
    motions = motions.clip(-settings.max_speed_um_s, settings.max_speed_um_s)
    for animal, motion, time_s in zip(animals, motions, followed_s.tolist(), strict=True):
        animal.motion_um_s, animal.followed_s, animal.t_s = motion, time_s, t_s
