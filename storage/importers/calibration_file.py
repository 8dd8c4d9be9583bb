"""Calibrations: our own TOML, and the .mat files of the instrument's authors."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.files import explaining_damage
from gapless.optics import Instrument, InstrumentLike, Lens, load_instrument
from gapless.storage.importers.matlab import read_variables
from gapless.warning import Warnings
from gapless.wording import size

_MAT_SPOT_SCALE = 1.005  # affinemat acts on spots that are already scaled by this
_MAX_MAT_BYTES = 10**8
_MAT_SIZES = {
    "affinemat": range(4, 5),
    "psf_weights": range(2, 3),
    "xy_distort_center_tube_lens": range(2, 3),
    "xy_distort_center_objective": range(2, 3),
    "radial_distort_tube_lens": range(6),
    "radial_distort_objective": range(6),
}


def load_calibration(path: str | Path, instrument: InstrumentLike = "darkfield") -> Instrument:
    """An instrument with the optics that a calibration measured.

    Args:
        path: A TOML file, or a .mat file of the paper's code.
        instrument: It gives everything else.
    """
    return read_calibration(Path(path), load_instrument(instrument))[0]


def read_calibration(path: Path, instrument: Instrument) -> tuple[Instrument, Warnings]:
    """As `load_calibration`, with the warnings that it has given."""
    if not path.is_file():
        raise GaplessError(f"there is no calibration file {path}; check the path")
    with explaining_damage(path), path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"MATLAB 7.3"):
        raise GaplessError(f"{path} is a MATLAB 7.3 file; save it again with the option -v7")
    stored = _read_mat(path) if start.startswith(b"MATLAB") else load_instrument(path)
    try:
        with np.errstate(all="ignore"):  # absurd values are refused with their range
            if isinstance(stored, Instrument):
                return instrument.with_calibration(stored), instrument.calibration_warnings(stored)
            return _with_mat_values(instrument, stored), ()
    except GaplessError as error:
        raise GaplessError(f"{path}: {error}") from None


def _read_mat(path: Path) -> dict[str, NDArray[np.float64]]:
    if path.stat().st_size > _MAX_MAT_BYTES:
        raise GaplessError(f"{path} is over {size(_MAX_MAT_BYTES)}, so it is no calibration")
    with explaining_damage(path):
        found = read_variables(path.read_bytes(), _MAT_SIZES)
    for name, sizes in _MAT_SIZES.items():
        if name not in found:
            raise GaplessError(f"{path} has no {name!r}; give the .mat file of a calibration")
        if found[name].size not in sizes or not np.isfinite(found[name]).all():
            count = f"up to {sizes[-1]}" if len(sizes) > 1 else sizes[0]
            raise GaplessError(f"{name!r} in {path} must be {count} finite numbers; check the file")
    return {name: found[name].ravel() for name in _MAT_SIZES}


def _with_mat_values(instrument: Instrument, values: dict[str, NDArray[np.float64]]) -> Instrument:
    """The file's pairs are (x, y), and its weights are those of (other spots, zero order)."""
    others, zero_order = values["psf_weights"].tolist()
    doe = instrument.doe.replace(
        affine=(_MAT_SPOT_SCALE * values["affinemat"].reshape(2, 2)[::-1, ::-1]).tolist(),
        weights=[others if any(spot) else zero_order for spot in instrument.doe.spots_um],
    )
    lenses = {
        name: Lens(
            centre=values[f"xy_distort_center_{name}"][::-1].tolist(),
            radial=np.trim_zeros(values[f"radial_distort_{name}"], "b").tolist(),
        )
        for name in ("tube_lens", "objective")
    }
    return instrument.replace(doe=doe, **lenses)
