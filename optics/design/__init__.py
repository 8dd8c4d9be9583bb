"""Designing the spots and the DOE for a sensor array."""

from gapless.optics.design.check import DesignCheck, check_design
from gapless.optics.design.doe import DoeSettings
from gapless.optics.design.propagation import HeightError, MaskPerformance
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
    "search_spots",
]
