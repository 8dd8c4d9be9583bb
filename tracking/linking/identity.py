"""Which pieces of track are one animal: one assignment, over a few seconds or a whole video.

A piece is sure while its body lies alone. Its end may go on in any later piece whose model it came
near. The cost of that is the change in light, length, width and course, in units of how much these
change within the pieces of this very video, less the trust in a model that carried it through.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.special import expit

from gapless.sampling import usual_step_s
from gapless.tracking.curves import Floats, lengths, norm
from gapless.tracking.linking.animal import UNLIKE
from gapless.tracking.observations import CONTACT, SEEN, Rows, Tracks, row_at, runs
from gapless.tracking.settings import TrackingSettings

_WINDOW_S = 1.5  # of a piece, compared on each side of a contact
_BRIEF_S = 0.5  # a shorter time alone is no piece, and a longer absence parts two
_FARTHEST_S = 20.0  # looking no further keeps the cost linear in the video's length
_NEAR = 0.6  # lengths, within which two models can be confused
_UNLINKED = 11.0  # the cost of a track that ends and of another that begins
_UNKNOWN = 0.8  # the usual cost of a cue, for one that is missing
_SURE = 0.95
_USUAL_SPEED = 0.6  # of max_speed_um_s, which no animal keeps up in a straight line
_LEAST_SPREAD = np.array([0.03, 0.015, 0.02, 0.03])  # light, length, width, body lengths a second


class PossibleSwitch(NamedTuple):
    frame: int
    t_s: float
    particle: int
    other: int
    y_um: float
    x_um: float
    reason: str
    confidence: float


class _Side(NamedTuple):
    """One end of a piece. NaN is what it does not show."""

    t_s: float
    centre_um: Floats
    velocity_um_s: Floats
    looks: Floats
    brightness: float
    rows: int


@dataclass(eq=False)
class _Piece:
    track: int
    rows: Rows
    """Its whole track's."""
    first: int
    last: int
    before: "_Piece | None" = None
    after: "_Piece | None" = None

    @cached_property
    def start(self) -> _Side:
        return _side(self.rows[self.first : self.last + 1])

    @cached_property
    def end(self) -> _Side:
        return _side(self.rows[self.first : self.last + 1][::-1])

    @property
    def lead_in(self) -> Rows:
        return self.rows[self.before.last + 1 if self.before else 0 : self.first + 1]

    @property
    def lead_out(self) -> Rows:
        return self.rows[self.last : self.after.first if self.after else None]


_Link = tuple[_Piece, _Piece]


def rejoined(
    tracks: Tracks, times_s: Floats, settings: TrackingSettings
) -> tuple[dict[int, list[Rows]], list[PossibleSwitch]]:
    """Each animal's parts of the tracks, under its first track's number, and possible switches."""
    step_s = usual_step_s(times_s)
    pieces = [piece for item in tracks.items() for piece in _pieces(*item, times_s, step_s)]
    cuts = {
        (one, two): frame
        for (one, two), frame in _crossovers(pieces, step_s, settings)
        if one.end.brightness / UNLIKE <= two.start.brightness <= one.end.brightness * UNLIKE
    }
    involved = {piece for link in cuts for piece in link}
    carried = [(piece, piece.after) for piece in pieces if piece.after]
    links = [*cuts, *(link for link in carried if link[0] in involved or link[1] in involved)]
    spread = _spread(pieces, settings) if cuts else 2 * _LEAST_SPREAD
    costs = {link: _cost(*link, spread, settings) for link in links}
    chosen = _assigned(costs)
    owners = _Owners(tracks)
    for one, two in sorted(
        cuts.keys() & chosen.items(), key=lambda link: (cuts[link], link[0].track)
    ):
        owners.hand_over(one, two, cuts[one, two])

    def switch(link: _Link, other: int, reason: str, odds: float) -> PossibleSwitch:
        rows = link[1].rows
        row = rows[row_at(rows, cuts[link]) if link in cuts else link[1].first]
        return _possible_switch(row, owners.of(link[1]), other, reason, expit(odds))

    switches: dict[frozenset[_Piece], PossibleSwitch] = {}
    before = {two: one for one, two in chosen.items()}
    for one, rival in cuts:  # how much worse it would be for two links to change partners
        own, other = chosen.get(one), before.get(rival)
        exchanged = own is rival and one.after in before
        if exchanged and one.after:
            rival, other = one.after, before[one.after]
        if own and other and own is not rival and (other, own) in costs:
            odds = costs[one, rival] + costs[other, own] - costs[one, own] - costs[other, rival]
            if exchanged or expit(odds) < _SURE:
                link = (one, own) if exchanged else (one, rival)
                reason = "IDs exchanged after a contact" if exchanged else "contact"
                listed = switch(link, owners.of(rival if exchanged else own), reason, odds)
                switches.setdefault(frozenset((own, rival)), listed)
    for one, two in (dict(carried) | chosen).items():
        unseen_s = two.lead_in["t_s"][0] - one.lead_out["t_s"][-1]
        if two is one.after:
            unseen_s = np.diff(one.rows["t_s"][one.last : two.first + 1]).max()
        if unseen_s > _BRIEF_S + step_s and owners.of(one) == owners.of(two):
            odds = 4 - np.nansum(_surprise(_change(one.end, two.start, settings) / spread))
            switches[frozenset([two])] = switch(
                (one, two), -1, f"unseen for {unseen_s:.1f} s", odds
            )
    return owners.parts(), list(switches.values())


