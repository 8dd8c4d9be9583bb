"""Specimens with known truth, filmed through the instrument's forward model."""

from gapless.drivers.simulation.animals import Animals, Pharynx, Worm
from gapless.drivers.simulation.catalogue import SPECIMENS, make_specimen
from gapless.drivers.simulation.clutter import debris, eggs, pillars
from gapless.drivers.simulation.imager import Imager
from gapless.drivers.simulation.scoring import ghost_light, nrmse
from gapless.drivers.simulation.settings import ImagingSettings
from gapless.drivers.simulation.specimen import Scene, Specimen, Sprite
from gapless.drivers.simulation.truth import truth_image

__all__ = [
    "SPECIMENS",
    "Animals",
    "Imager",
    "ImagingSettings",
    "Pharynx",
    "Scene",
    "Specimen",
    "Sprite",
    "Worm",
    "debris",
    "eggs",
    "ghost_light",
    "make_specimen",
    "nrmse",
    "pillars",
    "truth_image",
]
