"""The optical engineer's tools, with their files and plots."""

from gapless.app.design.density import sweep_density
from gapless.app.design.doe import design_doe
from gapless.app.design.spots import check, search

__all__ = ["check", "design_doe", "search", "sweep_density"]
