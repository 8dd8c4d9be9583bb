"""The netCDF files of the sensor array's maker."""

import contextlib
import logging
import math
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import h5py
import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.files import explaining_damage
from gapless.optics import Instrument
from gapless.optics.geometry import sensor_poses, with_sensors
from gapless.storage.record import Record
from gapless.storage.recording import (
    Pixels,
    Recording,
    check_size,
    fit_instrument,
    lost_between,
    times_at_frame_rate,
)
from gapless.warning import WarningText

_log = logging.getLogger(__name__)

_IMAGE_NAMES = ("images", "mcam_data")
_AXIS_ORDER = {"image_y": 1, "camera_y": 1, "image_x": 2, "camera_x": 2, "y": 3, "x": 4}
_SECONDS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1.0}
_WHOLE_SENSOR_PX = 3136, 4224  # which the files do not state
_STAMP_ROUNDING_S = 1e-6
_SETTINGS = {"exposure": "exposure_s", "analog_gain": "analog_gain", "digital_gain": "digital_gain"}


class McamRecording(Recording):
    """A video or snapshot in MCAM netCDF, which stores each sensor's image turned by 180°."""

    format_name = "MCAM netCDF"

    def __init__(self, path: Path, instrument: Instrument) -> None:
        with explaining_damage(path):
            self._file = _open_file(path)
            try:
                self._open(path, instrument)
            except BaseException:
                self._file.close()
                raise

    def missing(self, index: int) -> NDArray[np.bool_] | None:
        return None if self._missing is None else self._missing.copy()

    def close(self) -> None:
        super().close()
        self._file.close()

    def _open(self, path: Path, instrument: Instrument) -> None:
        images = self._images = _find_images(self._file, path)
        claimed, shape = (images.shape[0] if images.ndim == 5 else 1), images.shape[-4:]
        check_size(path, claimed, shape, images.dtype)
        frames = _stored_frames(images, claimed)
        if not frames or not math.prod(shape):
            raise GaplessError(f"{path} names its images but holds none; check the acquisition")
        numbers = self._increasing("frame_number", claimed, frames)
        if numbers is None or numbers.dtype.kind == "f" or numbers[0] < 0:
            numbers = np.arange(frames)
        times_s, rate_fps = self._times_s(claimed, frames), self._typical("frame_rate_setpoint")
        if rate_fps is None and times_s is not None and frames > 1:
            rate_fps = float(np.median(np.diff(numbers) / np.diff(times_s)))
        binning = self._binning(path, shape)
        offsets_px = self._window_offsets_px(shape, binning or 0)
        if binning and offsets_px is not None:
            size = {"height_px": shape[2] * binning, "width_px": shape[3] * binning}
            instrument = instrument.replace(sensor=instrument.sensor.replace(**size))
        instrument = fit_instrument(instrument, path, shape, binning, rate_fps)
        instrument, warnings = self._with_own_pitch(path, instrument)
        instrument = _with_windows(path, instrument, offsets_px)
        if times_s is None:
            if frames > 1 and "software_timestamp" in self._file:
                text = f"The time stamps of {path} do not rise, so its frame rate is used."
                warnings.append(WarningText("timing", text))
            times_s, timing = times_at_frame_rate(path, numbers, instrument, guessed=not rate_fps)
            warnings += timing
        super().__init__(path, instrument, images.dtype, numbers, times_s)
        notes = self._text("notes")
        self.record = Record(self._started(), {"text": notes} if notes else {})
        if (chroma := self._text("sensor_chroma")) and not chroma.lower().startswith("mono"):
            text = (
                f"{path} is from colour sensors ({chroma}), whose filter mosaic is read as if it "
                "were detail of the specimen; record with monochrome sensors."
            )
            warnings.append(WarningText("colour", text))
        self.warnings = tuple(warnings)
        self.complete = frames == claimed
        self.lost = lost_between(self.numbers)
        # The maker's library computes its stamps from the rate, and its numbers simply count.
        self.shows_losses = frames < 2 or float(np.ptp(np.diff(self.times_s))) > _STAMP_ROUNDING_S
        settings = {ours: self._typical(theirs) for theirs, ours in _SETTINGS.items()}
        self.settings = {name: value for name, value in settings.items() if value is not None}
        valid = self._values("valid_data", shape[:2])
        self._missing = (
            valid == 0 if valid is not None and valid.any() and not valid.all() else None
        )
        self._offset = images.id.get_offset() if images.dtype.isnative else None
        end = (self._offset or 0) + frames * math.prod(shape) * self.dtype.itemsize
        if self._offset is not None and end > path.stat().st_size:
            raise ValueError("its images end beyond the file")

    def _fill(self, index: int, out: Pixels) -> None:
        sensors = out.reshape(-1, math.prod(out.shape[2:]))
        stored = np.empty_like(sensors[0])
        if self._offset is None:
            self._images.read_direct(out, np.s_[index] if self._images.ndim == 5 else None)
            for sensor in sensors:
                stored[:] = sensor
                copy_turned(stored, sensor)
            return
        # Past HDF5 and its global lock, a sensor at a time, so that it is turned in the cache.
        with self.path.open("rb") as file:
            file.seek(self._offset + index * out.nbytes)
            for sensor in sensors:
                if file.readinto(stored.data) != stored.nbytes:
                    raise EOFError("the file ends inside the frame")
                copy_turned(stored, sensor)

    def _values(self, name: str, shape: tuple[int, ...] | None = None) -> NDArray[Any] | None:
        """A numeric variable, if it is there with this shape or, given none, is small."""
        variable = self._file.get(name)
        if not isinstance(variable, h5py.Dataset) or variable.dtype.kind not in "iufb":
            return None
        fits = variable.shape == shape if shape is not None else 0 < (variable.size or 0) < 10**7
        # A dimension without coordinates is a variable that was never written.
        return np.asarray(variable[()]) if fits and variable.id.get_storage_size() else None

    def _typical(self, name: str) -> float | None:
        """The median of a per-sensor setting, leaving out sensors that have none."""
        values = self._values(name)
        usable = [] if values is None else values[np.isfinite(values) & (values > 0)]
        return float(np.median(usable)) if len(usable) else None

    def _increasing(self, name: str, claimed: int, frames: int) -> NDArray[Any] | None:
        values = self._values(name, (claimed,) if self._images.ndim == 5 else ())
        if values is None:
            return None
        values = values.reshape(-1)[:frames]
        usable = np.isfinite(values).all() and (values[1:] > values[:-1]).all()
        return values if usable and values[0] != np.iinfo(np.int64).min else None  # that is NaT

    def _times_s(self, claimed: int, frames: int) -> NDArray[np.float64] | None:
        stamps = self._increasing("software_timestamp", claimed, frames)
        if stamps is None:
            return None
        unit = self._stamp_units().split(" ")[0]
        return (stamps - stamps[0]) * _SECONDS[unit] if unit in _SECONDS else None

    def _stamp_units(self) -> str:
        return _decoded(self._file["software_timestamp"].attrs.get("units", "nanoseconds"))

    def _started(self) -> datetime | None:
        """The first frame's date, from stamps in such units as "seconds since 2025-01-23"."""
        if (stamps := self._values("software_timestamp")) is None:
            return None
        unit, _, origin = self._stamp_units().partition(" since ")
        try:
            started = datetime.fromisoformat(origin.strip())
            started += timedelta(seconds=float(stamps.flat[0]) * _SECONDS[unit])
        except (ValueError, KeyError, OverflowError):
            return None
        started = started if started.tzinfo else started.replace(tzinfo=UTC)
        with contextlib.suppress(ValueError, KeyError, OSError):  # a zone that is not known here
            started = started.astimezone(ZoneInfo(self._text("local_timezone")))
        return started

    def _text(self, name: str) -> str:
        variable = self._file.get(name)
        if isinstance(variable, h5py.Dataset) and variable.shape == ():
            return _decoded(variable[()]).strip() if variable.dtype.kind in "OS" else ""
        return ""

    def _with_own_pitch(
        self, path: Path, instrument: Instrument
    ) -> tuple[Instrument, list[WarningText]]:
        """The file's distance between sensors, also where it holds only every other one."""
        pitch_um, warnings = list(instrument.array.pitch_um), []
        for axis, letter in enumerate("yx"):
            length = (instrument.frame_shape[axis],)
            places = self._values(f"image_{letter}", length)
            places = self._values(f"camera_{letter}", length) if places is None else places
            steps = {1} if places is None else set(np.diff(places).tolist()) or {1}
            separation_m = self._typical(f"micro_camera_separation_{letter}")
            if separation_m and len(steps) == 1 and min(steps) > 0:
                pitch_um[axis] = round(1e6 * separation_m * steps.pop(), 2)
            elif places is not None and steps != {1}:
                text = (
                    f"{path} holds the sensors with image_{letter} = {places.tolist()}, which are "
                    "read as neighbours in that order; check array.pitch_um."
                )
                warnings.append(WarningText("layout", text))
        if tuple(pitch_um) == instrument.array.pitch_um:
            return instrument, warnings
        stated = f"{path} gives a sensor pitch of {pitch_um[0]:g} × {pitch_um[1]:g} µm"
        try:
            instrument = instrument.replace(array=instrument.array.replace(pitch_um=pitch_um))
        except GaplessError as error:
            text = f"{stated}, which is ignored as it cannot be right ({error})."
            warnings.append(WarningText("layout", text))
        else:
            _log.info("%s, which is used in place of the instrument's.", stated)
        return instrument, warnings

    def _window_offsets_px(self, shape: tuple[int, ...], binning: int) -> NDArray[Any] | None:
        """(sensor, 2): how far off centre each window lies, if the images are those windows."""
        offsets = []
        for letter, length, whole in zip("yx", shape[2:], _WHOLE_SENSOR_PX, strict=True):
            start, end = (self._values(f"{e}_pixel_{letter}", shape[:2]) for e in ("start", "end"))
            if start is None or end is None or not binning:
                return None
            if (end - start != length * binning).any():
                return None
            offsets.append((start + (length * binning - whole) / 2).ravel())
        return np.column_stack(offsets)

    def _binning(self, path: Path, shape: tuple[int, ...]) -> int | None:
        steps: set[float] = set()
        for name, length in zip("yx", shape[2:], strict=True):
            if (coordinates := self._values(name, (length,))) is not None:
                steps.update(np.abs(np.diff(coordinates.astype(np.float64))).tolist())
        if len(steps) > 1 or not all(step.is_integer() and step > 0 for step in steps):
            raise GaplessError(
                f"the y and x coordinates of {path} do not advance by one whole step, so its "
                "binning is unknown; record with the same binning along both"
            )
        return int(steps.pop()) if steps else None


