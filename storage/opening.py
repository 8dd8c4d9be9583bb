"""Opening a raw recording of any format, which its content tells."""

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from gapless.errors import GaplessError
from gapless.files import explaining_damage
from gapless.optics import Instrument, InstrumentLike, load_instrument
from gapless.storage.importers.calibration_file import read_calibration
from gapless.storage.ome_zarr.metadata import kind_of
from gapless.storage.ome_zarr.raw import ACQUISITION, RawRecording
from gapless.storage.recording import Recording, grid_warnings
from gapless.warning import announce

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OTHERS = {
    b"CDF": "a netCDF 3 file ('nccopy -k nc4' converts it)",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"MATLAB": "a MATLAB file (give a calibration as --calibration)",
    b'{"zarr_format"': "the description of a Zarr folder (name the folder)",
    b"RIFF": "an AVI video ('gapless track' takes ordinary videos)",
    b"PK": "a zip archive (unpack it)",
    b"version https://": "a Git LFS pointer ('git lfs pull' fetches the file)",
}
_REMEDY = "give an MCAM netCDF file, a TIFF or a gapless recording"
_DATASET = "mcam_dataset.nc"
_SUFFIXES = (".nc", ".tif", ".tiff")
_MAX_FOLDER_FILES = 1000


def open_recording(
    path: str | Path,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | None = None,
) -> Recording:
    """Open a raw recording: ours, MCAM netCDF, TIFF, or a folder of one TIFF for each sensor.

    Args:
        path: A file or a folder. Its content tells its format, and its name does not matter.
        instrument: By default the one stored in our own recordings, else `darkfield`. The
            recording's grid, binning and frame rate replace the instrument's.
        calibration: A TOML or .mat file whose measured optics are used.
    """
    instrument = None if instrument is None else load_instrument(instrument)
    recording = _open(Path(path).absolute(), instrument)
    if instrument is not None:
        recording.warnings += grid_warnings(recording, instrument)
    announce(warning for warning in recording.warnings if warning.kind != ACQUISITION)
    if calibration is not None:
        try:
            apply_calibration(recording, calibration)
        except BaseException:
            recording.close()
            raise
    return recording


def apply_calibration(recording: Recording, calibration: str | Path | Instrument) -> None:
    """Give a recording measured optics, and the warnings that they deserve."""
    given = recording.instrument
    if isinstance(calibration, Instrument):
        recording.instrument = given.with_calibration(calibration)
        recording.warnings += given.calibration_warnings(calibration)
    else:
        recording.instrument, warnings = read_calibration(Path(calibration), given)
        recording.warnings += warnings


def _open(path: Path, instrument: Instrument | None) -> Recording:
    if not path.exists():
        raise GaplessError(f"{path} does not exist; check the path")
    if (path / "zarr.json").exists():
        return RawRecording(path, instrument)
    if path.is_dir():
        files = _recording_in(path)
        if len(files) > 1:
            from gapless.storage.importers.tiff import TiffRecording

            return TiffRecording(path, instrument or load_instrument(), files)
        path = files[0]
    start = _first_bytes(path)
    # Each library is imported only for its own format.
    if start.startswith(_HDF5):
        from gapless.storage.importers.mcam import McamRecording

        return McamRecording(path, instrument or load_instrument())
    if start.startswith(_TIFF):
        from gapless.storage.importers.tiff import TiffRecording

        return TiffRecording(path, instrument or load_instrument())
    known: Iterator[str] = (name for magic, name in _OTHERS.items() if start.startswith(magic))
    if start[4:8] == b"ftyp":
        known = iter(["an MP4 video ('gapless track' takes ordinary videos)"])
    found = next(known, f"a file that starts with {start[:12]!r}" if start else "empty")
    raise GaplessError(f"{path} is {found}, not a recording; {_REMEDY}")


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():  # reading a pipe or a device might never end
        raise GaplessError(f"{path} is not an ordinary file; {_REMEDY}")
    with explaining_damage(path), path.open("rb") as file:
        return file.read(16)


