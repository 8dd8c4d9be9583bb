"""Recordings in TIFF, with the sensors as pages, channels, files, or side by side in one image."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.files import explaining_damage
from gapless.optics import Instrument
from gapless.storage.importers.tiff_folder import TiffFolder
from gapless.storage.importers.tiff_layout import Arrangement, arrange
from gapless.storage.importers.tiff_stack import TiffStack
from gapless.storage.recording import (
    Pixels,
    Recording,
    check_size,
    fit_instrument,
    lost_between,
    times_at_frame_rate,
)


class TiffRecording(Recording):
    """Sensors are upright and run row by row, unless `instrument.cameras` names the channels."""

    format_name = "TIFF"

    def __init__(self, path: Path, instrument: Instrument, files: Sequence[Path] = ()) -> None:
        """`files` are those of a folder `path` that holds one for each sensor."""
        with explaining_damage(path):
            self._stack = TiffFolder(path, files, instrument) if files else TiffStack(path)
            if isinstance(self._stack, TiffFolder):
                instrument = self._stack.instrument
            try:
                self._open(path, instrument)
            except BaseException:
                self._stack.close()
                raise

    def missing(self, index: int) -> NDArray[np.bool_] | None:
        stored = self._stored[index]
        return None if stored.all() else ~stored.reshape(self.instrument.frame_shape[:2])

    def close(self) -> None:
        super().close()
        self._stack.close()

    def _open(self, path: Path, instrument: Instrument) -> None:
        stack = self._stack
        check_size(path, 1, stack.image_shape, stack.dtype)
        found = arrange(path, stack.axes, stack.image_shape, instrument)
        check_size(path, len(found.images), found.frame_shape, stack.dtype)
        images = self._place_cameras(path, found, instrument)
        stored = np.vectorize(stack.is_stored, [bool])(images)
        numbers = np.flatnonzero(stored.any(axis=1))
        if not len(numbers):
            raise GaplessError(f"{path} names its images but holds none; check the acquisition")
        self._images, self._stored = images[numbers], stored[numbers]
        firsts = np.where(stored, images, images.max())[numbers].min(axis=1)
        times_s = np.array([stack.time_s(image) for image in firsts.tolist()], np.float64)
        timed = np.isfinite(times_s).all() and (np.diff(times_s) > 0).all()
        interval_s = stack.interval_s
        if timed and len(numbers) > 1:
            interval_s = float(np.median(np.diff(times_s) / np.diff(numbers)))
        rate_fps = 1 / interval_s if interval_s else None
        instrument = fit_instrument(instrument, path, found.frame_shape, None, rate_fps)
        warnings = found.warnings + (stack.warnings if isinstance(stack, TiffFolder) else ())
        if not timed:
            times_s, timing = times_at_frame_rate(path, numbers, instrument, guessed=not rate_fps)
            warnings += timing
        super().__init__(path, instrument, stack.dtype, numbers, times_s - times_s[0])
        self.lost, self.warnings = lost_between(numbers), warnings
        self.complete = bool(stored[-1].all()) and images.size >= stack.planned

    def _place_cameras(
        self, path: Path, found: Arrangement, instrument: Instrument
    ) -> NDArray[np.int64]:
        """Put channels that bear the labels of the instrument's cameras in their places."""
        images, names = found.images, self._stack.channel_names
        self._steps = [(1, 1)] * images.shape[1]
        cameras = sorted(instrument.cameras, key=lambda camera: (camera.row, camera.column))
        if len(names) != images.shape[1] or sorted(names) != sorted(c.label for c in cameras):
            return images
        rows, columns = found.frame_shape[:2]
        places = [(camera.row, camera.column) for camera in cameras]
        if len(places) > 1 and places != list(np.ndindex(rows, columns)):
            raise GaplessError(
                f"the instrument's cameras do not fill the {rows}×{columns} sensors of {path}; "
                "give each a row and column of its own, counted from 0"
            )
        self._steps = [(1 - 2 * camera.flip_y, 1 - 2 * camera.flip_x) for camera in cameras]
        return images[:, [names.index(camera.label) for camera in cameras]]

    def _fill(self, index: int, out: Pixels) -> None:
        rows, columns, height, width = out.shape
        images = self._images[index].tolist()
        if len(images) != rows * columns:
            tiles = self._stack.read(images[0]).reshape(rows, height, -1, width).swapaxes(1, 2)
            step_y, step_x = self._steps[0]
            out[:] = tiles[..., ::step_y, ::step_x]
            return
        for number, sensor in enumerate(out.reshape(-1, height, width)):
            step_y, step_x = self._steps[number]
            stored = self._stored[index, number]
            sensor[:] = self._stack.read(images[number])[::step_y, ::step_x] if stored else 0
