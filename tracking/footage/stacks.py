"""Videos that are stored as images: a TIFF stack, or a folder with a file for each frame."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from gapless.errors import GaplessError
from gapless.files import explaining_damage

TIFFS = (".tif", ".tiff", ".btf")
_IMAGES = (*TIFFS, ".png", ".jpg", ".jpeg", ".bmp", ".pgm")
_UNITS = {"µm": 1.0, "um": 1.0, "nm": 1e-3, "mm": 1e3, "s": 1.0, "ms": 1e-3, "min": 60.0}

Grey = NDArray[Any]


class TiffStack:
    """A TIFF file with one axis besides y, x and colour, which is taken for time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.pixel_um: float | None = None
        self.times_s: NDArray[np.float64] | None = None
        self.origins_um: NDArray[np.float64] | None = None
        """Each frame's place, if gapless exported it."""
        with explaining_damage(path), tifffile.TiffFile(path) as file:
            series = file.series[0]
            sizes = dict(zip(series.axes, series.shape, strict=True))
            self.shape = int(sizes["Y"]), int(sizes["X"])
            others = [
                n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS"
            ]
            if len(others) > 1 or "C" in sizes:
                raise GaplessError(
                    f"{path} has the axes {series.axes}; save one channel and plane of it over time"
                )
            if len(file.series) > 1 and len(file.pages) == len(file.series):
                others = [len(file.pages)]  # written a page at a time, each with its own header
            self.count = int(others[0]) if others else 1
            # ImageJ writes a stack of over 4 GB with only its first page, and the rest behind it.
            self._whole = tifffile.memmap(path, mode="r") if series.is_truncated else None
            self._offsets = [page.offset for page in file.pages]
            if self._whole is None and len(self._offsets) < self.count:
                raise ValueError(f"it holds {len(self._offsets)} of {self.count} frames")
            with contextlib.suppress(KeyError, TypeError, ValueError):  # the user can give them
                self._read_metadata(file)

    def read(self, index: int) -> Grey:
        if self._whole is not None:
            return _grey(self._whole[index], "YXS"[: self._whole.ndim - 1])
        with explaining_damage(self._path), tifffile.TiffFile(self._path) as file:
            file.filehandle.seek(self._offsets[index])
            page = tifffile.TiffPage(file, index)
            return _grey(page.asarray(), page.axes)

    def _read_metadata(self, file: tifffile.TiffFile) -> None:
        if interval_s := (file.imagej_metadata or {}).get("finterval"):
            self.times_s = np.arange(self.count, dtype=np.float64) * float(interval_s)
        if not file.ome_metadata:
            return
        image = _as_list(tifffile.xml2dict(file.ome_metadata)["OME"]["Image"])[0]
        pixels, planes = image["Pixels"], _as_list(image["Pixels"].get("Plane", []))
        if "PhysicalSizeX" in pixels:
            self.pixel_um = _value(pixels, "PhysicalSizeX")
        if pixels.get("TimeIncrement"):
            self.times_s = np.arange(self.count, dtype=np.float64) * _value(pixels, "TimeIncrement")
        if len(planes) == self.count:
            times_s = np.array([_value(plane, "DeltaT") for plane in planes])
            self.times_s = times_s if (np.diff(times_s) > 0).all() else self.times_s
            if "gapless_version" in str(image.get("Description")):
                places = [[_value(plane, f"Position{axis}") for axis in "YX"] for plane in planes]
                self.origins_um = np.array(places)


class FrameFolder:
    """Image files in the order of the numbers in their names, of which a missing one is a gap."""

    def __init__(self, path: Path) -> None:
        found = [p for p in path.iterdir() if p.suffix.lower() in _IMAGES and p.name[0] != "."]
        series: dict[str, list[Path]] = {}
        for file in found:
            series.setdefault(re.sub(r"\d+", "#", file.name), []).append(file)
        if not series:
            raise GaplessError(
                f"{path} holds no images; give a reconstruction, an MP4 or AVI file, "
                "a TIFF stack or a folder of frames"
            )
        names = sorted(series, key=lambda name: -len(series[name]))
        if len(names) > 1 and len(series[names[1]]) > len(series[names[0]]) / 2:
            raise GaplessError(
                f"{path} holds images named like {names[0]} and like {names[1]}; "
                "put the numbered frames of one video in a folder of their own"
            )
        self.files = sorted(series[names[0]], key=_digits)
        self.numbers = np.arange(len(self.files))
        if len({tuple(_digits(file)[:-1]) for file in self.files}) == 1 and len(self.files) > 1:
            last = np.array([_digits(file)[-1] - _digits(self.files[0])[-1] for file in self.files])
            steps = np.diff(last)
            if steps.min() > 0 and not (steps % steps.min()).any():  # else they are time stamps
                self.numbers = last // steps.min()
        height, width = np.max([_shape(file) for file in self.files], axis=0).tolist()
        self.shape = height, width

    def read(self, index: int) -> Grey:
        """A smaller frame is put in the middle, on its own median."""
        path = self.files[index]
        if path.suffix.lower() in TIFFS:
            grey = TiffStack(path).read(0)
        else:
            with explaining_damage(path), Image.open(path) as image:
                grey = np.asarray(image if image.mode[0] in "IF" else image.convert("L"))
        if grey.shape == self.shape:
            return grey
        lacking = np.subtract(self.shape, grey.shape)
        margins = np.column_stack([lacking // 2, lacking - lacking // 2])
        return np.pad(grey, margins, constant_values=np.median(grey))


def _shape(path: Path) -> tuple[int, int]:
    if path.suffix.lower() not in TIFFS:
        with explaining_damage(path), Image.open(path) as image:
            return image.height, image.width
    if (stack := TiffStack(path)).count > 1:
        raise GaplessError(
            f"{path} is a stack, not one frame; name that file in place of its folder"
        )
    return stack.shape


def _digits(path: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", path.stem)]


def _grey(pixels: Grey, axes: str) -> Grey:
    if "S" not in axes:
        return pixels
    colours = np.moveaxis(pixels, axes.index("S"), 0)
    return np.asarray(
        colours[:3].mean(axis=0).astype(pixels.dtype) if len(colours) > 2 else colours[0]
    )


def _as_list(node: Any) -> list[Any]:
    return node if isinstance(node, list) else [node]


def _value(node: dict[str, Any], name: str) -> float:
    """In µm or seconds, which are also OME's defaults."""
    return float(node[name]) * _UNITS[node.get(f"{name}Unit", "s")]
