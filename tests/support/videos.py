"""True pictures of simulated animals, played to the tracker as a reconstruction."""

from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.optimize import linear_sum_assignment

from gapless.drivers.simulation import Animals, Pharynx, Worm, truth_image
from gapless.drivers.simulation.specimens.bodies import bend, worm_skin
from gapless.optics import Grid, load_instrument
from gapless.storage import ReconstructedFrame, Record, TiledImage
from gapless.tracking import Results, TrackingSettings, track_reconstruction
from gapless.tracking.features.drift import plate_drift_um
from gapless.tracking.observations import blank_rows
from gapless.tracking.results.automatic import Automatic


class Video:
    """`specimen_at(t_s)` may hide animals, and `gain_at(t_s)` dims or brightens the picture."""

    path, identity, record = None, "played", Record()

    def __init__(
        self,
        specimen,
        times_s,
        *,
        pixel_um=None,
        reach_um=3000,
        specimen_at=None,
        gain_at=None,
        numbers=None,
    ):
        glowing = any(isinstance(animal, Pharynx) for animal in getattr(specimen, "animals", ()))
        self.instrument = load_instrument("fluorescence" if glowing else "darkfield")
        self.specimen, self.times_s = specimen, np.array(times_s, float)
        step_s = np.diff(self.times_s).min(initial=1.0)
        self.numbers = np.round(self.times_s / step_s if numbers is None else numbers).astype(
            np.int64
        )
        pixel_um = pixel_um or (3.0 if glowing else 9.0)
        size = int(2 * reach_um / pixel_um)
        self.grids = [Grid((size, size), (-reach_um, -reach_um), pixel_um)]
        self._specimen_at = specimen_at or (lambda t_s: specimen)
        self._frames = {}
        self._gain_at = gain_at or (lambda t_s: 1)

    def __len__(self):
        return len(self.times_s)

    def written(self):
        return np.ones(len(self), bool)

    def warnings(self):
        return ()

    def read(self, index, level=0, region_um=None):
        if index not in self._frames:
            self._frames[index] = self._render(index)
        return self._frames[index]

    def _render(self, index):
        t_s = float(self.times_s[index])
        image = truth_image(self._specimen_at(t_s), t_s, self.grids[0])
        noise = 0.2 * np.random.default_rng(index).standard_normal(image.tiles.shape)
        tiles = np.maximum(image.tiles * self._gain_at(t_s) + noise, 0).astype(np.float32)
        noisy = TiledImage(image.grid, image.places, tiles)
        return ReconstructedFrame(noisy, int(self.numbers[index]), t_s)


def worms(*animals):
    return Animals(animals, pixel_um=5)


def pharynges(*animals):
    return Animals(animals, pixel_um=2)


def crawler(start_um, heading_deg, kind=Worm, **traits):
    """An animal on a straight course; a heading of 0 is along +x, and 90 along +y."""
    angle = np.radians(heading_deg)
    end_um = np.add(start_um, 3000 * np.array([np.sin(angle), np.cos(angle)]))
    return kind(path_um=[start_um, end_um.tolist()], **traits)


def beside_truth(tracks, specimen):
    """The rows of `tracks`, each with the `true_` columns of the animal that its track follows."""
    truth = pd.concat(specimen.truth(t_s).assign(t_s=t_s) for t_s in tracks["t_s"].unique())
    pairs = tracks.merge(truth.add_prefix("true_"), left_on="t_s", right_on="true_t_s")
    pairs["error_um"] = np.hypot(pairs.y_um - pairs.true_y_um, pairs.x_um - pairs.true_x_um)
    errors = pairs.pivot_table("error_um", "particle", "true_animal")
    particles, animals = linear_sum_assignment(errors)
    chosen = {"particle": errors.index[particles], "true_animal": errors.columns[animals]}
    return pairs.merge(pd.DataFrame(chosen))


@cache
def _two_pumping():
    specimen = pharynges(
        crawler((-200, 0), 0, Pharynx, pumps_s=(0.2, 0.45, 0.7)),
        crawler((200, 0), 180, Pharynx, pumps_s=(0.3, 0.8), speed_um_s=100),
    )
    return track_reconstruction(Video(specimen, np.arange(40) / 40, reach_um=600))._automatic


def two_pumping():
    """Fresh results of 40 frames at 40 fps: particle 0 pumps three times, and 1 twice."""
    return Results(_two_pumping())


class Painted:
    """Bodies on given midlines (time, animal, point, 2). One whose midline is NaN is hidden.

    With `alike_ends`, nothing in a body's looks tells its head from its tail.
    """

    def __init__(self, times_s, midlines_um, width_um=60, *, alike_ends=False, pixel_um=5):
        self._times_s, self._midlines_um = np.asarray(times_s), np.asarray(midlines_um)
        self._width_um, self._pixel_um = width_um, pixel_um
        skin = worm_skin(1000 / 60, np.random.default_rng(0))
        self._skin = np.maximum(skin, skin[::-1]) if alike_ends else skin

    def midlines(self, t_s, points=65):
        lines = self._midlines_um[np.abs(self._times_s - t_s).argmin()]
        known = np.isfinite(lines).all(axis=(1, 2))
        even = np.full((len(lines), points, 2), np.nan)
        along = np.linspace(0, 1, lines.shape[1])
        even[known] = CubicSpline(along, lines[known], axis=1)(np.linspace(0, 1, points))
        return even

    def sprites(self, t_s):
        lines = [line for line in self.midlines(t_s) if np.isfinite(line).all()]
        return [
            s for line in lines for s in bend(self._skin, line, self._width_um, 10, self._pixel_um)
        ]


def heads_right(results, specimen):
    """For each true animal, whether the head is right in each frame in which it has a midline."""
    right = defaultdict(list)
    for t_s, rows in results.tracks.dropna(subset="head_y_um").groupby("t_s"):
        true, found = specimen.midlines(t_s, 25)[:, None], results.midlines[rows.index]
        misses = np.array(
            [np.linalg.norm(true - m, axis=-1).mean(-1) for m in (found, found[:, ::-1])]
        )
        misses = np.nan_to_num(misses, nan=1e9)
        for animal, row in zip(*linear_sum_assignment(misses.min(axis=0)), strict=True):
            if misses[:, animal, row].min() < 300:
                right[int(animal)].append(misses[0, animal, row] < misses[1, animal, row])
    return right


def true_results(specimen, times_s, *, numbers=None, drift_um_s=(0, 0), shake_um=0, **facts):
    """Results made straight from the truth, without an image, to test what is measured on them."""
    times_s = np.asarray(times_s, float)
    numbers = np.arange(len(times_s)) if numbers is None else np.asarray(numbers)
    lines = np.array([specimen.midlines(t_s, 25) for t_s in times_s])
    lines += (np.outer(times_s, drift_um_s) + shake_um)[:, None, None]
    tracks = {particle: blank_rows(len(times_s)) for particle in range(lines.shape[1])}
    for particle, rows in tracks.items():
        rows["frame"], rows["t_s"], rows["measured"] = numbers, times_s, True
        rows["midline_um"], rows["centre_um"] = lines[:, particle], lines[:, particle].mean(axis=1)
        rows["width_um"], rows["brightness"] = 60, 10
    settings, instrument = TrackingSettings(), load_instrument()
    facts["drift_um"] = plate_drift_um(tracks, numbers, times_s, settings)
    return Results(Automatic(tracks, (), numbers, times_s, settings, instrument, None, **facts))