class _Owners:
    """Which animal each track's rows belong to, from which frame on."""

    def __init__(self, tracks: Tracks) -> None:
        self._tracks, self._following = tracks, {name: name for name in tracks}
        self._changes = {name: [(int(rows["frame"][0]), name)] for name, rows in tracks.items()}

    def of(self, piece: _Piece) -> int:
        frame, changes = piece.rows["frame"][piece.last], self._changes[piece.track]
        return next(name for since, name in reversed(changes) if since <= frame)

    def hand_over(self, one: _Piece, two: _Piece, frame: int) -> None:
        """Exchange what is left of two tracks. Call it in the order of the frames."""
        mine, other = self.of(one), self._changes[two.track][-1][1]
        for name, track in ((mine, two.track), (other, self._following[mine])):
            self._following[name] = track
            self._changes[track].append((frame, name))

    def parts(self) -> dict[int, list[Rows]]:
        parts: dict[int, list[Rows]] = defaultdict(list)
        for track, changes in self._changes.items():
            rows = self._tracks[track]
            starts = [0, *(row_at(rows, frame) for frame, _ in changes[1:]), len(rows)]
            for (_, name), (start, stop) in zip(changes, pairwise(starts), strict=True):
                parts[name] += [rows[start:stop]] if stop > start else []
        return {n: sorted(each, key=lambda r: r["frame"][0]) for n, each in parts.items() if each}


def _pieces(track: int, rows: Rows, times_s: Floats, step_s: float) -> list[_Piece]:
    own_s, last = rows["t_s"], len(rows) - 1
    breaks = 1 + np.flatnonzero(np.diff(own_s) > _BRIEF_S + step_s)
    spans = [
        (first, stop - 1)
        for run in runs(rows["state"] != CONTACT).tolist()
        for first, stop in pairwise(
            [run[0], *breaks[(breaks > run[0]) & (breaks < run[1])], run[1]]
        )
        if own_s[stop - 1] - own_s[first] + step_s >= _BRIEF_S or not first or stop > last
    ]
    # Where the video begins or ends in a contact, the fitted position there has to do.
    if own_s[0] == times_s[0] and not (spans and spans[0][0] == 0):
        spans.insert(0, (0, 0))
    if own_s[-1] == times_s[-1] and not (spans and spans[-1][1] == last):
        spans.append((last, last))
    pieces = [_Piece(track, rows, *span) for span in spans or [(0, last)]]
    for one, two in pairwise(pieces):
        one.after, two.before = two, one
    return pieces


def _crossovers(
    pieces: list[_Piece], step_s: float, settings: TrackingSettings
) -> Iterator[tuple[_Link, int]]:
    """The links from one track to another that could be true, and the frame for changing over."""
    later = sorted(pieces, key=lambda piece: piece.rows["t_s"][piece.first])
    starts_s, leads_s = (
        np.array([each["t_s"][end] for each in (piece.lead_in for piece in later)])
        for end in (-1, 0)
    )
    places_um = np.reshape([piece.rows["centre_um"][piece.first] for piece in later], (-1, 2))
    speed_um_s, memory_s = _USUAL_SPEED * settings.max_speed_um_s, settings.memory_s + step_s
    for one in pieces:
        out = one.lead_out
        end_s, gone_s = out["t_s"][[0, -1]].tolist()
        first, stop = np.searchsorted(starts_s, [end_s, gone_s + _FARTHEST_S], "right")
        reach_um = settings.length_um + speed_um_s * (starts_s[first:stop] - end_s)
        near = norm(places_um[first:stop] - out["centre_um"][0]) < reach_um
        for place in first + np.flatnonzero(near & (leads_s[first:stop] <= gone_s + memory_s)):
            if (two := later[place]).track == one.track:
                continue
            lead = two.lead_in
            frames, own, its = np.intersect1d(out["frame"][1:], lead["frame"], True, True)
            if len(frames):
                distances_um = norm(out["centre_um"][1 + own] - lead["centre_um"][its])
                if distances_um.min() < _NEAR * settings.length_um:
                    yield (one, two), int(frames[distances_um.argmin()])
            elif not (one.after and two.before):  # a track that broke off
                row = lead[row_at(lead, out["frame"][-1] + 1)] if lead["t_s"][-1] > gone_s else None
                if row is not None and row["t_s"] - gone_s <= memory_s:
                    stray_um = _NEAR * settings.length_um + speed_um_s * (row["t_s"] - gone_s)
                    if norm(row["centre_um"] - out["centre_um"][-1]) < stray_um:
                        yield (one, two), int(row["frame"])


