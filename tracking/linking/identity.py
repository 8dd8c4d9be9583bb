"""A second opinion on who is who after each contact, and the list of possible ID switches.

The body models carry IDs through a contact. Afterwards each animal's looks and course before
and after it are compared, in units of how much these vary within the tracks of this very video.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from gapless.tracking.curves import Floats, lengths, norm
from gapless.tracking.linking.tracker import Detection
from gapless.tracking.observations import SEEN, Rows, Tracks, joined, row_at
from gapless.tracking.settings import TrackingSettings

_WINDOW_S = 1.5  # of detections alone, compared on each side of a contact
_FARTHEST_S = 20.0  # from a contact; looking no further keeps the cost linear in the length
_SURE = 0.95
_DOUBTFUL_GAP_S = 0.5
_USUAL_SPEED = 0.6  # of max_speed_um_s, which no animal keeps up in a straight line
_LEAST_SPREAD = np.array([0.03, 0.015, 0.02, 0.01])  # light, length, width, body lengths a second


class PossibleSwitch(NamedTuple):
    frame: int
    t_s: float
    particle: int
    other: int
    y_um: float
    x_um: float
    reason: str
    confidence: float


@dataclass
class _Encounter:
    pair: tuple[int, int]
    last_s: float
    distance_um: float = np.inf
    frame: int = 0
    """Where the two came closest."""
    misfit: float = 0.0


class Encounters:
    """Collects the contacts in which two animals came near enough to be confused."""

    def __init__(self, settings: TrackingSettings) -> None:
        self._settings = settings
        self._all: list[_Encounter] = []
        self._latest: dict[tuple[int, int], _Encounter] = {}

    def note(self, detections: Sequence[Detection], frame: int, t_s: float) -> None:
        groups = defaultdict(list)
        for detection in detections:
            if detection.contact:
                groups[detection.contact].append(detection)
        for group in groups.values():
            centres = np.array([detection.centre_um for detection in group])
            distances = norm(centres[:, None] - centres)
            for i, j in np.argwhere(np.triu(distances < 0.6 * self._settings.length_um, 1)):
                pair = (group[i].animal.particle, group[j].animal.particle)
                met = self._latest.get(pair)
                if met is None or t_s - met.last_s > _WINDOW_S:
                    met = self._latest[pair] = _Encounter(pair, t_s)
                    self._all.append(met)
                met.last_s, met.misfit = t_s, max(met.misfit, group[i].misfit)
                if distances[i, j] < met.distance_um:
                    met.distance_um, met.frame = distances[i, j], frame

    def audit(self, tracks: Tracks) -> tuple[Tracks, list[PossibleSwitch]]:
        """Exchange the IDs that were most likely confused, and list the possible switches."""
        spread, switches = _usual_change(tracks, self._settings), []
        # Each track's rows up to its latest exchange, and those after it; neither is copied.
        settled: dict[int, list[Rows]] = {particle: [] for particle in tracks}
        rest, names = dict(tracks), {particle: particle for particle in tracks}
        for met in sorted(self._all, key=lambda met: met.frame):
            one, two = (names[particle] for particle in met.pair)
            since, future = zip(
                *(np.split(rest[p], [row_at(rest[p], met.frame)]) for p in (one, two)), strict=True
            )
            past = [_latest([*settled[one], since[0]]), _latest([*settled[two], since[1]])]
            costs = np.array(
                [[_surprise(_change(a, b, self._settings) / spread) for b in future] for a in past]
            )
            # A comparison counts only if it can be made for both ways of naming the animals.
            known = np.isfinite(costs)
            usable = known.all(axis=(0, 1)) | (known.sum(axis=(0, 1)) == 2)
            signed = np.where(known & usable, costs, 0) * [[[-1], [1]], [[1], [-1]]]
            trust = np.interp(met.misfit, (0.05, 0.3), (6.0, 1.0))  # log odds for the body models
            odds = float(trust + signed.sum())
            if odds < 0:
                settled[one].append(since[0])
                settled[two].append(since[1])
                rest[one], rest[two] = future[1], future[0]
                names[met.pair[0]], names[met.pair[1]] = two, one
            if expit(odds) < _SURE and all(map(len, past)):
                reason = "IDs exchanged after a contact" if odds < 0 else "contact"
                switches.append(_possible_switch(future[0][0], one, two, reason, expit(abs(odds))))
        tracks = {
            p: joined([*settled[p], rows]) if settled[p] else rows for p, rows in rest.items()
        }
        tracks = {particle: rows for particle, rows in tracks.items() if len(rows)}
        return tracks, switches + list(_switches_in_gaps(tracks, spread, self._settings))


def _latest(pieces: list[Rows]) -> Rows:
    """The end of a track that lies in pieces."""
    filled = [rows for rows in pieces if len(rows)] or pieces
    if len(filled) == 1 or not len(filled[-1]):
        return filled[-1]
    from_s = filled[-1]["t_s"][-1] - _FARTHEST_S
    return joined(rows[bisect_left(rows["t_s"], from_s) :] for rows in filled)


def distant_links(
    tracks: Tracks, times_s: Floats, settings: TrackingSettings
) -> list[PossibleSwitch]:
    """The links across so long a wait that another animal could have come to the same place."""
    waits_s = np.diff(times_s, prepend=times_s[:1])
    long_s = times_s[waits_s * settings.max_speed_um_s > settings.length_um]
    links = defaultdict(list)
    for particle, rows in tracks.items() if len(long_s) else ():
        for index in np.flatnonzero(np.isin(rows["t_s"], long_s)).tolist():
            links[rows["t_s"][index]].append((particle, rows[max(index - 1, 0)], rows[index]))
    switches = []
    for t_s, found in links.items():
        particles, before, after = (np.array(each) for each in zip(*found, strict=True))
        distances_um = norm(before["centre_um"][:, None] - after["centre_um"])
        reach_um = _USUAL_SPEED * settings.max_speed_um_s * (t_s - before["t_s"])
        for own, row in enumerate(after):
            moved_um, distances_um[own, own] = distances_um[own, own], np.inf
            rivals = int((distances_um[own] < max(reach_um[own], moved_um)).sum())
            if rivals and moved_um > settings.length_um / 10:  # else it has not stirred
                other = int(particles[distances_um[own].argmin()])
                reason = f"{t_s - before['t_s'][own]:.3g} s between frames"
                switches.append(
                    _possible_switch(row, int(particles[own]), other, reason, 1 / (1 + rivals))
                )
    return switches


def _possible_switch(
    row: np.void, particle: int, other: int, reason: str, confidence: float
) -> PossibleSwitch:
    y_um, x_um = row["centre_um"].tolist()
    frame, t_s = int(row["frame"]), float(row["t_s"])
    return PossibleSwitch(
        frame, t_s, particle, other, y_um, x_um, reason, round(float(confidence), 3)
    )


def _switches_in_gaps(
    tracks: Tracks, spread: Floats, settings: TrackingSettings
) -> Iterator[PossibleSwitch]:
    for particle, rows in tracks.items():
        steps_s = np.diff(rows["t_s"])
        if not len(steps_s):
            continue
        jumps = norm(np.diff(rows["centre_um"], axis=0))
        long = steps_s > _DOUBTFUL_GAP_S + np.median(steps_s)
        far = jumps > settings.length_um / 4 + settings.max_speed_um_s * steps_s
        for index in np.flatnonzero(long | far) + 1:
            cost = np.nansum(_surprise(_change(rows[:index], rows[index:], settings) / spread))
            reason = "jump" if far[index - 1] else f"unseen for {steps_s[index - 1]:.1f} s"
            yield _possible_switch(rows[index], particle, -1, reason, expit(4 - cost))


def _surprise(deviations: Floats) -> Floats:
    """Minus the log likelihood under Student's t with 3 degrees, so no one cue can overrule."""
    return np.asarray(2 * np.log1p(deviations**2 / 3))


