"""Where each animal will be: it slides along its own midline, and drifts."""

import numpy as np

from gapless.tracking.curves import Floats, slid, slides
from gapless.tracking.linking.animal import Animal
from gapless.tracking.settings import TrackingSettings

_VELOCITY_S = 0.3  # over which velocities are averaged


def predicted_midlines(
    animals: list[Animal], t_s: float, settings: TrackingSettings
) -> dict[Animal, Floats]:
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
        animal.motion_um_s, animal.followed_s = motion, time_s
