"""Whether a video holds anything to track: shapes that move, or that look like animals.

One bar of a mask can pass for a worm, and worms that touch look like no worm. So the shapes are
judged together, by the share of their light.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gapless.storage import TiledImage
from gapless.tracking.detection.detection import Blob, detect
from gapless.tracking.settings import TrackingSettings

_SAMPLES = 24
_LEFT = 0.5  # of a shape's light has left its place once it has moved; a ghost's wavers by less
_SOME = 0.08  # of the light; rulings reach 0.03, and dead worms that lie in heaps 0.15
_MUCH = 0.4  # for weak signs: a pharynx is told by its size alone, and faint specks come and go
_SLENDER = 0.6  # of the typical length over width, or of an adult's if that is less
_ADULT = TrackingSettings()
_TAPER = 0.93  # the ends' width over the trunk's, at most
_UNEVEN = 0.1  # the mean deviation of the trunk's width, at most
_KNOT = 3  # bodies


@dataclass(frozen=True)
class Evidence:
    lifeless: int = 0
    """The shapes of an animal's size, if they neither move nor look like animals."""
    still: bool = False
    """Whether the video shows a specimen in which nothing moves and nothing looks alive."""


def weigh_evidence(
    read: Callable[[int], TiledImage], frames: int, settings: TrackingSettings
) -> Evidence:
    """Look at frames spread over a video, until one shows animals."""
    places = np.unique(np.linspace(0, frames - 1, _SAMPLES).astype(int)).tolist()
    lifeless, lit = 0, False
    for sample, place in enumerate(places):
        image = read(place)
        blobs = detect(image, settings)
        sized = {blob for blob in blobs if blob.rejection in (None, "vast")}
        shaped = {blob for blob in sized if _has_an_animals_shape(blob, settings)}
        enough = _MUCH if settings.calcium else _SOME
        if _holds(shaped, sized, enough) or _is_a_knot(blobs, settings):
            return Evidence()
        if frames > 1:
            moved = _moved(blobs, image, read(places[sample - len(places) // 2]))
            # A worm that moves is one, however much else lies round it.
            if _holds(moved, blobs, _MUCH) or (shaped & moved and not settings.calcium):
                return Evidence()
        lit |= bool(blobs)
        lifeless = max(lifeless, sum(blob.rejection is None for blob in sized))
    return Evidence(lifeless, still=lit)


def _holds(some: Iterable[Blob], blobs: Iterable[Blob], share: float) -> bool:
    return sum(blob.light for blob in some) > share * sum(blob.light for blob in blobs)


def _has_an_animals_shape(blob: Blob, settings: TrackingSettings) -> bool:
    """A worm is slender, evenly wide and tapered. It need not bend: a dead one is straight."""
    if not (posture := blob.posture):
        return False
    if posture.length_um > settings.size_factor * settings.length_um:
        return False
    if settings.calcium:
        return True
    widths_um = posture.widths_um
    trunk_um, ends_um = widths_um[6:-6], np.r_[widths_um[1:4], widths_um[-4:-1]]
    width_um = np.median(trunk_um)
    typical = min(each.length_um / each.width_um for each in (settings, _ADULT))
    return bool(
        posture.length_um / width_um > _SLENDER * typical
        and ends_um.mean() < _TAPER * width_um
        and np.abs(trunk_um - width_um).mean() < _UNEVEN * width_um
    )


def _is_a_knot(blobs: Sequence[Blob], settings: TrackingSettings) -> bool:
    """Whether there is little but a coil or a crossing, whose shape can tell nothing against it."""
    tangles = [blob for blob in blobs if not (blob.rejection or blob.posture)]
    stroke_um = sum(blob.area_um2 / blob.thickness_um for blob in tangles)
    return stroke_um < _KNOT * settings.length_um and _holds(tangles, blobs, 1 - _SOME)


def _moved(blobs: Iterable[Blob], image: TiledImage, other: TiledImage) -> set[Blob]:
    """The blobs of `image` that have left their places in `other`, however bright the lamp is."""
    total, other_total = float(image.tiles.sum()), float(other.tiles.sum())
    return {
        blob
        for blob in blobs
        if _light_on(blob, other) * total < (1 - _LEFT) * _light_on(blob, image) * other_total
    }


def _light_on(blob: Blob, image: TiledImage) -> float:
    top, left = image.grid.to_pixels(blob.grid.origin_um).round().astype(int).tolist()
    return float(image.crop(top, left, *blob.grid.shape)[blob.pixels > 0].sum())
