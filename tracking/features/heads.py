"""Which end is the head, and which midlines cannot be trusted, judged over whole tracks.

A track is cut wherever its ends could have changed places: at coils, contacts and gaps. Each piece
has evidence of its own, and is tied to its neighbours by the fitted body, and to all others by
looking alike. All evidence is in log odds, and is capped so that no one cue overrules the rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from gapless.tracking.curves import (
    Floats,
    lengths,
    norm,
    slid,
    slides,
    touches_itself,
    turned_round,
)
from gapless.tracking.features.behaviour import crawling, trusted_midlines
from gapless.tracking.linking.animal import MAX_LENGTH_CHANGE
from gapless.tracking.observations import ASYMMETRIES, CONTACT, ROW, Rows, Tracks, runs
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.spool import spooled

_LEAD_PER_S, _MOST_LEAD = 0.3, 8.0  # runs forwards last some 15 s, and runs backwards 3 s
_TURN_LEAD_PER_S, _MOST_TURN_LEAD = 2.5, 4.0  # it is the head that leads through a deep bend
_DEEP_BEND, _ROUND_BEND_S = 0.55, (-0.7, 1.0)  # the ends' distance in lengths; when a lead counts
_FITTED_LEAD = 0.3  # how much a lead counts in a contact
_MOVING = 0.06  # of max_speed_um_s
_SWING, _SWING_LAG_S, _LEAST_SWING = 3.0, 0.25, 0.004  # the last in lengths
_GLIMPSE_S = 1.0  # with less that was measured, the swing is read from the fitted bodies too
_SHAPE = 3.0
_MOST_LIKENESS, _MOST_KINSHIP = 8.0, 4.0  # to the animal's other pieces; to the other animals
_LEAST_ASYMMETRY = 0.02  # the noise of a log ratio, even in a perfect image
_PLAIN_STEP, _LONGEST_STEP_S = 3.0, 1.5  # the wrong way round must fit this many times worse
_TIE_BY_MISFIT = ((0.15, 0.4), (6.0, 0.5))
_COIL_TIE = 0.4  # of a contact's: a model can take the wrong way round a loop, and still fit
_SURE = 2.0


class UncertainHead(NamedTuple):
    particle: int
    first_frame: int
    last_frame: int
    t_s: float
    y_um: float
    x_um: float
    confidence: float


@dataclass
class _Pieces:
    rows: Rows
    starts: NDArray[np.intp]
    ties: Floats
    """The cost of exchanging the ends between each piece and the next."""
    evidence: Floats
    """That node 0 is the head."""
    asymmetry: Floats
    seconds: Floats
    """For which each was measured."""


def settle_heads(
    tracks: Tracks, step_s: float, settings: TrackingSettings
) -> tuple[Tracks, list[UncertainHead]]:
    """The tracks with their midlines head first, and the stretches in which that is a guess."""
    cut = {p: _cut(_continuous(rows), step_s or 1.0, settings) for p, rows in tracks.items()}
    noise = _asymmetry_noise(list(cut.values()))
    odds = {p: _odds(pieces, noise, pieces.evidence) for p, pieces in cut.items()}
    looks = {
        particle: np.average(np.sign(odds[particle])[:, None] * pieces.asymmetry, 0, pieces.seconds)
        for particle, pieces in cut.items()
        if pieces.seconds.any()
    }
    everyone = np.reshape(list(looks.values()), (-1, ASYMMETRIES))
    total, squares, others = everyone.sum(axis=0), (everyone**2).sum(axis=0), len(looks) - 1
    for particle, own in looks.items() if others >= 3 else ():
        usual = (total - own) / others
        variance = (squares - own**2) / others - usual**2 + noise**2
        usual *= np.maximum(1 - variance / others / np.maximum(usual**2, 1e-12), 0)
        pieces = cut[particle]
        kinship = _capped(pieces.asymmetry @ (usual / variance), _MOST_KINSHIP)
        odds[particle] = _odds(pieces, noise, pieces.evidence + kinship * _enough(pieces.seconds))
    settled, uncertain = {}, []
    for particle, pieces in cut.items():
        rows, edges = pieces.rows, np.append(pieces.starts, len(pieces.rows))
        _turn_round(rows, np.repeat(odds[particle] < 0, np.diff(edges)))
        settled[particle] = spooled(rows[list(ROW.names or ())].astype(ROW))
        for start, stop in runs(np.abs(odds[particle]) < _SURE):
            first, last = rows[edges[start]], rows[edges[stop] - 1]
            place = int(first["frame"]), int(last["frame"]), float(first["t_s"])
            confidence = round(float(expit(np.abs(odds[particle][start:stop]).min())), 3)
            y_um, x_um = first["centre_um"].tolist()
            uncertain.append(UncertainHead(particle, *place, y_um, x_um, confidence))
    return settled, uncertain


def _continuous(rows: Rows) -> Rows:
    """Each midline the same way round as the last, and those of an unusual length unmeasured."""
    rows = spooled(rows)
    midlines = rows["midline_um"].astype(np.float64)
    if rows["measured"].any():
        sizes = lengths(midlines)
        usual = np.median(sizes[rows["measured"]])
        rows["measured"] &= np.abs(sizes / usual - 1) <= MAX_LENGTH_CHANGE
    _turn_round(rows, turned_round(midlines))
    return rows


def _turn_round(rows: Rows, chosen: NDArray[np.bool_]) -> None:
    rows["midline_um"][chosen] = rows["midline_um"][chosen, ::-1]
    rows["bluntness"][chosen] *= -1
    rows["asymmetry"][chosen] *= -1


def _cut(rows: Rows, step_s: float, settings: TrackingSettings) -> _Pieces:
    times_s, measured = rows["t_s"], rows["measured"]
    midlines = rows["midline_um"].astype(np.float64)
    ties = _ties(rows, midlines)
    # One cut lies between two runs of measured rows, where the tie is weakest.
    kept = np.flatnonzero(measured)
    apart = np.column_stack([kept[:-1], kept[1:]])[ties[kept[:-1]] < np.inf]
    starts = np.array([0, *(a + 1 + ties[a:b].argmin() for a, b in apart)], np.intp)
    cues, seconds = np.zeros((len(starts), 4)), np.zeros(len(starts))
    looks = np.zeros((len(starts), ASYMMETRIES))
    bent = norm(midlines[:, 0] - midlines[:, -1]) < _DEEP_BEND * lengths(midlines)
    last, first = (np.searchsorted(times_s[bent], times_s - lag_s) for lag_s in _ROUND_BEND_S)
    turning = last > first
    trusted = np.flatnonzero(np.isfinite(trusted_midlines(rows)[:, 0, 0]))
    for piece, seen in enumerate(np.split(trusted, np.searchsorted(trusted, starts[1:]))):
        speeds, _ = crawling(times_s[seen], midlines[seen])
        lead_s = step_s * np.tanh(np.nan_to_num(speeds) / (_MOVING * settings.max_speed_um_s))
        lead_s *= np.where(measured[seen], 1, _FITTED_LEAD)
        cues[piece, :2] = (
            _capped(_LEAD_PER_S * lead_s.sum(), _MOST_LEAD) + np.tanh(lead_s.sum()),
            _capped(_TURN_LEAD_PER_S * lead_s[turning[seen]].sum(), _MOST_TURN_LEAD),
        )
        if len(own := seen[measured[seen]]):
            seconds[piece], looks[piece] = step_s * len(own), rows["asymmetry"][own].mean(axis=0)
        lag = max(round(_SWING_LAG_S / step_s), 1)
        swinging = own if step_s * len(own) >= _GLIMPSE_S else seen
        cues[piece, 2] = _SWING * _swing(midlines[swinging[::lag]])
        if len(
            shapes := rows["bluntness"][own if len(own) else seen[rows["bluntness"][seen] != 0]]
        ):
            cues[piece, 3] = _SHAPE * shapes.mean() * _enough(np.array(step_s * len(shapes)))
    return _Pieces(rows, starts, ties[starts[1:] - 1], cues.sum(axis=1), looks, seconds)


def _ties(rows: Rows, midlines: Floats) -> Floats:
    """The cost of exchanging the ends at each step; infinite where they plainly stay."""
    shapes = midlines - midlines.mean(axis=1, keepdims=True)
    same, turned = (
        norm(shapes[:-1] - later).mean(axis=1) + 1e-3 for later in (shapes[1:], shapes[1:, ::-1])
    )
    steps_s, measured = np.diff(rows["t_s"]), rows["measured"][:-1] & rows["measured"][1:]
    ties = 3 * np.log(np.maximum(turned / same, 1)) / np.maximum(steps_s / _LONGEST_STEP_S, 1)
    fits = np.interp(np.maximum(rows["misfit"][:-1], rows["misfit"][1:]), *_TIE_BY_MISFIT)
    coiled = ~rows["measured"] & ((rows["state"] != CONTACT) | touches_itself(midlines))
    ties = np.minimum(ties, fits * np.where(coiled[:-1] | coiled[1:], _COIL_TIE, 1))
    plain = measured & (turned > _PLAIN_STEP * same) & (steps_s < _LONGEST_STEP_S)
    return np.where(plain, np.inf, ties)


def _swing(midlines: Floats) -> float:
    """From -1 to 1: how much more node 0's end strays from the line that the body follows."""
    if len(midlines) < 2:
        return 0.0
    before, after = midlines[:-1], midlines[1:]
    distances, strays = slides(before, after), []
    for way in (1, -1):
        # An end is compared with where the body has been or will be, never with a guess.
        leads = (way * distances > 0)[:, None, None]
        own, other = np.where(leads, before, after), np.where(leads, after, before)
        own, other = own[:, ::way], other[:, ::way]
        moves = own - slid(other, -np.abs(distances))
        moves, along = moves[:, 1] - moves[:, 6], own[:, 0] - own[:, 2]
        sideways = moves[:, 0] * along[:, 1] - moves[:, 1] * along[:, 0]
        strays.append(np.median(np.abs(sideways) / np.maximum(norm(along), 1e-9)))
    first, last = np.array(strays) + _LEAST_SWING * lengths(midlines[0])
    return float(np.tanh(np.log(first / last)) * min(len(before) / 10, 1))


