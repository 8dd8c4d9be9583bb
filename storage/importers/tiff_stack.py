"""A TIFF, an OME-TIFF or a Micro-Manager stack as numbered images with their metadata."""

import contextlib
import logging
import math
import re
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.storage.recording import Pixels, check_size

_SECONDS = (
    dict.fromkeys(["µs", "us", "usec", r"\u00B5s"], 1e-6)
    | dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 1e-3)
    | dict.fromkeys(["s", "sec", "second", "seconds"], 1.0)
    | dict.fromkeys(["min", "minute", "minutes"], 60.0)
    | dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0)
    | {"ns": 1e-9}
)
_MICRONS = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}


class TiffStack:
    """Images counted in storage order. Any thread may read, even after it is closed.

    Attributes:
        axes: What the images run along, each as tifffile's letter and a length.
        samples: How many images a page holds, as colours or as sensors.
        channel_names: Empty if the file has none.
        planned: How many images Micro-Manager meant to take, or 0.
        interval_s: The time between frames, if the file states it.
        pixel_um: A pixel's height and width, if OME's metadata states them.
        exported_origins_um: Each image's place, if gapless exported it.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.planned = 0
        self._lock = threading.Lock()
        self._last_page: tuple[int, Any] = (-1, None)  # it may hold several sensors as samples
        with contextlib.ExitStack() as on_failure:
            with _strictly():
                self._file: Any = on_failure.enter_context(tifffile.TiffFile(path))
                self._open()
            on_failure.pop_all()

    def close(self) -> None:
        self._file.close()

    def is_stored(self, image: int) -> bool:
        """False for an image that an interrupted acquisition planned but never took."""
        return self._offset is not None or self._pages[image // self.samples] is not None

    def read(self, image: int) -> Pixels:
        number, sample = divmod(image, self.samples)
        return np.asarray(self.page(number)[sample])

    def page(self, number: int) -> NDArray[Any]:
        """Shaped (sample, y, x)."""
        shape = self._keyframe.shape
        if self._offset is not None:
            stored = self.dtype.newbyteorder(self._file.byteorder)
            offset = self._offset + number * math.prod(shape) * stored.itemsize
            page = np.fromfile(self._path, stored, math.prod(shape), offset=offset)
        else:
            with self._lock, _strictly():
                if self._last_page[0] != number:
                    with _opened(self._pages[number]):
                        self._last_page = number, self._pages[number].asarray(maxworkers=1)
                page = self._last_page[1]
        if self.samples == 1:
            return page.reshape(1, *self.image_shape)
        return np.moveaxis(page.reshape(shape), self._keyframe.axes.index("S"), 0)

    def time_s(self, image: int) -> float | None:
        """When an image was taken, if Micro-Manager or the OME metadata says so."""
        if image in self._ome_times_s:
            return self._ome_times_s[image]
        if not self._file.is_micromanager or self._offset is not None:
            return None
        page = self._pages[image // self.samples]
        with _strictly(), _opened(page):
            tag = page.aspage().tags.valueof("MicroManagerMetadata", {})
        with contextlib.suppress(LookupError, TypeError, ValueError):
            return float(tag["ElapsedTime-ms"]) / 1000
        return None

    def _open(self) -> None:
        file = self._file
        self._keyframe = file.pages.first
        self._check_claims()
        first = file.series[0]
        thumbnail_below = first.keyframe.size if first.size > first.keyframe.size else 0
        series = [each for each in file.series if each.size >= thumbnail_below]
        if file.is_ome and first.kind == "generic":
            raise ValueError("its OME metadata does not describe its pages")
        if any((other.shape, other.dtype) != (first.shape, first.dtype) for other in series):
            raise GaplessError(
                f"{self._path} is a TIFF with images of different sizes or types; "
                "save them all alike"
            )
        self._keyframe, self.dtype = first.keyframe, np.dtype(first.dtype)
        self.image_shape = (int(first.keyframe.imagelength), int(first.keyframe.imagewidth))
        self.samples = int(first.keyframe.samplesperpixel)
        if first.keyframe.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise GaplessError(
                f"{self._path} uses a compression that cannot be read here; save it uncompressed"
            )
        self.axes = self._find_axes(series)
        images = math.prod(length for _, length in self.axes)
        self._check_size(images)
        in_one_piece = len(series) == 1 and not first.is_multifile and not file.is_micromanager
        self._offset = first.dataoffset if in_one_piece else None
        self._pages = [] if self._offset is not None else [p for one in series for p in one.pages]
        self._check_whole(images)
        self._read_metadata()

    def _find_axes(self, series: list[Any]) -> list[tuple[str, int]]:
        first = series[0]
        # Several images are positions in OME-TIFF, and otherwise frames that were appended.
        axes = [("R" if self._file.is_ome else "Q", len(series))] if len(series) > 1 else []
        shape = list(first.shape)
        for length in reversed(first.keyframe.shape):
            while shape and shape[-1] == 1 != length:
                shape.pop()
            if not shape or shape.pop() != length:
                raise ValueError(f"its pages do not make the stated shape {first.shape}")
        axes += zip(first.axes, map(int, shape), strict=False)
        # tifffile stores a plain array's last axis of 3 or 4 images as colour samples.
        label = "Q" if first.kind == "shaped" and first.keyframe.axes[0] == "S" else "S"
        return axes + ([(label, self.samples)] if self.samples > 1 else [])

    def _check_claims(self) -> None:
        """Refuse absurd counts before tifffile makes a list of that length."""
        file, claims = self._file, [1]
        if file.is_mmstack:
            summary = file.micromanager_metadata["Summary"]
            keys = ["Channels", "Slices", "Frames", "Positions"]
            self.planned = math.prod(int(summary.get(key, 1)) for key in keys)
            places = file.micromanager_metadata["IndexMap"][:, :4].max(axis=0).tolist()
            sizes = (int(summary.get(key, 1)) for key in keys)
            claims.append(math.prod(max(n, i + 1) for n, i in zip(sizes, places, strict=True)))
        if file.is_imagej:
            keys = ["frames", "slices", "channels"]
            claims.append(math.prod(int(file.imagej_metadata.get(key, 1)) for key in keys))
        if file.is_ome:
            for image in re.findall(r"<(?:\w+:)?Pixels\b[^>]*", file.ome_metadata):
                claims.append(math.prod(map(int, re.findall(r"Size[TZC]=.(\d+)", image))))
            claims += map(int, re.findall(r"PlaneCount=.(\d+)", file.ome_metadata))
        self._check_size(max(claims))

    def _check_size(self, images: int) -> None:
        """In bytes, since an ordinary video's pixels may be of any type."""
        check_size(self._path, images, [self._keyframe.nbytes], np.dtype(np.uint8))

    def _check_whole(self, images: int) -> None:
        if self._file.series[0].kind == "imagej" and len(self._file.pages) > images:
            raise ValueError("it has more pages than its ImageJ description counts")
        if self._offset is not None:
            size = images * math.prod(self.image_shape) * self.dtype.itemsize
            ends = [(self._offset + size, self._file)]
        elif len(self._pages) * self.samples != images:
            raise ValueError(f"it has {len(self._pages)} pages for {images} images")
        else:
            ends = [
                (
                    max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))),
                    page.parent,
                )
                for page in self._pages
                if page is not None
            ]
        # tifffile gives the pages that a Micro-Manager stack has lost an offset and a length of 0.
        if not all(0 < end <= file.filehandle.size for end, file in ends):
            raise EOFError("its images end beyond the file")

    def _read_metadata(self) -> None:
        file = self._file
        self.channel_names: list[str] = []
        self.interval_s: float | None = None
        self._ome_times_s: dict[int, float] = {}
        self.pixel_um: tuple[float | None, float | None] = None, None
        self.exported_origins_um: NDArray[np.float64] | None = None
        if file.is_ome:
            with contextlib.suppress(ElementTree.ParseError):  # as Micro-Manager may leave it
                self._read_ome(ElementTree.fromstring(file.ome_metadata))
        elif file.is_imagej:
            unit_s = _SECONDS.get(file.imagej_metadata.get("tunit", "s"), 0)
            self.interval_s = unit_s * float(file.imagej_metadata.get("finterval", 0)) or None
        if file.is_mmstack:
            self.channel_names = list(file.micromanager_metadata["Summary"].get("ChNames", []))

    def _read_ome(self, ome: Any) -> None:
        if (pixels := ome.find(".//{*}Pixels")) is None:
            return
        self.pixel_um = _microns(pixels, "PhysicalSizeY"), _microns(pixels, "PhysicalSizeX")
        if self._file.is_mmstack:  # whose pages hold their own times
            return
        self.channel_names = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
        self.interval_s = _seconds(pixels, "TimeIncrement")
        planes = pixels.findall("{*}Plane")
        for plane in planes:
            if (t_s := _seconds(plane, "DeltaT")) is not None:
                image = 0
                for letter, length in self.axes:
                    image = image * length + int(plane.get(f"The{letter}", 0))
                self._ome_times_s[image] = t_s
        places = [[_microns(plane, f"Position{axis}") for axis in "YX"] for plane in planes]
        ours = "gapless_version" in ome.findtext(".//{*}Description", "")
        if ours and planes and np.isfinite(origins_um := np.array(places, np.float64)).all():
            self.exported_origins_um = origins_um


def _quantity(units: dict[str, float], default: str, element: Any, name: str) -> float | None:
    with contextlib.suppress(KeyError, ValueError):
        return float(element.attrib[name]) * units[element.get(f"{name}Unit", default)]
    return None


_seconds, _microns = partial(_quantity, _SECONDS, "s"), partial(_quantity, _MICRONS, "µm")


@contextlib.contextmanager
def _opened(page: Any) -> Iterator[None]:
    """Hold open the file of a page, which in a stack of several files may be closed."""
    handle = page.parent.filehandle
    with contextlib.ExitStack() as stack:
        if handle.closed:
            handle.open()
            stack.callback(handle.close)
        yield


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """Raise the errors that tifffile logs before it carries on with a part of the file."""
    thread, errors = threading.get_ident(), []

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            errors.append(re.sub(r"^(<.*?> )+", "", record.getMessage()))
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
    if errors:
        raise ValueError(errors[0])
