"""Videos that are stored as images: a TIFF stack, or a folder with a file for each frame."""

import contextlib
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from gapless.errors import GaplessError
from gapless.files import explaining_damage
from gapless.storage.importers.tiff_layout import axes_in_words
from gapless.storage.importers.tiff_stack import TiffStack

VIDEOS = "a reconstruction, an MP4 or AVI file, a TIFF stack or a folder of frames"
TIFFS = (".tif", ".tiff", ".btf")
_IMAGES = (*TIFFS, ".png", ".jpg", ".jpeg", ".bmp", ".pgm")
_CLOCK = re.compile(  # a moment in a name, down to its fraction of a second
    r"(?<!\d)(\d{4}(\D?\d\d){2}[-_ T]?(\d\d\D?){2}\d\d|\d\d[-_.:h]\d\d[-_.:m]\d\d|\d{10})"
    r"([-_.s]\d{2,})?(?!\d)"
)


class Frames:
    """A video's grey frames, and what its file says of them."""

    shape: tuple[int, ...]
    numbers: NDArray[np.int64]
    times_s: NDArray[np.float64] | None = None
    pixel_um: float | None = None
    stretch = 1.0, 1.0
    """What makes its pixels square, along y and x."""
    origins_um: NDArray[np.float64] | None = None
    """Each frame's place, if gapless exported it."""
    shortfall = ""
    """How much it holds of what it states, if that is not all."""

    def read(self, index: int) -> NDArray[Any]:
        raise NotImplementedError

    def close(self) -> None:
        """Let go of the file until the next frame is read."""


class TiffVideo(Frames):
    """A TIFF with one axis besides y, x and colour, which is taken for time."""

    def __init__(self, path: Path, literal: bool = False) -> None:
        self._path = path
        with explaining_damage(path), contextlib.closing(TiffStack(path)) as stack:
            self._stack, self.shape, samples = stack, stack.image_shape, stack.samples
            axes = [axis for axis in stack.axes[: -1 if samples > 1 else None] if axis[1] > 1]
            letter, count = axes[-1] if axes else ("T", 1)
            if (len(axes) > 1 and not literal) or letter == "C":
                raise GaplessError(
                    f"{path} holds {axes_in_words(axes)}; "
                    "save one position, channel and plane of it over time"
                )
            self.numbers = np.flatnonzero([stack.is_stored(n * samples) for n in range(count)])
            if len(self.numbers) < count:
                self.shortfall = f"{len(self.numbers)} of the {count} frames"
            times_s = np.array([stack.time_s(int(n) * samples) for n in self.numbers], np.float64)
            if (np.diff(times_s, prepend=-np.inf) > 0).all():
                self.times_s = times_s
            elif stack.interval_s:
                self.times_s = self.numbers * np.float64(stack.interval_s)
            height_um, self.pixel_um = stack.pixel_um
            if height_um and self.pixel_um:
                self.stretch = height_um / self.pixel_um, 1.0
            self.origins_um = stack.exported_origins_um

    def read(self, index: int) -> NDArray[Any]:
        with explaining_damage(self._path):
            colours = self._stack.page(int(self.numbers[index]))
        grey = colours[:3].mean(axis=0) if len(colours) > 2 else colours[0]
        return np.asarray(grey, colours.dtype)


class FrameFolder(Frames):
    """Image files in the order of the numbers in their names, of which a missing one is a gap."""

    def __init__(self, path: Path, literal: bool) -> None:
        found = [p for p in path.iterdir() if p.suffix.lower() in _IMAGES and p.name[0] != "."]
        series: dict[str, list[Path]] = {}
        for file in found:
            series.setdefault(re.sub(r"\d+", "#", file.name), []).append(file)
        if not series:
            raise GaplessError(f"{path} holds no images; give {VIDEOS}")
        names = sorted(series, key=lambda name: -len(series[name]))
        self.files = sorted(series[names[0]], key=_digits)
        rivals = None if literal else _starting_again(self.files)
        if len(names) > 1 and len(series[names[1]]) > len(self.files) / 2:
            rivals = names[0], names[1]
        if rivals:
            raise GaplessError(
                f"{path} holds images named like {rivals[0]} and like {rivals[1]}; "
                "put the numbered frames of one video in a folder of their own"
            )
        self.numbers = np.arange(len(self.files))
        if len({tuple(_digits(file)[:-1]) for file in self.files}) == 1 and len(self.files) > 1:
            last = np.array([_digits(file)[-1] - _digits(self.files[0])[-1] for file in self.files])
            steps = np.diff(last)
            if steps.min() > 0 and not (steps % steps.min()).any():  # else they are time stamps
                self.numbers = last // steps.min()
        height, width = np.max([_shape(file) for file in self.files], axis=0).tolist()
        self.shape = height, width

    def read(self, index: int) -> NDArray[Any]:
        """A smaller frame is put in the middle, on its own median."""
        path = self.files[index]
        if path.suffix.lower() in TIFFS:
            grey = TiffVideo(path).read(0)
        else:
            with explaining_damage(path), Image.open(path) as image:
                grey = np.asarray(image if image.mode[0] in "IF" else image.convert("L"))
        if grey.shape == self.shape:
            return grey
        lacking = np.subtract(self.shape, grey.shape)
        margins = np.column_stack([lacking // 2, lacking - lacking // 2])
        return np.pad(grey, margins, constant_values=np.median(grey))


def _shape(path: Path) -> tuple[int, ...]:
    if path.suffix.lower() not in TIFFS:
        with explaining_damage(path), Image.open(path) as image:
            return image.height, image.width
    if len((stack := TiffVideo(path)).numbers) > 1:
        raise GaplessError(
            f"{path} is a stack, not one frame; name that file in place of its folder"
        )
    return stack.shape


def _starting_again(files: list[Path]) -> tuple[str, str] | None:
    """Two names between which a number falls, as from one position or channel to the next."""
    whole = (_CLOCK.sub(lambda clock: re.sub(r"\D", "", clock[0]), file.stem) for file in files)
    numbers = [[int(number) for number in re.findall(r"\d+", name)] for name in whole]
    for place, (before, after) in enumerate(pairwise(numbers)):
        if any(later < earlier for earlier, later in zip(before, after, strict=False)):
            return files[place].name, files[place + 1].name
    return None


def _digits(path: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", path.stem)]
