"""Designing the spots and the DOE for a sensor array."""

from gapless.optics.design.check import DesignCheck, check_design
from gapless.optics.design.doe import DoeSettings, design_mask
from gapless.optics.design.mask_file import load_mask, save_mask
from gapless.optics.design.propagation import HeightError, MaskPerformance, propagate_mask
from gapless.optics.design.search import Candidate, SearchResult, SearchSettings, search_spots

__all__ = [
    "Candidate",
    "DesignCheck",
    "DoeSettings",
    "HeightError",
    "MaskPerformance",
    "SearchResult",
    "SearchSettings",
    "check_design",
    "design_mask",
    "load_mask",
    "propagate_mask",
    "save_mask",
    "search_spots",
]
