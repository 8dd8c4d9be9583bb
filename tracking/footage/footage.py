"""An ordinary video, which reads like a reconstruction."""

import hashlib
import math
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from pydantic import Field

from gapless.errors import GaplessError
from gapless.optics import Grid, Instrument
from gapless.settings import Settings
from gapless.storage import LazyArray, LostFrames, Quality, ReconstructedFrame, Record, TiledImage
from gapless.storage.recording import check_index
from gapless.tracking.footage.stacks import TIFFS, FrameFolder, Frames, TiffVideo
from gapless.warning import Warnings, WarningText

_SQUARE_WITHIN = 0.01  # encoders state such ratios after rounding a size to an even number
_LEVELS, _TILE = 7, 16


class FootageSettings(Settings):
    """What a video's file may not say. Each value that is given overrules the file's."""

    pixel_um: float | None = Field(default=None, ge=1e-3, le=1e4)
    """The size of a pixel at the specimen."""
    fps: float | None = Field(default=None, ge=1e-6, le=1e6)
    """The rate at which it was filmed."""
    polarity: Literal["dark", "bright"] | None = None
    """Whether the animals are darker or brighter than the plate. By default that is measured."""


class Footage:
    """An MP4 or AVI file, a TIFF stack or a folder of frames, with a `Reconstruction`'s interface.

    Its images hold the video's own grey values, and its `instrument` is only a placeholder.

    Args:
        path: The file or folder.
        given: What the file does not say. Only an OME-TIFF says its pixel size.
        tracked_s: The frames' times in stored results, which overrule the file's.
        literal: Keep oblong pixels, a torn last frame and several positions, as 0.1.0 did.
    """

    complete = True

    def __init__(
        self,
        path: str | Path,
        given: FootageSettings = FootageSettings(),  # noqa: B008 (frozen)
        *,
        tracked_s: NDArray[np.float64] | None = None,
        literal: bool = False,
    ) -> None:
        self.path, self.given = Path(path).absolute(), given
        if not self.path.exists():
            raise GaplessError(f"{path} does not exist; check its name")
        self.instrument, self.record = Instrument(), Record()
        self.settings: dict[str, Any] = given.model_dump()
        self.source: dict[str, Any] = {"path": str(self.path)}
        self._frames = frames = _open_frames(self.path, literal)
        self.numbers: NDArray[np.int64] = frames.numbers
        self.lost: tuple[LostFrames, ...] = ()
        self.exported = frames.origins_um is not None
        """Whether gapless exported it from a reconstruction."""
        square = literal or abs(math.prod(frames.stretch) - 1) < _SQUARE_WITHIN
        stretch = (1, 1) if square else frames.stretch
        self._shape = tuple(round(n * by) for n, by in zip(frames.shape, stretch, strict=True))
        self._place()
        self.times_s: NDArray[np.float64] = self._times_s(tracked_s)

    def _times_s(self, tracked_s: NDArray[np.float64] | None) -> NDArray[np.float64]:
        own_s = self._frames.times_s
        if self.given.fps:
            return self.numbers / self.given.fps
        if tracked_s is not None and (own_s is None or len(tracked_s) == len(self)):
            return np.resize(tracked_s, len(self))  # another video is then told by its identity
        if own_s is None and len(self) > 1:
            raise GaplessError(
                f"{self.path} does not say its frame rate; give --fps, the rate of filming"
            )
        return np.zeros(1) if own_s is None else own_s

    def _place(self) -> None:
        """An export that follows an animal moves about within the field."""
        own_pixel_um, origins_um = self._frames.pixel_um, self._frames.origins_um
        pixel_um = self.given.pixel_um or own_pixel_um
        if not pixel_um:
            raise GaplessError(
                f"{self.path} does not say how large its pixels are; give --pixel-um, "
                "their size in µm at the specimen"
            )
        origins_um = np.zeros((len(self), 2)) if origins_um is None else origins_um
        places = origins_um / (own_pixel_um or pixel_um)
        self._corners = np.round(places - places.min(axis=0)).astype(int)
        height, width = (self._corners.max(axis=0) + self._shape).tolist()
        top_um, left_um = (places.min(axis=0) * pixel_um).tolist()
        grid = Grid((height, width), (top_um, left_um), pixel_um)
        self.grids = tuple(grid.coarser(1 << level) for level in range(_LEVELS))

    def __len__(self) -> int:
        return len(self.numbers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._frames.close()

    @cached_property
    def identity(self) -> str:
        """Tells this video from any other by its content, wherever it is moved."""
        digest = hashlib.sha256(f"{len(self)} {self._shape}".encode())
        for path in (
            self._frames.files[:: len(self) // 3 + 1]
            if isinstance(self._frames, FrameFolder)
            else [self.path]
        ):
            with path.open("rb") as file:  # bytes, since decoders differ in their rounding
                for share in np.linspace(0, 1, 16, endpoint=False):
                    file.seek(int(share * path.stat().st_size))
                    digest.update(file.read(1 << 16))
        return digest.hexdigest()[:32]

    def warnings(self) -> Warnings:
        """What it lacks."""
        if not self._frames.shortfall:
            return ()
        lack = f"{self.path.name} holds only {self._frames.shortfall} that its header states."
        return (WarningText("incomplete", f"{lack} If the original is whole, copy it again."),)

    def written(self) -> NDArray[np.bool_]:
        """Which frames can be read: all."""
        return np.ones(len(self), bool)

    def quality(self, index: int) -> Quality:
        """A quality without faults, since nothing was reconstructed.

        Args:
            index: The frame's place in the video.
        """
        return Quality()

    def grey(self, index: int, level: int = 0) -> NDArray[np.float32]:
        """One frame as an array, without its place in the field.

        Args:
            index: The frame's place in the video.
            level: Each halves the size, by taking means.
        """
        pixels = self._frames.read(check_index(index, len(self), self.path))
        if pixels.shape != self._frames.shape:
            raise GaplessError(f"the frames of {self.path} differ in size; save them all alike")
        grey = pixels.astype(np.float32, order="C")
        if pixels.dtype.kind == "f" and not math.isfinite(grey.sum()):
            grey = np.nan_to_num(grey, posinf=0, neginf=0)
        if grey.shape != self._shape:
            height, width = self._shape
            grey = np.array(Image.fromarray(grey).resize((width, height), Image.Resampling.BICUBIC))
        if (within := self._corners[index] % (1 << level)).any():  # so that blocks lie on the grid
            grey = np.pad(grey, [(before, 0) for before in within], "edge")
        for _ in range(level):
            if len(grey) % 2 or grey.shape[1] % 2:
                grey = np.pad(grey, [(0, size % 2) for size in grey.shape], "edge")
            grey = grey[::2] + grey[1::2]
            grey = (grey[:, ::2] + grey[:, 1::2]) * np.float32(0.25)
        return grey

    def placed(self, pixels: NDArray[np.float32], index: int, level: int) -> TiledImage:
        """An array at a frame's place in the field.

        Args:
            pixels: Shaped like `grey(index, level)`.
            index: The frame's place in the video.
            level: The level of `pixels`.
        """
        tiles, rest = np.divmod(self._corners[index] >> level, _TILE)
        padded = np.pad(pixels, [(n, 0) for n in rest]) if rest.any() else pixels
        image = TiledImage.from_dense(self.grids[level], padded, _TILE)
        return TiledImage(image.grid, image.places + tiles.astype(np.int32), image.tiles)

    def read(self, index: int, level: int = 0, region_um: object = None) -> ReconstructedFrame:
        """One frame.

        Args:
            index: Its place in the video.
            level: Which of `grids` it lies on.
            region_um: Ignored, since a video's frames can only be read whole.
        """
        if not -_LEVELS <= level < _LEVELS:
            raise GaplessError(f"there is no level {level}; use 0 to {_LEVELS - 1}")
        image = self.placed(self.grey(index, level % _LEVELS), index, level % _LEVELS)
        return ReconstructedFrame(image, int(self.numbers[index]), float(self.times_s[index]))

    def levels(self) -> list[LazyArray]:
        """Each level as a lazy (t, y, x) array."""
        return [
            LazyArray(partial(self._read_window, level), (len(self), *grid.shape), np.float32)
            for level, grid in enumerate(self.grids)
        ]

    def _read_window(
        self, level: int, index: int, window: tuple[slice, ...]
    ) -> NDArray[np.float32]:
        (top, bottom), (left, right) = ((span.start, span.stop) for span in window)
        return self.read(index, level).image.crop(top, left, bottom - top, right - left)


def _open_frames(path: Path, literal: bool) -> Frames:
    if path.is_dir() or path.suffix.lower() in TIFFS:
        return (FrameFolder if path.is_dir() else TiffVideo)(path, literal)
    from gapless.tracking.footage.movie import Movie  # only a movie needs PyAV to be installed

    return Movie(path, literal)
