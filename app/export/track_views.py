"""Tracks as pictures need them: recent tails, and a steady window on one animal."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

from gapless.app.export import views
from gapless.errors import GaplessError
from gapless.optics.grid import RegionLike
from gapless.storage.spreadsheets import read_numbers, read_table
from gapless.tracking.results.images import Images

_COLUMNS = ["frame", "particle", "y_um", "x_um"]
_OPTIONAL = ["t_s", "length_um"]
_BODY_LENGTHS = 1.5  # across the window
_UNMEASURED_WINDOW_PX = 1000
_SMOOTHING_S = 0.25


def checked_tracks(tracks: pd.DataFrame | str | Path) -> pd.DataFrame:
    """The rows that have a position, in order of time, from a table or a CSV file."""
    remedy = "give the results folder of 'gapless track', or its tracks.csv"
    if not isinstance(tracks, pd.DataFrame):
        if not Path(tracks).exists():
            raise GaplessError(f"{tracks} does not exist; {remedy}")
        cells = read_table(Path(tracks), _COLUMNS)
        tracks = read_numbers(cells, cells.filter(_COLUMNS + _OPTIONAL))
    try:
        columns = _COLUMNS + [column for column in _OPTIONAL if column in tracks]
        table = tracks[columns].astype(float).reset_index(drop=True)
    except (ValueError, KeyError):
        raise GaplessError(
            f"the tracks lack the numeric columns {', '.join(_COLUMNS)}; {remedy}"
        ) from None
    table = table[np.isfinite(table[_COLUMNS]).all(axis=1)]
    return table.sort_values("frame", kind="stable")


def tails_at(
    tracks: pd.DataFrame, reconstruction: Images, index: int, seconds: float
) -> pd.DataFrame:
    """The last `seconds` of the animals that are tracked in one frame."""
    number, t_s = reconstruction.numbers[index], reconstruction.times_s[index]
    earliest = reconstruction.numbers[reconstruction.times_s >= t_s - seconds].min()
    start, stop = np.searchsorted(tracks["frame"], [earliest - 0.5, number + 0.5])
    recent = tracks.iloc[start:stop]
    return recent[recent["particle"].isin(recent.loc[recent["frame"] == number, "particle"])]


def follow_animal(
    reconstruction: Images, tracks: pd.DataFrame, particle: int, indices: NDArray[np.int64]
) -> dict[int, RegionLike]:
    """A square round an animal for each of the frames within its track, gaps included."""
    track = tracks[tracks["particle"] == particle]
    if track.empty:
        known = ", ".join(f"{number:.0f}" for number in np.unique(tracks["particle"])[:12])
        remedy = f"choose one such as {known}" if known else "they are empty"
        raise GaplessError(f"the tracks have no track ID {particle}; {remedy}")
    first, last = track["frame"].iloc[[0, -1]]
    numbers = reconstruction.numbers[indices]
    indices = indices[(numbers >= first) & (numbers <= last)]
    if not len(indices):
        raise GaplessError(
            f"track {particle} lasts for source frames {first:.0f} to {last:.0f}, none of "
            "which is chosen; change --frames, or check that the tracks are of this reconstruction"
        )
    length_um = float(track["length_um"].median()) if "length_um" in track else np.nan
    pixel_um = reconstruction.grids[0].pixel_um
    width_um = _BODY_LENGTHS * length_um if length_um > 0 else _UNMEASURED_WINDOW_PX * pixel_um
    width_um = max(width_um, 32 * pixel_um)
    positions_um = track[["y_um", "x_um"]].to_numpy()
    # Smoothing keeps the body's sway out of the picture, but may never lose the animal.
    rows = _SMOOTHING_S / views.step_s(reconstruction.times_s)
    steady_um = ndimage.gaussian_filter1d(
        positions_um, np.clip(rows, 0.1, len(track)), 0, mode="nearest"
    )
    steady_um = positions_um + np.clip(steady_um - positions_um, -width_um / 20, width_um / 20)
    y_um, x_um = (
        np.interp(reconstruction.numbers[indices], track["frame"], c) for c in steady_um.T
    )
    half = width_um / 2
    return {
        index: (y - half, x - half, y + half, x + half)
        for index, y, x in zip(indices.tolist(), y_um.tolist(), x_um.tolist(), strict=True)
    }
