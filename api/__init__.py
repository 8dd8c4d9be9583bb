"""Acquisition, reconstruction and tracking for a diffractive sensor-array microscope."""

from gapless.errors import GaplessError
from gapless.version import VERSION as __version__  # noqa: N811

__all__ = ["GaplessError", "__version__"]