def _cost(one: _Piece, two: _Piece, spread: Floats, settings: TrackingSettings) -> float:
    glimpse = np.sqrt(1 + 2 / min(one.end.rows, two.start.rows))
    cues = _surprise(_change(one.end, two.start, settings) / (spread * glimpse))
    cost = float(np.nan_to_num(cues, nan=_UNKNOWN).sum())
    if two is not one.after:
        return cost
    misfit = one.rows["misfit"][one.last : two.first + 1].max()
    return min(cost - float(np.interp(misfit, (0.05, 0.3), (3.0, 0.5))), 0.99 * _UNLINKED)


def _assigned(costs: dict[_Link, float]) -> dict[_Piece, _Piece]:
    if not costs:
        return {}
    ends, starts = (list(dict.fromkeys(side)) for side in zip(*costs, strict=True))
    row, column = ({piece: k for k, piece in enumerate(side)} for side in (ends, starts))
    places = [(row[one], column[two]) for one, two in costs]
    places += [(k, len(starts) + k) for k in range(len(ends))]  # each may also stay unlinked
    weights = np.append(list(costs.values()), np.full(len(ends), _UNLINKED)) + _UNLINKED
    graph = sparse.csr_array((weights, np.array(places, np.int32).T))
    pairs = zip(*min_weight_full_bipartite_matching(graph), strict=True)
    return {ends[i]: starts[j] for i, j in pairs if j < len(starts)}


def _side(rows: Rows) -> _Side:
    """From a piece's rows, nearest first."""
    near = rows[:1000]
    near = near[np.abs(near["t_s"] - near["t_s"][0]) <= _WINDOW_S]
    looks, times_s = np.full(3, np.nan), near["t_s"]
    if len(light := near["light"][(near["state"] == SEEN) & (near["light"] > 0)]):
        looks[0] = np.median(light)
    if len(shapes := near[near["measured"]]):
        looks[1:] = np.median([lengths(shapes["midline_um"]), shapes["width_um"]], axis=1)
    offsets_s, velocity_um_s = times_s - times_s.mean(), np.full(2, np.nan)
    if np.ptp(times_s) > _WINDOW_S / 5:
        velocity_um_s = offsets_s @ near["centre_um"] / (offsets_s @ offsets_s)
    centre_um = near["centre_um"].mean(axis=0)
    brightness = float(np.median(near["brightness"]))
    return _Side(times_s.mean(), centre_um, velocity_um_s, np.log(looks), brightness, len(near))


def _change(past: _Side, future: _Side, settings: TrackingSettings) -> Floats:
    """How light, length, width and course differ between two sides; NaN if unknown."""
    courses = [each.velocity_um_s for each in (past, future) if np.isfinite(each.velocity_um_s[0])]
    swerve = np.nan
    if courses and future.t_s > past.t_s:
        straight = (future.centre_um - past.centre_um) / (future.t_s - past.t_s)
        swerve = norm(np.array(courses) - straight).mean() / settings.length_um
    return np.append(past.looks - future.looks, swerve)


def _surprise(deviations: Floats) -> Floats:
    """Minus the log likelihood under Student's t with 3 degrees, so no one cue can overrule."""
    return np.asarray(2 * np.log1p(deviations**2 / 3))


def _spread(pieces: list[_Piece], settings: TrackingSettings) -> Floats:
    """The robust σ of each cue from one end of a sure piece to the other."""
    long = (p for p in pieces if np.ptp(p.rows["t_s"][[p.first, p.last]]) > 2 * _WINDOW_S)
    changes = [_change(piece.start, piece.end, settings) for piece in islice(long, 30)]
    usual = np.nanmedian(np.abs([2 * _LEAST_SPREAD, *changes]), axis=0)
    return np.asarray(np.maximum(1.48 * usual, _LEAST_SPREAD))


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
