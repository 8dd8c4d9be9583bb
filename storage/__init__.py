"""Reading and writing recordings and reconstructions."""

from gapless.storage.calibration_file import load_calibration
from gapless.storage.frames import Frame, Quality, ReconstructedFrame
from gapless.storage.lazy import LazyArray
from gapless.storage.ome import kind_of
from gapless.storage.opening import open_recording
from gapless.storage.raw_writer import RecordingWriter
from gapless.storage.reconstruction import Reconstruction, open_reconstruction
from gapless.storage.reconstruction_writer import ReconstructionWriter
from gapless.storage.recording import LostFrames, Recording
from gapless.storage.summary import describe
from gapless.storage.tiles import TiledImage

__all__ = [
    "Frame",
    "LazyArray",
    "LostFrames",
    "Quality",
    "ReconstructedFrame",
    "Reconstruction",
    "ReconstructionWriter",
    "Recording",
    "RecordingWriter",
    "TiledImage",
    "describe",
    "kind_of",
    "load_calibration",
    "open_reconstruction",
    "open_recording",
]
