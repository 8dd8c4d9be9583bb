"""Where pairs of copies fall on the array, and which parts of the field have none."""

import numpy as np

from gapless.optics import Instrument
from gapless.optics.geometry import drawn_centres_um, sensor_at, to_built, to_drawn
from gapless.recon.calibration.images import Indices, Points

_NEGLIGIBLE_BLIND = 0.002
_TURNS_DEG = sorted(range(-180, 180, 2), key=abs)


def sample_pairs(instrument: Instrument, count: int) -> tuple[Indices, Indices, Points]:
    """The spots, sensors and drawn places of pairs of copies from all over the array."""
    rng, centres_um = np.random.default_rng(1), drawn_centres_um(instrument)
    spots = rng.integers(len(instrument.doe.weights), size=(count, 2))
    here = rng.integers(len(centres_um), size=count)
    from_um = centres_um[here] + rng.uniform(-0.5, 0.5, (count, 2)) * instrument.sensor_size_um
    to_um = partners_um(instrument, spots, here, from_um)
    there = sensor_at(instrument, to_um)
    seen = (there >= 0) & (spots[:, 0] != spots[:, 1])
    drawn_um = np.stack([from_um, to_drawn(instrument, there, to_um)], axis=1)
    return spots[seen], np.column_stack([here, there])[seen], drawn_um[seen]


def partners_um(
    instrument: Instrument, spots: Indices, sensors: Indices, drawn_um: Points
) -> Points:
    """Where the second spot's copy falls in the sensor plane, given the first's drawn place."""
    relay_um = instrument.tube_lens.distort(to_built(instrument, sensors, drawn_um))
    first_um, second_um = instrument.doe.offsets_um[spots.T]
    return instrument.tube_lens.undistort(relay_um + first_um - second_um)


def blind_share(instrument: Instrument, turn_deg: float = 0) -> float:
    """Of the field within the sensors' hull, with the DOE turned further from y towards x."""
    points_um = np.random.default_rng(0).uniform(-0.5, 0.5, (4000, 1, 2)) * instrument.hull_um
    cos, sin = np.cos(np.deg2rad(turn_deg)), np.sin(np.deg2rad(turn_deg))
    offsets_um = instrument.doe.offsets_um @ np.array([(cos, sin), (-sin, cos)])
    drawn = instrument.replace(placements=())
    return float((sensor_at(drawn, points_um - offsets_um) < 0).all(axis=1).mean())


def blind_warning(instrument: Instrument) -> str | None:
    """If the DOE's mounting leaves more blind than its design: how much, and what to do."""
    design = instrument.replace(doe=instrument.doe.replace(affine=((1, 0), (0, 1))))
    least, blind = blind_share(design), blind_share(instrument)
    if blind <= least + _NEGLIGIBLE_BLIND:
        return None
    shares = {}
    for turn_deg in _TURNS_DEG:
        shares[turn_deg] = blind_share(instrument, turn_deg)
        if shares[turn_deg] <= least:
            break
    best = min(shares, key=lambda turn_deg: shares[turn_deg] + 1e-5 * abs(turn_deg))
    remedy = "No turn mends that; move the DOE along the axis until its scale is nearer to 1"
    if shares[best] <= max(least + _NEGLIGIBLE_BLIND, blind - _NEGLIGIBLE_BLIND):
        remedy = (
            f"Turn it by {abs(best)}° {'anticlockwise' if best > 0 else 'clockwise'}, as the "
            f"reconstruction is shown, which leaves {shares[best]:.1%}"
        )
    return f"As the DOE lies, no sensor sees {blind:.1%} of the field. {remedy}."