def _change(past: Rows, future: Rows, settings: TrackingSettings) -> Floats:
    """How light, length, width and course differ between two pieces of track; NaN if unknown."""
    change = np.full(4, np.nan)
    if not (len(past) and len(future)):
        return change
    sides = (
        past[bisect_left(past["t_s"], past["t_s"][-1] - _FARTHEST_S) :][::-1],
        future[: bisect_left(future["t_s"], future["t_s"][0] + _FARTHEST_S)],
    )
    alone = [_near_end(rows, rows["state"] == SEEN) for rows in sides]
    if all(map(len, alone)):
        before, after = (np.median(rows["light"]) for rows in alone)
        change[0] = np.log(before / after) if min(before, after) > 0 else np.nan
    shapes = [_near_end(rows, rows["measured"]) for rows in sides]
    if all(map(len, shapes)):
        sizes = [np.median([lengths(r["midline_um"]), r["width_um"]], axis=1) for r in shapes]
        change[1:3] = np.log(sizes[0] / sizes[1])
    # Where the video begins or ends in the contact, the fitted position there has to do.
    start, end = (rows if len(rows) else side[-1:] for rows, side in zip(alone, sides, strict=True))
    step_s = end["t_s"].mean() - start["t_s"].mean()
    courses = [_velocity(rows) for rows in (start, end) if np.ptp(rows["t_s"]) > _WINDOW_S / 5]
    if courses and step_s > 0:
        straight = (end["centre_um"].mean(axis=0) - start["centre_um"].mean(axis=0)) / step_s
        change[3] = norm(np.array(courses) - straight).mean() / settings.length_um
    return change


def _near_end(rows: Rows, wanted: NDArray[np.bool_]) -> Rows:
    times_s = np.where(wanted, rows["t_s"], np.nan)
    return np.compress(np.abs(times_s - times_s[wanted.argmax()]) <= _WINDOW_S, rows)


def _velocity(rows: Rows) -> Floats:
    offsets_s = rows["t_s"] - rows["t_s"].mean()
    return np.asarray(offsets_s @ rows["centre_um"] / (offsets_s @ offsets_s))


def _usual_change(tracks: Tracks, settings: TrackingSettings) -> Floats:
    """The robust σ of each cue across made-up gaps in animals that were alone."""
    changes = [2 * _LEAST_SPREAD]
    for rows in list(tracks.values())[:50]:
        for t_s in np.linspace(rows["t_s"][0], rows["t_s"][-1], 6)[1:-1]:
            start, stop = np.searchsorted(rows["t_s"], [t_s - _WINDOW_S, t_s + _WINDOW_S])
            if (rows["state"][start:stop] == SEEN).all():
                changes.append(_change(rows[:start], rows[stop:], settings))
    return np.asarray(np.maximum(1.48 * np.nanmedian(np.abs(changes), axis=0), _LEAST_SPREAD))
