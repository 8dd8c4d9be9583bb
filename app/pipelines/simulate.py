"""Writing a simulated recording."""

import math
from collections.abc import Sequence
from pathlib import Path

from gapless.drivers.simulation import Imager, ImagingSettings, Specimen, make_specimen
from gapless.drivers.simulation.specimens.catalogue import default_specimen
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike, load_instrument
from gapless.progress import Progress, no_progress
from gapless.storage import RecordingWriter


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
) -> Specimen:
    """Film a specimen into a raw recording, and return the specimen, which knows the truth.

    A name or a picture file goes to `make_specimen`, with `seed`, `count` and `brightness`. The
    default is worms, or pharynges in fluorescence.
    With `z_um` the recording is a z-stack, of `frames` frames at each of those focus positions.
    """
    if frames < 1:
        raise GaplessError(f"frames is {frames}, but it must be at least 1")
    instrument, imaging = load_instrument(instrument), imaging or ImagingSettings()
    if frame_rate_fps is not None:
        instrument = instrument.replace(frame_rate_fps=frame_rate_fps)
    specimen = default_specimen(instrument) if specimen is None else specimen
    settings = {
        "specimen": str(specimen) if isinstance(specimen, str | Path) else type(specimen).__name__,
        "seed": seed,
        "count": count,
        "brightness": brightness,
        "imaging": imaging.model_dump(mode="json"),
    }
    if isinstance(specimen, str | Path):
        picture = Path(specimen).resolve()
        if picture.is_relative_to(Path(out).resolve()) and picture.is_file():
            raise GaplessError(f"{out} would replace the picture {specimen}; choose another name")
        specimen = make_specimen(
            specimen, instrument, seed=seed, count=count, brightness=brightness
        )
    planes_um: Sequence[float | None] = [None] if z_um is None else [float(z) for z in z_um]
    if not planes_um or not all(math.isfinite(z or 0) for z in planes_um):
        raise GaplessError("z_um is empty or not finite; give at least one focus position in µm")
    imager, total = Imager(instrument, specimen, imaging, seed), len(planes_um) * frames
    with RecordingWriter(
        out, instrument, imager.dtype, settings={"simulation": settings}, overwrite=overwrite
    ) as writer:
        for number in range(total):
            progress("Simulating", number, total)
            plane_um = planes_um[number // frames]
            if plane_um is not None and plane_um != imager.settings.focus_um:
                imager = Imager(instrument, specimen, imaging.replace(focus_um=plane_um), seed)
            writer.append(imager.frame(number, number / instrument.frame_rate_fps), z_um=plane_um)
    progress("Simulating", total, total)
    return specimen
