"""Opening a raw recording of any format, which its content tells."""

from pathlib import Path

from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike, load_instrument
from gapless.storage.calibration_file import load_calibration
from gapless.storage.files import explaining_damage
from gapless.storage.raw import RawRecording
from gapless.storage.recording import Recording

_HDF5 = b"\x89HDF\r\n\x1a\n"


def open_recording(
    path: str | Path,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | None = None,
) -> Recording:
    """Open a raw recording: ours, MCAM netCDF (the file or its folder) or TIFF.

    Args:
        instrument: By default the one stored in our own recordings, else `darkfield`. The
            recording's grid, binning and frame rate replace the instrument's.
        calibration: A TOML or .mat file whose diffractive element and lenses are used.
    """
    recording = _open(Path(path), None if instrument is None else load_instrument(instrument))
    if calibration is not None:
        try:
            recording.instrument = load_calibration(calibration, recording.instrument)
        except BaseException:
            recording.close()
            raise
    return recording


def _open(path: Path, instrument: Instrument | None) -> Recording:
    if not path.exists():
        raise GaplessError(f"{path} does not exist; check the path")
    if (path / "zarr.json").exists():
        return RawRecording(path, instrument)
    if path.is_dir():
        path = path / "mcam_dataset.nc"
    from gapless.storage.mcam import McamRecording

    return McamRecording(path, instrument or load_instrument())
