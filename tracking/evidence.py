"""Whether a track is an animal, judged over the whole of it.

A body that bends or glides is alive, and needs only a worm's rough proportions. Any other must have
an animal's outline, in an image of animals. Brightness alone decides nothing, but trails, glints
and ghosts are all faint. So a faint body must have that outline, keep it and stay, move if the
others do, and be no copy of a brighter one at a difference of two spots.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gapless.optics import Instrument
from gapless.sampling import usual_step_s
from gapless.tracking.curves import Floats, bends, lengths, norm, turned_round
from gapless.tracking.detection.detection import Blob, posture_of
from gapless.tracking.detection.outline import (
    SLENDERNESS,
    STUB,
    TAPER,
    UNEVENNESS,
    WIDTH,
    is_shapely,
    whole_lengths_um,
)
from gapless.tracking.linking.animal import MAX_LENGTH_CHANGE
from gapless.tracking.observations import PARTIAL, SEEN, Rows, row_at
from gapless.tracking.settings import TrackingSettings

_ANYTHING = "set track_anything=true"
REASONS = {
    "small": ("too short", "lower length_um"),
    "vast": ("too large to untangle", "check the background, or use fewer animals"),
    "thick": ("too thick", "raise width_um"),
    "round": ("too round for a worm", "raise width_um if they are animals"),
    "brief": ("followed too briefly", "lower min_duration_s"),
    "lifeless": ("unlike an animal", _ANYTHING),
    "faint": ("faint and still or fleeting, like trails", "lower ghost_share"),
    "ghost": ("copies of brighter animals, like ghosts", "lower ghost_share"),
}

_SAMPLES = 60  # of a track's rows
_BENT = 1.5  # radians by which a live body's parts turn against each other, times its slenderness
_ROUGHLY_SLENDER, _ROUGHLY_EVEN = 6.0, 0.16
_STEADY, _STAYING_S = 0.7, 10.0
_LARGER = 1.5
_DISTORTION = 0.04  # of a ghost's offset


class LeftOut(NamedTuple):
    reason: str
    bodies: int
    remedy: str
    worm_like: int = 0
    """How many of them have a worm's shape, and move."""


class Signs(NamedTuple):
    """What one track shows."""

    brightness: float
    width_um: float
    length_um: float
    brief: bool
    """Whether it neither stays nor is measured for `min_duration_s`."""
    shapely: bool
    measured: bool = False
    moves: bool = False
    steady: bool = False
    """Whether it is there in most frames, and of one length."""

    def after(self, earlier: "Signs") -> "Signs":
        """With what an earlier stretch of the same track has shown."""
        shown = (now or then for now, then in zip(self[4:], earlier[4:], strict=True))
        sized = self if self.width_um else earlier
        return Signs(self.brightness, sized.width_um, sized.length_um, False, *map(bool, shown))


