"""The track IDs, midlines and short trails that are drawn over the field."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.app.export import particle_colour

TRAIL_SEGMENTS = 12


@dataclass(frozen=True, eq=False)
class Marks:
    """Where each animal is, and the line that it has just travelled; all in sample µm."""

    particles: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    points_um: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 2)))
    segments_um: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 2, 2)))
    """Pieces of the trails, shaped (piece, start and end, y and x)."""
    segment_particles: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    segment_ages: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    """From 0 at the animal to 1 at the far end of its trail."""
    midlines_um: NDArray[np.float32] | None = None
    """Shaped (animal, head to tail, y and x), and NaN where a body's shape is not known."""

    @classmethod
    def from_tables(cls, animals: pd.DataFrame, trails: pd.DataFrame) -> "Marks":
        """Marks from rows of `particle`, `y_um` and `x_um`; those of `trails` are in time order."""
        particles, points_um = _placed(animals)
        owners, path_um = _placed(trails)
        present = np.isin(owners, particles)
        owners, path_um = owners[present], path_um[present]
        # Thinned alike whatever the frame rate, since drawing costs by the piece.
        _, first, counts = np.unique(owners, return_index=True, return_counts=True)
        along = np.linspace(0, 1, TRAIL_SEGMENTS + 1)
        kept = np.unique(first[:, None] + np.rint(along * (counts[:, None] - 1)).astype(np.int64))
        ages = (np.repeat(first + counts - 1, counts) - np.arange(len(owners))) / np.repeat(
            counts, counts
        )
        owners, path_um, ages = owners[kept], path_um[kept], ages[kept]
        joined = owners[1:] == owners[:-1]
        segments_um = np.stack([path_um[:-1], path_um[1:]], axis=1)[joined]
        return cls(particles, points_um, segments_um, owners[1:][joined], ages[1:][joined])

    def position_um(self, particle: int | None) -> tuple[float, float] | None:
        for y_um, x_um in self.points_um[self.particles == particle].tolist():
            return y_um, x_um
        return None

    def largest_move_um(self, earlier: "Marks") -> float:
        """How far any animal that is in both has moved since `earlier`."""
        _, now, then = np.intersect1d(self.particles, earlier.particles, return_indices=True)
        return float(np.abs(self.points_um[now] - earlier.points_um[then]).max(initial=0))

    def bodies_um(self) -> NDArray[np.float64]:
        """(animal, point, y and x): each midline, or the animal's centre where there is none."""
        centres_um = self.points_um[:, None].repeat(2, axis=1)
        if self.midlines_um is None:
            return centres_um
        return np.where(np.isnan(self.midlines_um), centres_um[:, :1], self.midlines_um)

    def nearest(self, y_um: float, x_um: float, reach_um: float) -> int | None:
        """The animal whose body is nearest to a point, if there is one within reach."""
        bodies_um = self.bodies_um() - (y_um, x_um)
        starts, steps = bodies_um[:, :-1], np.diff(bodies_um, axis=1)
        along = -(starts * steps).sum(axis=2) / np.maximum((steps**2).sum(axis=2), 1e-12)
        nearest_um = starts + np.clip(along, 0, 1)[..., None] * steps
        distances_um = np.linalg.norm(nearest_um, axis=2).min(axis=1)
        if not (distances_um <= reach_um).any():
            return None
        return int(self.particles[distances_um.argmin()])


def colours_of(particles: NDArray[np.int64]) -> NDArray[np.float64]:
    """Each animal's RGBA from 0 to 1, the same as in exported images."""
    distinct, which = np.unique(particles, return_inverse=True)
    colours = np.array([(*particle_colour(particle), 255) for particle in distinct.tolist()])
    return np.asarray(colours.reshape(-1, 4)[which] / 255)


def _placed(table: pd.DataFrame) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The rows that have a position, sorted by animal."""
    particles = table["particle"].to_numpy(np.int64)
    points_um = np.column_stack([table[name].to_numpy(np.float64) for name in ("y_um", "x_um")])
    order = np.argsort(particles, kind="stable")
    order = order[np.isfinite(points_um[order]).all(axis=1)]
    return particles[order], points_um[order]
