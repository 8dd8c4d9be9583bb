"""From the sensors' overlapping copies to the whole field."""

from gapless.recon.backends import describe_backends as describe_backends
from gapless.recon.backends.cpu.threads import reserve_cores as reserve_cores
from gapless.recon.reconstructor import Reconstructor
from gapless.recon.settings import SolverSettings
from gapless.recon.shutter import SteadyFrames
from gapless.recon.trust import coverage_map

# The public names. Those imported `as` themselves serve only gapless's other packages.
__all__ = [
    "Reconstructor",
    "SolverSettings",
    "SteadyFrames",
    "coverage_map",
]
