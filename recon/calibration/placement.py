"""Where the sensors lie to a pixel or two, however far out of place, and which are tied together.

Two neighbours' images correlate at every difference of two spots that reaches from one to the
other. All those peaks are displaced by the sensors' relative shift, so they can vote on it.
"""

import functools

import numpy as np
from scipy import fft, ndimage, sparse

from gapless.optics import Instrument
from gapless.optics.geometry import sensor_poses, with_sensors
from gapless.recon.calibration import spots
from gapless.recon.calibration.images import Flags, Floats, Images, Indices
from gapless.recon.calibration.matching import Matches, groups
from gapless.recon.calibration.plans import Identities, facing, identify

MOST_SHIFT_UM = 300.0
MOST_TURN_DEG = 1.0
_MOST_FRAMES = 3  # of one overlap
_FAINTEST_SHARE = 0.02
_PEAK_PX = 3
_FAR_ODDS = 0.2  # how much a vote counts for a shift far beyond those that other sensors have
_LEAST_MARGIN = 0.05  # of the best vote, by which it must lead the next

Votes = dict[tuple[int, int], Floats]
"""For two sensors, a map over the second's shift less the first's, with no shift at its centre."""


def vote(images: Images, instrument: Instrument, identities: Identities) -> Votes:
    """Add up the neighbours' correlations round each place at which `instrument` expects a peak."""
    most_um = min(2.2 * MOST_SHIFT_UM, instrument.sensor_size_um.min() / 4)
    reach, overlaps = int(most_um / images.pixel_um) + 1, spots.overlaps(instrument, most_um / 2)
    steps = np.rint(overlaps.steps_um / images.pixel_um).astype(int)

    @functools.lru_cache(instrument.array.columns + 3)
    def details(sensor: int) -> Floats:
        return _evened(images.values[:, sensor])

    votes: Votes = {}
    for row in np.lexsort(overlaps.sensors.T[::-1]):
        first, second = overlaps.sensors[row].tolist()
        if first == second:
            continue
        parts = facing(steps[row], images.shape, reach)
        ends = list(zip((first, second), overlaps.pairs[row], parts, strict=True))
        light = identities.light(*ends[0]) * identities.light(*ends[1])
        frames = np.argsort(-light)[:_MOST_FRAMES]
        frames = frames[light[frames] >= _FAINTEST_SHARE * light.max()]
        here, there = (
            details(sensor)[frames, *part] * identities.weights(frames, sensor, spot, part)
            for sensor, spot, part in ends
        )
        lag = steps[row] + [a.start - b.start for a, b in zip(*parts, strict=True)]
        votes[first, second] = votes.get((first, second), 0) + _correlate(here, there, lag, reach)
    return {ends: ndimage.gaussian_filter(each, 0.7) for ends, each in votes.items()}


def _correlate(first: Floats, second: Floats, lag: Indices, reach: int) -> Floats:
    """Σ first(p) · second(p + lag − shift) over frames and pixels, for shifts up to `reach`."""
    lengths = np.maximum(first.shape[1:], second.shape[1:]) + np.abs(lag) + reach
    shape = [fft.next_fast_len(int(length), True) for length in lengths]
    spectra = fft.rfft2(first, shape).conj() * fft.rfft2(second, shape)
    y, x = lag[:, None] - np.arange(-reach, reach + 1)
    return np.asarray(fft.irfft2(spectra.sum(axis=0), shape)[np.ix_(y, x)])


def _evened(values: Floats) -> Floats:
    """With only the finest detail, in which one animal differs from another."""
    return np.asarray(values - ndimage.uniform_filter(values, 3, axes=(-2, -1)))


