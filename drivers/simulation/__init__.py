"""Specimens with known truth, filmed through the instrument's forward model."""

from gapless.drivers.simulation.imaging.built import as_built, built_imaging
from gapless.drivers.simulation.imaging.imager import Imager
from gapless.drivers.simulation.imaging.settings import ImagingSettings
from gapless.drivers.simulation.scoring import align_truth, ghost_light, nrmse
from gapless.drivers.simulation.specimens.animals import Animals
from gapless.drivers.simulation.specimens.catalogue import SPECIMENS, make_specimen
from gapless.drivers.simulation.specimens.clutter import debris, eggs, pillars
from gapless.drivers.simulation.specimens.gait import Pharynx, Worm
from gapless.drivers.simulation.specimens.specimen import Specimen, Sprite, StillSpecimen
from gapless.drivers.simulation.truth import truth_image

__all__ = [
    "SPECIMENS",
    "Animals",
    "Imager",
    "ImagingSettings",
    "Pharynx",
    "Specimen",
    "Sprite",
    "StillSpecimen",
    "Worm",
    "align_truth",
    "as_built",
    "built_imaging",
    "debris",
    "eggs",
    "ghost_light",
    "make_specimen",
    "nrmse",
    "pillars",
    "truth_image",
]
