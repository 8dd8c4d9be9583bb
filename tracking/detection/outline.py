"""How much a body's outline is like an animal's, and how long animals of a given width are."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gapless.tracking.anatomy import Anatomy
from gapless.tracking.curves import NODES, Floats
from gapless.tracking.detection.detection import Blob, Posture
from gapless.tracking.settings import TrackingSettings

WIDTH, SLENDERNESS, TAPER, UNEVENNESS = range(4)
_TRUNK, _ENDS = slice(6, NODES - 6), [[1, 2, 3], [NODES - 4, NODES - 3, NODES - 2]]
# An adult is 10 to 17 widths long, as it is fed and blurred; an egg is 2.
_SLENDER, _TAPERED, _EVEN = 8.5, 0.93, 0.1
_GIANT, _FIBRE = 2.5, 1.7  # of the typical length, and of the typical length over width
_ALIKE = 1.35  # the widths of animals of one age
STUB = 0.6  # of the length of an animal as wide
LONGEST = 1.5  # of that length: a longer shape may be two animals in single file
_JOINT = 0.3
_QUORUM = 3  # bodies; fewer cannot outvote a pair that lies as one
_KNOT = 3  # bodies


def outlines(widths_um: Floats, lengths_um: Floats) -> Floats:
    """For each body: its trunk's width, and in those its length, its finer end and its bumps."""
    trunks_um = widths_um[:, _TRUNK]
    width_um = np.maximum(np.median(trunks_um, axis=1), 1e-9)
    deviations_um = np.median(np.abs(trunks_um - width_um[:, None]), axis=1)
    ends_um = np.where(widths_um > 0, widths_um, width_um[:, None])[:, _ENDS].mean(axis=2)
    sizes_um = np.column_stack([lengths_um, ends_um.min(axis=1), deviations_um])
    return np.column_stack([width_um, sizes_um / width_um[:, None]])


def is_shapely(outline: Floats, settings: TrackingSettings) -> NDArray[np.bool_]:
    """A worm is slender, evenly wide and tapered. A pharynx is told by its size alone."""
    width_um, slenderness, taper, unevenness = outline.T
    sized = width_um * slenderness < _GIANT * settings.length_um
    if not settings.anatomy.undulates:
        return np.asarray(sized & (width_um > 0))
    typical = settings.length_um / settings.width_um
    slender = (slenderness > min(_SLENDER, 0.6 * typical)) & (slenderness < _FIBRE * typical)
    return np.asarray(sized & slender & (taper < _TAPERED) & (unevenness < _EVEN))