def signs(rows: Rows, times_s: Floats, settings: TrackingSettings) -> Signs:
    """`times_s` are those of all frames."""
    first, last = np.searchsorted(times_s, rows["t_s"][[0, -1]])
    stays = len(rows) >= len(times_s) / 2 or times_s[last] - times_s[first] > _STAYING_S
    clear_s = rows["measured"].sum() * usual_step_s(times_s[max(first - 1, 0) : last + 1])
    present = len(rows) > _STEADY * (last - first)
    brief = not (stays or (present and clear_s >= settings.min_duration_s))
    rows = rows[:: -(-len(rows) // _SAMPLES)]
    brightness, whole = float(np.median(rows["brightness"])), rows[rows["state"] != PARTIAL]
    measured = bool(rows["measured"].any())
    shown = rows[rows["measured"]] if measured else whole
    outlined = shown["outline"][np.isfinite(shown["outline"][:, WIDTH])]
    outline = np.median(outlined, axis=0) if len(outlined) > len(shown) / 2 else np.zeros(4)
    if not measured:  # tangled bodies show their widths only here and there
        outline[[TAPER, UNEVENNESS]] = 0
    size = float(outline[WIDTH]), float(outline[WIDTH] * outline[SLENDERNESS])
    own = Signs(brightness, *size, brief, bool(is_shapely(outline, settings)), measured)
    if not (measured or own.shapely):
        return own
    lines, models = (each["midline_um"].astype(np.float64) for each in (shown, whole))
    size_um = np.quantile(lengths(lines), 0.5, method="lower")
    lines = lines[np.abs(lengths(lines) / size_um - 1) < MAX_LENGTH_CHANGE]
    models = models[np.abs(lengths(models) / size_um - 1) < 2 * MAX_LENGTH_CHANGE]
    moves = bool(norm(np.ptp(models.mean(axis=1), axis=0)) > size_um / 2)
    if settings.anatomy.undulates:  # a fitted model also bends on what is still, so it must travel
        moves = moves and own.shapely and _bends(models, outline)
        moves = moves or (measured and (_bends(lines, outline) or _glides(lines, outline)))
    kept = len(models) >= _STEADY * len(whole) and 2 * len(lines) >= sum(rows["state"] == SEEN)
    steady = stays and present and kept
    return own._replace(moves=moves, steady=bool(steady))


def _bends(lines: Floats, outline: Floats) -> bool:
    lines = np.where(turned_round(lines)[:, None, None], lines[:, ::-1], lines)
    angles = np.cumsum(bends(lines[:, 2:-2]), axis=1)
    angles -= angles.mean(axis=1, keepdims=True)
    bent = np.quantile(np.std(angles - np.median(angles, axis=0), axis=1), 0.8)
    return bool(bent * outline[SLENDERNESS] > _BENT and outline[UNEVENNESS] < _ROUGHLY_EVEN)


def _glides(lines: Floats, outline: Floats) -> bool:
    """Whether it goes its own length end first. A mark that a stage moves goes sideways too."""
    steps, axes = (
        each @ (1j, 1)
        for each in (np.diff(lines.mean(axis=1), axis=0), lines[1:, 0] - lines[1:, -1])
    )
    sideways_um = np.abs((steps * np.exp(-1j * np.angle(axes))).imag).sum()
    slender = outline[SLENDERNESS] > _ROUGHLY_SLENDER and outline[UNEVENNESS] < _ROUGHLY_EVEN
    return bool(slender and abs(steps.sum()) > lengths(lines[0]) + 2 * sideways_um)


def objections(
    tracks: Mapping[int, Rows],
    found: Mapping[int, Signs],
    judged: Collection[int],
    alive: bool,
    instrument: Instrument | None,
    settings: TrackingSettings,
) -> dict[int, str]:
    """The key in `REASONS` for each of the `judged` that is no animal.

    `alive` is whether the images look like ones of animals. An ordinary video has no `instrument`.
    """
    reasons = {name: "brief" for name in judged if found[name].brief}
    judged = [name for name in judged if name not in reasons and not settings.track_anything]
    likely = [e for e in found.values() if not e.brief and (e.moves or (e.shapely and alive))]
    if not likely:
        return reasons | dict.fromkeys(judged, "lifeless")
    # By light, since marks may outnumber the animals but hold little of it.
    levels, widths_um, lengths_um = np.array([each[:3] for each in likely]).T
    areas_um2 = widths_um * lengths_um
    usual = np.quantile(levels, 0.5, weights=levels * areas_um2 + 1e-9, method="inverted_cdf")
    least = settings.ghost_share * usual
    moving = (levels >= least) & [each.moves for each in likely]
    thinnest_um = min(widths_um[(levels >= least) & [each.measured for each in likely]], default=0)
    typical_um2 = _LARGER * settings.length_um * settings.width_um

    def is_of_their_size(own: Signs) -> bool:
        """Whether a still body is no fibre, no speck and no wall's edge, beside the others."""
        whole_um = whole_lengths_um(own.width_um, widths_um[moving], lengths_um[moving])
        large = own.width_um * own.length_um > _LARGER * areas_um2[moving].max(initial=typical_um2)
        if not own.measured and own.width_um < STUB * thinnest_um:
            return False
        return not moving.any() or not (large or own.length_um < STUB * min(whole_um, default=0))

    for name in judged:
        own = found[name]
        if not (own.moves or (alive and own.shapely and is_of_their_size(own))):
            reasons[name] = "lifeless"
        elif own.brightness >= least * (1 if own.shapely or own.steady else 2):
            continue  # the less else speaks for a body, the more its brightness must
        elif not (own.steady and own.shapely) or (moving.any() and not own.moves):
            reasons[name] = "faint"
        elif instrument:
            brighter = (tracks[other] for other in found if found[other].brightness >= least)
            if _copies_one(tracks[name], brighter, instrument, settings):
                reasons[name] = "ghost"
    return reasons


def _copies_one(
    rows: Rows, others: Iterable[Rows], instrument: Instrument, settings: TrackingSettings
) -> bool:
    """Whether a body lies on another, at its start, middle and end, once moved by one offset."""
    spots_um = instrument.doe.offsets_um / instrument.magnification
    offsets = KDTree((spots_um[:, None] - spots_um).reshape(-1, 2))
    own = rows[np.linspace(0, len(rows) - 1, 5).astype(int)[1:-1]]
    for other in others:
        its = other[[min(row_at(other, frame), len(other) - 1) for frame in own["frame"]]]
        apart_um = np.median(its["centre_um"] - own["centre_um"], axis=0)
        miss_um, nearest = offsets.query(apart_um)
        leeway_um = _DISTORTION * float(norm(apart_um)) + settings.width_um
        if (its["frame"] != own["frame"]).any() or miss_um > leeway_um + settings.length_um / 2:
            continue
        offset_um = offsets.data[nearest]
        for _ in range(6):
            misses_um = _to_nearest(own["midline_um"] + offset_um, its["midline_um"])
            offset_um = offset_um + misses_um.mean(axis=(0, 1))
        close = np.sqrt((misses_um**2).sum(axis=2).mean()) < settings.width_um / 3
        if close and offset_um.any() and norm(offset_um - offsets.data[nearest]) < leeway_um:
            return True
    return False


def _to_nearest(points_um: Floats, lines_um: Floats) -> Floats:
    ways_um = lines_um[:, None] - points_um[:, :, None]
    nearest = norm(ways_um).argmin(axis=2)[..., None, None]
    return np.asarray(np.take_along_axis(ways_um, nearest, axis=2)[:, :, 0])


class Census:
    """Counts the shapes that start no track, in a few frames spread over a video."""

    def __init__(self, frames: int) -> None:
        self._every = -(-frames // _SAMPLES)
        self._shapes: list[Counter[str]] = []
        self._worms: list[list[Blob]] = []

    def note(self, place: int, unclaimed: Sequence[Blob], rows: Rows) -> None:
        if not place % self._every:
            least = rows["brightness"].max(initial=0) / 4
            self._shapes.append(Counter(blob.rejection or "lifeless" for blob in unclaimed))
            sized = (blob for blob in unclaimed if blob.rejection in ("small", "thick"))
            slender = (b for b in sized if b.area_um2 > _ROUGHLY_SLENDER * b.thickness_um**2)
            self._worms.append(
                [blob for blob in slender if blob.brightness > least and posture_of(blob)]
            )

    def counts(self) -> tuple[Counter[str], Counter[str]]:
        """By reason, the shapes that a quarter of the frames hold, and the moving worms in them."""
        moving = []
        for place, blobs in enumerate(self._worms):
            others = self._worms[place - len(self._worms) // 2]  # in a snapshot, the same
            moving.append(Counter(b.rejection or "" for b in blobs if _has_moved(b, others)))
        shapes, worms = (
            Counter(
                {k: int(np.quantile([n[k] for n in each], 0.75, method="higher")) for k in REASONS}
            )
            for each in (self._shapes, moving)
        )
        return shapes, worms


def _has_moved(blob: Blob, others: list[Blob]) -> bool:
    return all(norm(other.centre_um - blob.centre_um) > blob.thickness_um for other in others)


def left_out(shapes: Counter[str], worm_like: Counter[str]) -> tuple[LeftOut, ...]:
    rows = (
        LeftOut(reason, shapes[key], remedy, worm_like[key])
        for key, (reason, remedy) in REASONS.items()
    )
    return tuple(sorted((row for row in rows if row.bodies), key=lambda row: -row.bodies))