def _asymmetry_noise(cut: list[_Pieces]) -> Floats:
    """How far a measured posture's asymmetry lies from its piece's, as the body bends and moves."""
    squares, count = np.zeros(ASYMMETRIES), 1
    for pieces in cut:
        sizes = np.diff(pieces.starts, append=len(pieces.rows))
        around = pieces.rows["asymmetry"] - np.repeat(pieces.asymmetry, sizes, axis=0)
        around = around[pieces.rows["measured"] & np.repeat(sizes > 2, sizes)]
        squares, count = squares + (around**2).sum(axis=0), count + len(around)
    return np.asarray(np.maximum(np.sqrt(squares / count), _LEAST_ASYMMETRY))


def _odds(pieces: _Pieces, noise: Floats, evidence: Floats) -> Floats:
    """For each piece, how much better the best history is that has its node 0 for the head."""
    looks, weights = pieces.asymmetry / noise, np.minimum(pieces.seconds, 5.0)
    # The animal's own asymmetry is known but for its sign, which is tried both ways.
    axis = np.linalg.svd(looks * np.sqrt(weights)[:, None], full_matrices=False)[2][0]
    parts = (np.sign(looks @ axis) * weights)[:, None] * looks
    rest = (parts.sum(axis=0) - parts) / np.maximum(weights.sum() - weights, 1e-9)[:, None]
    above_noise = np.maximum(1 - 0.5 * ASYMMETRIES / np.maximum((rest**2).sum(axis=1), 1e-9), 0)
    likeness = _capped((looks * rest).sum(axis=1) * above_noise, _MOST_LIKENESS)
    likeness *= _enough(pieces.seconds) * _enough(pieces.seconds.sum() - pieces.seconds)
    scores = np.max([_best_scores(evidence + way * likeness, pieces.ties) for way in (1, -1)], 0)
    return np.asarray(scores[:, 0] - scores[:, 1] + 1e-12)


def _best_scores(evidence: Floats, ties: Floats) -> Floats:
    """Viterbi's method from both ends: the best total with each piece as it is, and turned."""
    own = np.outer(evidence / 2, [1, -1])
    early, late = np.zeros_like(own), np.zeros_like(own)
    for sums, gains, costs in ((early, own, ties), (late[::-1], own[::-1], ties[::-1])):
        for piece, cost in enumerate(costs):
            so_far = sums[piece] + gains[piece]
            sums[piece + 1] = np.maximum(so_far, so_far[::-1] - cost)
    return np.asarray(early + own + late)


def _capped(evidence: Floats, most: float) -> Floats:
    return most * np.tanh(evidence / most)


def _enough(seconds: Floats) -> Floats:
    """A glimpse between two coils is a poor guide to a body's looks."""
    return np.asarray(seconds / (seconds + 0.5))
