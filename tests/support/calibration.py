"""How near a calibration comes to the true optics."""

import numpy as np

from gapless.optics.geometry import to_drawn
from gapless.recon.calibration.places import partners_um, sample_pairs


def misplacement_px(measured, true, unplaced=()):
    """How far apart two instruments put a copy, given another's place: an RMS over the sensors."""
    spots, sensors, drawn_um = sample_pairs(true, 20_000)
    built_um = partners_um(measured, spots, sensors[:, 0], drawn_um[:, 0])
    errors_um = to_drawn(measured, sensors[:, 1], built_um) - drawn_um[:, 1]
    tied = ~np.isin(sensors, unplaced).any(axis=1) | (sensors[:, 0] == sensors[:, 1])
    return float(np.sqrt((errors_um[tied] ** 2).sum(axis=1).mean()) / true.pixel_um)
