"""Measuring a built microscope from z-stacks of a target, and judging it from beads."""

from gapless.app.characterization.result import Characterization
from gapless.app.characterization.stacks import characterize
from gapless.app.characterization.verdict import Verdict

__all__ = ["Characterization", "Verdict", "characterize"]