class Company:
    """What the plain, shapely bodies of one image say about the other shapes in it."""

    def __init__(self, blobs: Sequence[Blob], settings: TrackingSettings) -> None:
        self._settings, self._all_light = settings, _light(blobs)
        self._blobs = [blob for blob in blobs if blob.rejection in (None, "vast")]
        plain = {blob: blob.posture for blob in self._blobs if blob.posture and not blob.cut}
        lengths_um = np.array([posture.length_um for posture in plain.values()])
        widths_um = np.reshape([posture.widths_um for posture in plain.values()], (-1, NODES))
        found = outlines(widths_um, lengths_um)
        shapely = is_shapely(found, settings)
        for k in np.flatnonzero(lengths_um > LONGEST * np.median(lengths_um)) if plain else ():
            shapely[k] &= not _has_a_joint([*plain.values()][k])
        self._shapely = [blob for blob, good in zip(plain, shapely, strict=True) if good]
        self._widths_um, self._lengths_um = found[shapely, WIDTH], lengths_um[shapely]

    @cached_property
    def alive(self) -> bool:
        """Whether the image looks like one of animals. One bar of a mask can pass for a worm, and
        worms that touch look like none, so the shapes are judged together."""
        knots = [blob for blob in self._blobs if not blob.posture]
        stroke_um = sum(blob.area_um2 / blob.thickness_um for blob in knots)
        if stroke_um < _KNOT * self._settings.length_um and _light(knots) > self._all_light / 2:
            return True  # a lone coil can tell nothing against it
        return _light(self._shapely) > self._settings.anatomy.company * _light(self._blobs)

    def could_be_animals(self, blob: Blob) -> bool:
        """Whether a shape that is no plain body is about as bright and thick as those that are."""
        return blob.rejection is None and (
            not self._shapely
            or (
                blob.brightness > min(each.brightness for each in self._shapely) / 2
                and blob.thickness_um
                < 2 * max(self._settings.width_um, *(each.thickness_um for each in self._shapely))
            )
        )

    @cached_property
    def brightness(self) -> float:
        """That of the shapes which hold most of the light."""
        squares = sum(blob.light * blob.brightness for blob in self._blobs)
        return squares / (_light(self._blobs) or 1.0)

    @property
    def widest_um(self) -> float:
        """A wider shape holds animals side by side."""
        return float(self._widths_um.max()) if len(self._widths_um) >= _QUORUM else np.inf

    def length_um(self, width_um: float) -> float:
        """That of a whole animal so wide, so that neither larvae nor specks change an adult's."""
        settings = self._settings
        lengths_um = whole_lengths_um(width_um, self._widths_um, self._lengths_um)
        if len(lengths_um) < _QUORUM:
            scale = min(width_um / settings.width_um, 1.0) if settings.anatomy.undulates else 1.0
            lengths_um = sorted([*lengths_um, scale * settings.length_um])
        return lengths_um[(len(lengths_um) - 1) // 2]

    def is_a_file(self, posture: Posture) -> bool:
        """Whether a plain shape is too long for one animal."""
        width_um = float(np.median(posture.widths_um))
        if posture.length_um <= LONGEST * self.length_um(width_um):
            return False
        others = whole_lengths_um(width_um, self._widths_um, self._lengths_um)
        return len(others) >= _QUORUM or _has_a_joint(posture)


def _light(blobs: Sequence[Blob]) -> float:
    return sum(blob.light for blob in blobs)


def whole_lengths_um(width_um: float, widths_um: Floats, lengths_um: Floats) -> list[float]:
    """The rising lengths of those among some bodies that are so wide, and are no stubs."""
    alike = lengths_um[(widths_um < _ALIKE * width_um) & (_ALIKE * widths_um > width_um)]
    if not len(alike):
        return []
    # Long ones count for far more, so that neither many specks nor one pair in file decides.
    usual_um = np.quantile(alike, 0.5, weights=alike**4, method="inverted_cdf")
    return sorted(alike[alike > STUB * usual_um].tolist())


def _has_a_joint(posture: Posture) -> bool:
    """Whether a long shape narrows or swells on its way, as where two animals meet."""
    trunk_um = posture.widths_um[_TRUNK]
    return bool(np.ptp(trunk_um) > _JOINT * np.median(trunk_um))


def bluntness(widths_um: Floats, anatomy: Anatomy) -> Floats:
    """A worm's tail is its more pointed end; a pharynx's terminal bulb is at its back."""
    span = widths_um.shape[1] // (5 if anatomy.undulates else 3)
    front, back = widths_um[:, :span].sum(axis=1), widths_um[:, -span:].sum(axis=1)
    contrast = 5 * (front - back) / np.maximum(front + back, 1e-9)
    return np.asarray(np.clip(contrast if anatomy.undulates else -contrast, -1, 1))


def asymmetry(widths_um: Floats, light: Floats) -> Floats:
    """The log ratios of width and of brightness between four bands of each half of a body."""
    halves = np.array(
        [[each[:, : NODES // 2], each[:, : NODES // 2 : -1]] for each in (widths_um, light)]
    )
    bands = np.log(np.maximum(halves.reshape(2, 2, len(light), 4, -1).sum(axis=-1), 1e-9))
    wider, more_light = bands[:, 0] - bands[:, 1]
    return np.asarray(np.hstack([wider, more_light - wider]).clip(-1.5, 1.5))
