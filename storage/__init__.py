"""Reading and writing recordings and reconstructions."""

from gapless.storage.frames import Frame, Quality, ReconstructedFrame
from gapless.storage.tiles import TiledImage

__all__ = ["Frame", "Quality", "ReconstructedFrame", "TiledImage"]
