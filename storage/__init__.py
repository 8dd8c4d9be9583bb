"""Reading and writing recordings and reconstructions."""

from gapless.storage.frames import Frame, Quality, ReconstructedFrame
from gapless.storage.importers.calibration_file import load_calibration
from gapless.storage.lazy import LazyArray
from gapless.storage.ome_zarr.metadata import kind_of as kind_of
from gapless.storage.ome_zarr.raw_writer import RecordingWriter
from gapless.storage.ome_zarr.reconstruction import Reconstruction, open_reconstruction
from gapless.storage.ome_zarr.reconstruction_writer import ReconstructionWriter
from gapless.storage.opening import open_recording
from gapless.storage.record import Event, Record
from gapless.storage.recording import LostFrames, Recording
from gapless.storage.summary import describe
from gapless.storage.tiles import TiledImage

# The public names. Those imported `as` themselves serve only gapless's other packages.
__all__ = [
    "Event",
    "Frame",
    "LazyArray",
    "LostFrames",
    "Quality",
    "ReconstructedFrame",
    "Reconstruction",
    "ReconstructionWriter",
    "Record",
    "Recording",
    "RecordingWriter",
    "TiledImage",
    "describe",
    "load_calibration",
    "open_reconstruction",
    "open_recording",
]