def neighbourliness(images: Images, instrument: Instrument) -> tuple[float, float]:
    """How well neighbours continue each other: as they are given, and at their clearest shift."""
    votes = vote(images, instrument, identify(images, instrument)).values()
    in_place = sum(each[len(each) // 2 - 1 :, len(each) // 2 - 1 :][:3, :3].max() for each in votes)
    return float(in_place), float(sum(_winner(each)[1] for each in votes))


def place_sensors(votes: Votes, instrument: Instrument, pixel_um: float) -> Instrument:
    """Join the two groups of sensors whose shift is clearest, add up their votes, and so on."""
    if not votes:
        return instrument
    prior = _prior(votes)
    votes = {ends: each * prior for ends, each in votes.items()}
    winners = {ends: _winner(each) for ends, each in votes.items()}
    poses = sensor_poses(instrument)
    group, shifts = np.arange(len(poses)), np.zeros((len(poses), 2))
    while winners:
        first, second = ends = max(winners, key=lambda ends: winners[ends][1])
        shift, margin = winners.pop(ends)
        if margin <= _LEAST_MARGIN * votes.pop(ends).max():
            votes[ends] = np.zeros_like(prior)
            continue
        shifts[group == second] += shift
        group[group == second] = first
        for ends in [ends for ends in votes if second in ends]:
            winners.pop(ends, None)
            other = sum(ends) - second
            # As the other's shift less the second's, then less the first's.
            moved = ndimage.shift(_from(second, ends, votes.pop(ends)), shift, order=0)
            joined = (min(first, other), max(first, other))
            votes[joined] = votes.get(joined, 0) + _from(first, joined, moved)
            winners[joined] = _winner(votes[joined])
    for each in np.unique(group):
        shifts[group == each] -= shifts[group == each].mean(axis=0)
    poses[:, :2] += np.clip(shifts * pixel_um, -3 * MOST_SHIFT_UM, 3 * MOST_SHIFT_UM)
    return with_sensors(instrument, poses)


def _from(sensor: int, ends: tuple[int, int], votes: Floats) -> Floats:
    return votes if sensor == ends[0] else votes[::-1, ::-1]


def _winner(votes: Floats) -> tuple[Indices, float]:
    """The shift with most votes, and its lead over any other."""
    best = np.array(np.unravel_index(votes.argmax(), votes.shape))
    rest = votes.copy()
    (top, left), (bottom, right) = np.maximum(best - _PEAK_PX, 0), best + _PEAK_PX + 1
    rest[top:bottom, left:right] = 0
    return best - len(votes) // 2, float(votes.max() - rest.max())


def _prior(votes: Votes) -> Floats:
    """Favour shifts of the size that the clearest votes show, so that chance moves no sensor."""
    shifts, margins = zip(*map(_winner, votes.values()), strict=True)
    lengths = np.linalg.norm(shifts, axis=1)
    typical = np.quantile(lengths, 0.5, weights=np.square(margins) + 1e-30, method="inverted_cdf")
    size = len(next(iter(votes.values())))
    near = np.exp(-(((np.arange(size) - size // 2) / (2 * typical + _PEAK_PX)) ** 4) / 2)
    return np.asarray(_FAR_ODDS + (1 - _FAR_ODDS) * np.outer(near, near), np.float32)


def clusters(instrument: Instrument, ends: Indices) -> Indices:
    """For each sensor, a number that it shares with all to which the pairs `ends` tie it."""
    count = instrument.array.rows * instrument.array.columns
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])


def are_confirmed(instrument: Instrument, matches: Matches) -> Flags:
    """Which matches are more than a chance likeness that a free sensor was moved to fit.

    Two sensors are tied if a loop through others agrees, if several pairs of spots do, or if
    several of their matches are as good as those within sensors, which need no such freedom.
    """
    between, ends = matches.between, np.sort(matches.sensors)
    if between.all() or not between.any():
        return np.ones(len(matches), bool)
    good = matches.similarity >= np.quantile(matches.similarity[~between], 0.25)
    edge, pair, confirmed = groups(ends), groups(np.sort(matches.pairs)), ~between
    sighting = groups(np.column_stack([matches.frame, pair]))
    edges = ends[np.unique(edge, return_index=True)[1]]
    for number in np.unique(edge[between]):
        own = edge == number
        cluster = clusters(instrument, np.delete(edges, number, axis=0))[edges[number]]
        # The matches of one sighting overlap, so they count for less than those of two.
        merit = (own & good).sum() + len(np.unique(sighting[own & good]))
        confirmed[own] = cluster[0] == cluster[1] or len(np.unique(pair[own])) >= 3 or merit >= 4
    return confirmed
