"""Measuring a built microscope from z-stacks of a target."""

from gapless.app.characterization.result import Characterization
from gapless.app.characterization.stacks import characterize

__all__ = ["Characterization", "characterize"]