def _with_windows(
    path: Path, instrument: Instrument, offsets_px: NDArray[Any] | None
) -> Instrument:
    """A window that is off centre is a sensor out of place, unless those have been measured."""
    if offsets_px is None or not offsets_px.any() or instrument.placements:
        return instrument
    poses = sensor_poses(instrument)
    poses[:, :2] = -offsets_px * instrument.sensor.pixel_um  # each image is turned by 180°
    try:
        return with_sensors(instrument, poses)
    except GaplessError as error:
        raise GaplessError(
            f"the sensor windows of {path} lie too far off centre: {error}"
        ) from None


def _decoded(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _open_file(path: Path) -> h5py.File:
    """HDF5 refuses to open a file twice in one process unless both lock alike, and most do lock."""
    try:
        return h5py.File(path, "r")
    except OSError:  # the writer still holds the lock, or the file system has none
        return h5py.File(path, "r", locking=False)


def _find_images(file: h5py.File, path: Path) -> h5py.Dataset:
    name = next((name for name in _IMAGE_NAMES if name in file), None)
    if name is None and "image_export_format" in file.attrs:
        raise GaplessError(
            f"{path} describes an MCAM export ({_decoded(file.attrs['image_export_format']):.40}), "
            "whose videos and images are not the raw counts; give the mcam_dataset.nc that it was "
            "exported from, or use 'gapless track' on one video of an ordinary microscope"
        )
    if name is None:
        raise GaplessError(
            f"{path} is netCDF or HDF5 with {len(file)} variables but no images ('images' or "
            "'mcam_data'); give the file that holds the images, usually mcam_dataset.nc"
        )
    images = file[name]
    if not isinstance(images, h5py.Dataset):
        raise GaplessError(f"{name!r} in {path} is a group, not an array; give an MCAM recording")
    axes = [Path(axis[0].name).name if len(axis) else "?" for axis in images.dims]
    places = range(5 - images.ndim, 5)
    if images.ndim not in (4, 5) or any(
        _AXIS_ORDER.get(axis, place) != place for axis, place in zip(axes, places, strict=True)
    ):
        raise GaplessError(
            f"the images of {path} are shaped {images.shape}, along ({', '.join(axes)}); a "
            "recording has mono images along ([frame_number,] image_y, image_x, y, x)"
        )
    return images


def _stored_frames(images: h5py.Dataset, claimed: int) -> int:
    """How many frames, from the first, were written. HDF5 would read the others as blank."""
    if images.chunks is None:
        return claimed if images.is_virtual or images.id.get_storage_size() else 0
    counts = [-(-length // size) for length, size in zip(images.shape, images.chunks, strict=True)]
    if images.id.get_num_chunks() == math.prod(counts):
        return claimed
    if images.ndim == 4:
        return 0
    stored: Counter[int] = Counter()
    images.id.chunk_iter(lambda chunk: stored.update(chunk.chunk_offset[:1]))
    frames = 0
    while frames < claimed and stored[frames] == math.prod(counts[1:]):
        frames += images.chunks[0]
    return min(frames, claimed)


def copy_turned(source: Pixels, out: Pixels) -> None:
    """Copy a flattened image backwards, which turns it by 180°."""
    if source.itemsize == 1 and source.size % 8 == 0:
        # Words in reverse order, with their bytes swapped: as quick as a plain copy.
        np.copyto(out.view("<u8"), source.view(">u8")[::-1])
    else:
        np.copyto(out, source[::-1])
