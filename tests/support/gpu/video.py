"""A video solved on the stand-in, for counting what each frame asks of a GPU."""

import numpy as np

from gapless.drivers.simulation import (
    Imager,
    ImagingSettings,
    as_built,
    built_imaging,
    make_specimen,
)
from gapless.recon import Reconstructor
from support.gpu.strict_cupy import Ledger


def film(design, frames, *, built):
    """The instrument, and frames of worms at its full rate."""
    instrument = as_built(design) if built else design
    settings = built_imaging(instrument) if built else ImagingSettings()
    imager = Imager(instrument, make_specimen("worms", instrument), settings)
    return instrument, [imager.frame(n, n / instrument.frame_rate_fps) for n in range(frames)]


def ledgers(cupy, instrument, frames, solve=Reconstructor.reconstruct):
    """Each frame's ledger, upload and download included. The back ends must find `cupy`."""
    solver = Reconstructor(instrument, backend="cuda")
    solver.background = np.zeros(instrument.frame_shape, np.float32)
    found = []
    for frame in frames:
        cupy.ledger = Ledger()
        solve(solver, frame)
        found.append(cupy.ledger)
    return found
