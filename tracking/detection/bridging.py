"""Finding the pieces of one body that a faint stretch has parted."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gapless.tracking.curves import NODES, Floats, norm
from gapless.tracking.settings import TrackingSettings

_LONGEST_GAP = 0.25  # of the whole body's length
_SHARPEST_BEND = np.cos(np.radians(65))  # between a piece's end and the way across the gap
_STUBBY, _SLENDER = 0.72, 1.45  # a piece's and the whole's length over width, of the typical one
_CUT = 0.7  # of the body's width: a true end tapers, and is narrower than this near its tip
_UNLIKE = 2.5  # times as bright
_GLOW = 0.04  # of the pieces' brightness


class Piece(NamedTuple):
    midline_um: Floats
    widths_um: Floats
    length_um: float
    brightness: float


class Bridge(NamedTuple):
    pieces: tuple[int, int]
    ends_um: Floats
    width_um: float


def bridges(
    pieces: Sequence[Piece], light_along: Callable[[Floats], Floats], settings: TrackingSettings
) -> Iterator[Bridge]:
    """Pairs of ends that face each other, where one body explains the pieces better than two.

    That is so if faint light joins them, or if both are too stubby for a worm and end as if cut.
    """
    typical = settings.length_um / settings.width_um
    tips = np.array([piece.midline_um[[0, -1]] for piece in pieces]).reshape(-1, 2)
    pairs = KDTree(tips).query_pairs(_LONGEST_GAP * settings.length_um * 1.5)
    taken: set[int] = set()
    for ends in sorted(pairs, key=lambda pair: (norm(tips[pair[0]] - tips[pair[1]]), pair)):
        if ends[0] // 2 == ends[1] // 2 or taken & set(ends):
            continue
        # Each is turned so that it begins at the gap.
        two = [(pieces[end // 2], -1 if end % 2 else 1) for end in ends]
        least, most = sorted(piece.brightness for piece, _ in two)
        lines = np.array([piece.midline_um[::way] for piece, way in two])
        widths = np.array([piece.widths_um[::way] for piece, way in two])
        sizes = np.array([piece.length_um for piece, _ in two])
        width_um, gap_um = float(np.quantile(widths, 0.8)), float(norm(lines[1, 0] - lines[0, 0]))
        whole_um = sizes.sum() + gap_um
        fits = 0 < gap_um < _LONGEST_GAP * whole_um and whole_um < _SLENDER * typical * width_um
        if not fits or most > _UNLIKE * least:
            continue
        # The tip of a blunt end strays to a corner, so directions are taken from further in.
        inner = np.clip(np.round(0.8 * width_um / sizes * (NODES - 1)).astype(int), 2, NODES // 3)
        ends_um = lines[[0, 1], inner]
        outwards, across = ends_um - lines[[0, 1], 2 * inner], ends_um[1] - ends_um[0]
        if (outwards @ across * (1, -1) < _SHARPEST_BEND * norm(across) * norm(outwards)).any():
            continue
        cut = widths[[0, 1], inner] > _CUT * width_um
        stubby = (sizes < _STUBBY * typical * width_um).all() and sizes.min() > 3 * width_um
        if not (cut.all() and stubby):
            least *= _GLOW
            # Across less than most of a width, the glow of two separate ends would meet.
            if not cut.any() or gap_um < 0.7 * width_um or light_along(lines[:, 0]).min() < least:
                continue
        taken.update(ends)
        yield Bridge((ends[0] // 2, ends[1] // 2), ends_um, float(widths[[0, 1], inner].min()))
