"""Acquisition, reconstruction and tracking for a diffractive sensor-array microscope."""

import lazy_loader

from gapless.version import VERSION as __version__  # noqa: F401, N811

# The names are listed in __init__.pyi and imported on first use, so that --help answers at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
