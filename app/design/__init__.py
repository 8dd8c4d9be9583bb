"""The `gapless design` commands as functions, with their files and plots."""

from gapless.app.design.crowding import density
from gapless.app.design.element import doe
from gapless.app.design.spots import check, search

__all__ = ["check", "density", "doe", "search"]
