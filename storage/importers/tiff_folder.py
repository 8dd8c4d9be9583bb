"""A folder with one TIFF for each sensor, read as one stack."""

import contextlib
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.files import explaining_damage
from gapless.optics import Instrument
from gapless.storage.importers.tiff_stack import TiffStack
from gapless.storage.recording import Pixels, binning_for
from gapless.warning import Warnings, WarningText

_log = logging.getLogger(__name__)

_NUMBER = re.compile(r"([a-z]*)[ _-]?(\d+)")
_TIME_WORDS = {"t", "time", "frame", "f", "z"}
_ROW_WORDS = {"y", "r", "row"}


class TiffFolder:
    """What a `TiffStack` offers. Its images run through the sensors, row by row, and then time.

    Attributes:
        instrument: The one given, with the grid that the files' names spell out.
    """

    def __init__(self, folder: Path, files: Sequence[Path], instrument: Instrument) -> None:
        with contextlib.ExitStack() as on_failure:

            def opened(file: Path) -> TiffStack:
                with explaining_damage(file):
                    return on_failure.enter_context(contextlib.closing(TiffStack(file)))

            first = opened(files[0])
            if not _is_one_sensor(first) or not binning_for(instrument, first.image_shape):
                raise several_recordings(folder, files)
            self.instrument, ordered, self.channel_names = _place(folder, files, instrument)
            self._stacks = [first if file == files[0] else opened(file) for file in ordered]
            for file, stack in zip(ordered, self._stacks, strict=True):
                alike = (stack.image_shape, stack.dtype) == (first.image_shape, first.dtype)
                if not (alike and _is_one_sensor(stack)):
                    raise GaplessError(
                        f"{file} and {files[0].name} hold images of different sizes, types or "
                        "axes; leave one TIFF for each sensor in the folder, and no other"
                    )
            on_failure.pop_all()
        self._lengths = [math.prod(n for _, n in stack.axes) for stack in self._stacks]
        self.image_shape, self.dtype = first.image_shape, first.dtype
        self.interval_s, self.planned = first.interval_s, 0
        self.axes = [("T", max(self._lengths)), ("R", len(files))]
        self.warnings: Warnings = ()
        if (least := min(self._lengths)) < (most := max(self._lengths)):
            text = (
                f"{ordered[self._lengths.index(least)].name} has {least} images where others in "
                f"its folder have {most}. They are matched from the first; if its camera dropped "
                "one on the way, the later frames mix two moments."
            )
            self.warnings = (WarningText("timing", text),)

    def close(self) -> None:
        for stack in self._stacks:
            stack.close()

    def is_stored(self, image: int) -> bool:
        frame, sensor = divmod(image, len(self._stacks))
        return frame < self._lengths[sensor] and self._stacks[sensor].is_stored(frame)

    def read(self, image: int) -> Pixels:
        frame, sensor = divmod(image, len(self._stacks))
        return self._stacks[sensor].read(frame)

    def time_s(self, image: int) -> float | None:
        frame, sensor = divmod(image, len(self._stacks))
        return self._stacks[sensor].time_s(frame)


def several_recordings(folder: Path, files: Sequence[Path]) -> GaplessError:
    return GaplessError(
        f"the folder {folder} holds {len(files)} files that may be recordings, such as "
        f"{files[0].name} and {files[1].name}; name the one to open"
    )


def _is_one_sensor(stack: TiffStack) -> bool:
    letters = [letter for letter, length in stack.axes if length > 1]
    return len(letters) <= 1 and not set(letters) & set("CRS")


def _place(
    folder: Path, files: Sequence[Path], instrument: Instrument
) -> tuple[Instrument, list[Path], list[str]]:
    """The instrument, the files row by row, and the cameras' labels if the files bear them."""
    by_name = {re.sub(r"(\.ome)?\.\w+$", "", file.name).lower(): file for file in files}
    labels = [camera.label for camera in instrument.cameras]
    if sorted(by_name) == sorted(label.lower() for label in labels):
        return instrument, [by_name[label.lower()] for label in labels], labels
    remedy = (
        "name them by row and column (r0_c0.tif), number them row by row, or name them after "
        "the cameras of an --instrument file"
    )
    words, places = _varying_numbers(list(by_name))
    if set(words) & _TIME_WORDS:
        raise GaplessError(
            f"the files in {folder}, such as {files[0].name}, are moments and not sensors; "
            "save each sensor's images as one TIFF, or use 'gapless track' on an ordinary video"
        )
    places = places[:, ::-1] if words and words[-1] in _ROW_WORDS else places
    shape = tuple(int(length) for length in np.ptp(places, axis=0) + 1)
    distinct = len(np.unique(places, axis=0)) == len(files)
    if len(words) not in (1, 2) or not distinct:
        raise GaplessError(f"the names of the TIFFs in {folder} give no order of sensors; {remedy}")
    rows, columns = instrument.frame_shape[:2]
    if len(shape) == 2 and shape == (columns, rows) != (rows, columns):
        raise GaplessError(
            f"the names of the TIFFs in {folder} give {columns}×{rows} sensors, but the "
            f"instrument has {rows}×{columns}; check --instrument, or {remedy}"
        )
    rows, columns = shape if len(shape) == 2 else (rows, columns)
    if not len(files) == math.prod(shape) == rows * columns:
        raise GaplessError(
            f"the folder {folder} holds {len(files)} TIFFs of one sensor each, whose numbers do "
            f"not fill an array of {rows}×{columns}; add the missing ones, or check --instrument"
        )
    ordered = [list(by_name.values())[n] for n in np.lexsort(places.T[::-1])]
    _log.info(
        "%s is read as %d×%d sensors, row by row from %s to %s.",
        *(folder, rows, columns, ordered[0].name, ordered[-1].name),
    )
    return instrument.with_array(rows, columns), ordered, []


def _varying_numbers(names: Sequence[str]) -> tuple[list[str], NDArray[np.int64]]:
    """The numbers in which the names differ, shaped (name, number), and the word before each."""
    found = [_NUMBER.findall(name) for name in names]
    if len({len(each) for each in found}) > 1:
        found = [[] for _ in names]
    numbers = np.array([[int(digits[-18:]) for _, digits in each] for each in found], np.int64)
    varying = np.flatnonzero(np.ptp(numbers, axis=0))
    return [found[0][n][0] for n in varying], numbers[:, varying]
