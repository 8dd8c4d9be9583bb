"""Writing a simulated recording."""

import math
import shutil
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import blosc

from gapless import wording
from gapless.drivers.controls import check_frame_size
from gapless.drivers.simulation import (
    Animals,
    Imager,
    ImagingSettings,
    Specimen,
    as_built,
    built_imaging,
    make_specimen,
)
from gapless.drivers.simulation.specimens.catalogue import default_specimen
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike, load_instrument
from gapless.options import options_for
from gapless.progress import Progress, no_progress
from gapless.storage import Event, Record, RecordingWriter
from gapless.storage.record import usual_notes

_FLASH_S = 0.5


@options_for("notes", usual_notes)
@options_for("frame_rate_fps", lambda fps=None: fps)
def simulate(
    out: str | Path,
    *,
    specimen: Specimen | str | Path | None = None,
    frames: int = 1,
    seed: int = 0,
    instrument: InstrumentLike = "darkfield",
    count: int | None = None,
    brightness: float = 1.0,
    frame_rate_fps: float | None = None,
    imaging: ImagingSettings | None = None,
    z_um: Sequence[float] | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
    built: bool = False,
    flashes_s: Sequence[float] = (),
    response_chance: float = 1.0,
    notes: Mapping[str, str] | None = None,
) -> Specimen:
    """Film a specimen into a raw recording, and return the specimen, which knows the truth.

    Args:
        out: The OME-Zarr to write.
        specimen: A specimen, or a name or image file for `make_specimen`. The default is worms,
            or pharynges in fluorescence.
        frames: How many; in a z-stack, at each plane.
        seed: Chooses the specimen, the noise, and a built microscope's flaws.
        instrument: A preset's name, an instrument file or an `Instrument`.
        count: The number of a named specimen's objects.
        brightness: Multiplies a named specimen's counts.
        frame_rate_fps: Or `fps`. By default the instrument's.
        imaging: Exposure, noise and blur.
        z_um: The focus positions of a z-stack.
        overwrite: Replace a recording at `out`.
        progress: Told of each frame; an exception from it cancels, and the frames so far stay.
        built: Film through `as_built(instrument, seed)`, but store only the design, so that the
            recording must be calibrated like a real one.
        flashes_s: The times at which an LED flashes for 0.5 s. They are stored as events.
        response_chance: The chance that an animal backs away from each flash.
        notes: For the recording's record. Or give `strain`, `condition` and `note`.
    """
    if frames < 1:
        raise GaplessError(f"frames is {frames}, but it must be at least 1")
    instrument, imaging = load_instrument(instrument), imaging or ImagingSettings()
    check_frame_size(instrument, math.ceil(imaging.bits / 8))
    if frame_rate_fps is not None:
        instrument = instrument.replace(frame_rate_fps=frame_rate_fps)
    true = as_built(instrument, seed) if built else instrument
    if built:
        imaging = built_imaging(true, seed).replace(**imaging.model_dump(exclude_unset=True))
    specimen = default_specimen(instrument) if specimen is None else specimen
    settings: dict[str, Any] = {
        "specimen": str(specimen) if isinstance(specimen, str | Path) else type(specimen).__name__,
        "seed": seed,
        "count": count,
        "brightness": brightness,
        "imaging": imaging.model_dump(mode="json"),
    }
    if built:
        settings["true_instrument"] = true.model_dump(mode="json")
    if isinstance(specimen, str | Path):
        image_file = Path(specimen).resolve()
        if image_file.is_relative_to(Path(out).resolve()) and image_file.is_file():
            raise GaplessError(f"{out} would replace the image {specimen}; choose another name")
        specimen = make_specimen(
            specimen, instrument, seed=seed, count=count, brightness=brightness
        )
    planes_um: Sequence[float | None] = [None] if z_um is None else [float(z) for z in z_um]
    if not planes_um or not all(math.isfinite(z or 0) for z in planes_um):
        raise GaplessError("z_um is empty or not finite; give at least one focus position in µm")
    total, rate_fps = len(planes_um) * frames, instrument.frame_rate_fps
    events = _flashes(flashes_s, total, rate_fps)
    if events:
        specimen = _startled(specimen, flashes_s, response_chance)
        settings["response_chance"] = response_chance
    imager = Imager(true, specimen, imaging, seed)
    _check_room(Path(out).resolve(), total, imager)
    record = Record(
        datetime.now().astimezone(),
        dict(notes or {}),
        measured_fps=rate_fps,
        bit_depth=imaging.bits,
    )
    with RecordingWriter(
        out,
        instrument,
        imager.dtype,
        settings={"simulation": settings},
        overwrite=overwrite,
        record=record,
    ) as writer:
        for number in range(total):
            progress("Simulating", number, total)
            plane_um = planes_um[number // frames]
            if plane_um is not None and plane_um != imager.settings.focus_um:
                imager = Imager(true, specimen, imaging.replace(focus_um=plane_um), seed)
            while events and events[0].frame <= number:
                writer.add_event(events.pop(0))
            writer.append(imager.frame(number, number / rate_fps), z_um=plane_um)
    progress("Simulating", total, total)
    return specimen


def _flashes(flashes_s: Sequence[float], frames: int, rate_fps: float) -> list[Event]:
    last_s, events = (frames - 1) / rate_fps, []
    for start_s, next_s in zip(sorted(flashes_s), [*sorted(flashes_s)[1:], math.inf], strict=False):
        if not 0 <= start_s <= last_s:
            raise GaplessError(
                f"a flash at {start_s:g} s lies outside the recording, which runs from 0 to "
                f"{last_s:g} s; choose a time within it, or more frames"
            )
        for t_s, ends in ((start_s, False), (min(start_s + _FLASH_S, next_s), True)):
            frame = math.ceil(t_s * rate_fps - 1e-9)
            events.append(Event(float(t_s), frame, "stimulus", "LED", float(not ends), ends))
    return events


def _startled(specimen: Specimen, flashes_s: Sequence[float], chance: float) -> Specimen:
    if not isinstance(specimen, Animals):
        return specimen
    animals = specimen.among()  # a copy, so that the caller's own stay calm
    for t_s in sorted(flashes_s):
        animals.startle(t_s, chance)
    return animals


def _check_room(out: Path, frames: int, imager: Imager) -> None:
    """Noise takes most of a file, so a dark frame, compressed as it would be, tells its size."""
    folder = next(place for place in out.parents if place.exists())
    free_bytes = shutil.disk_usage(folder).free
    if frames * math.prod(imager.instrument.frame_shape) * imager.dtype.itemsize < free_bytes:
        return
    sensors = imager.dark().reshape(-1, math.prod(imager.instrument.frame_shape[2:]))
    packed = blosc.compress(np.ascontiguousarray(sensors[0]), b"lz4", 5, blosc.BITSHUFFLE)
    frame_bytes = len(packed) * len(sensors)
    if frames * frame_bytes > free_bytes:
        raise GaplessError(
            f"{wording.counted(frames, 'frame')} would take about "
            f"{wording.size(frames * frame_bytes)}, but the disk that holds {folder} has "
            f"{wording.size(free_bytes)} free; "
            f"simulate at most {free_bytes // frame_bytes} frames, or use another disk"
        )