def without_format(path: Path) -> str:
    """A recording's name: `worms` for `worms.ome.zarr`."""
    return re.sub(r"(?i)(?<=.)(\.ome)?\.(zarr|tiff?|nc)$", "", path.name)


def recordings_in(folder: Path, instrument: InstrumentLike | None = None) -> list[Path]:
    """The separate recordings and reconstructions in a folder; none if it is one itself."""
    if not folder.is_dir() or (folder / "zarr.json").exists():
        return []
    files, folders = _recording_files(folder), _entries(folder, Path.is_dir)
    ours = [p for p in folders if p.suffix.lower() == ".zarr" or (p / "zarr.json").exists()]
    tiffs = [file for file in files if _first_bytes(file).startswith(_TIFF)]
    counts = (_count_sensors(file, instrument) for file in tiffs[:3])  # the first may be damaged
    if len(tiffs) > 1 and next(filter(None, counts), 1) == 1:
        if not ours:
            return []
        files = []
    elif [file.name.lower() for file in files] == [_DATASET] and not ours:
        return []
    for file in set(_entries(folder, Path.is_file)) - set(files):
        if file.suffix.lower() in _SUFFIXES:
            start = _first_bytes(file)
            # One that is cut short must be named as damaged, and not be passed over.
            if not start.startswith((_HDF5, *_TIFF)) or (
                not tiffs and start.startswith(_TIFF) and _count_sensors(file, instrument) > 1
            ):
                files.append(file)
    inner = {p: _recording_files(p) for p in folders if p not in ours and os.access(p, os.R_OK)}
    datasets = [p for p, own in inner.items() if own and _first_bytes(own[0]).startswith(_HDF5)]
    if len(files) == 1 and not (ours or datasets):  # a folder of TIFFs beside it holds previews
        return []
    return sorted([*files, *ours, *filter(inner.get, inner)])


def _count_sensors(file: Path, instrument: InstrumentLike | None) -> int:
    """0 for a file that is no recording."""
    with contextlib.suppress(GaplessError), open_recording(file, instrument) as recording:
        return math.prod(recording.instrument.frame_shape[:2])
    return 0


def _entries(folder: Path, of_kind: Callable[[Path], bool]) -> list[Path]:
    with explaining_damage(folder):
        return sorted(p for p in folder.iterdir() if of_kind(p) and not p.name.startswith("."))


def _recording_files(folder: Path) -> list[Path]:
    """A folder's netCDF files, else its TIFFs. Metadata, previews and notes may lie beside them."""
    files = _entries(folder, Path.is_file)
    for file in files:
        if file.name.lower() == _DATASET:
            return [file]
    starts = {file: _first_bytes(file) for file in files[:_MAX_FOLDER_FILES]}
    found = [file for file, start in starts.items() if start.startswith(_HDF5)]
    tiffs = [file for file, start in starts.items() if start.startswith(_TIFF)]
    if len(found) > 1 or len(tiffs) == 1:
        found = [file for file in found if file.name.lower() != "metadata.nc"]
    # Micro-Manager cuts a stack into files, each of which leads to the others.
    stacks = {file.name.partition("_MMStack")[0]: file for file in reversed(tiffs)}
    return found or sorted(stacks.values())


def _recording_in(folder: Path) -> list[Path]:
    """The file of the one recording in a folder, or the TIFFs that may each be a sensor's."""
    if not (found := _recording_files(folder)):
        ours = next((path.name for path in sorted(folder.iterdir()) if kind_of(path)), None)
        remedy = f"name what to open in it, such as {ours}" if ours else _REMEDY
        raise GaplessError(f"the folder {folder} is no recording; {remedy}")
    if len(found) > 1 and _first_bytes(found[0]).startswith(_HDF5):
        from gapless.storage.importers.tiff_folder import several_recordings

        raise several_recordings(folder, found)
    return found
