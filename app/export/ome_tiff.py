"""The reconstruction's own values as OME-TIFF, for Fiji."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import tifffile

from gapless.errors import GaplessError
from gapless.optics.grid import RegionLike
from gapless.progress import Progress
from gapless.sampling import usual_step_s

if TYPE_CHECKING:
    from gapless.tracking.results.images import Images

_TILE_PX = 256
_CLASSIC_TIFF_BYTES = 3.9e9


def write_ome_tiff(
    path: Path,
    reconstruction: Images,
    regions_um: Mapping[int, RegionLike],
    level: int,
    description: str,
    progress: Progress,
) -> None:
    """Float32 (t, y, x) with pixel size, times and places. Regions snap to whole pixels."""
    if not 0 <= level < len(reconstruction.grids):
        raise GaplessError(f"there is no level {level}; use 0 to {len(reconstruction.grids) - 1}")
    grid, indices = reconstruction.grids[level], list(regions_um)
    corners = grid.to_pixels(np.reshape(list(regions_um.values()), (-1, 2, 2))) + 0.5
    firsts = np.floor(corners[:, 0] + 1e-6).astype(int)
    height, width = (np.ceil(corners[0, 1] - 1e-6).astype(int) - firsts[0]).tolist()

    def tiles() -> Iterator[bytes]:
        dark = zlib.compress(bytes(4 * _TILE_PX**2))
        for done, (index, first) in enumerate(zip(indices, firsts, strict=True)):
            progress("Exporting", done, len(indices))
            top, left, bottom, right = grid.to_um([first, np.add(first, (height, width))]).ravel()
            image = reconstruction.read(index, level, (top, left, bottom, right)).image
            # Tiles of the TIFF that no stored tile touches are dark, and cost nothing.
            size = image.tile_size
            near, far = ((image.places * size + d - first) // _TILE_PX for d in (0, size - 1))
            lit = {
                place
                for rows in (near, far)
                for columns in (near, far)
                for place in zip(rows[:, 0].tolist(), columns[:, 1].tolist(), strict=True)
            }
            for row, column in np.ndindex(-(-height // _TILE_PX), -(-width // _TILE_PX)):
                if (row, column) in lit:
                    y, x = first[0] + row * _TILE_PX, first[1] + column * _TILE_PX
                    yield zlib.compress(image.crop(y, x, _TILE_PX, _TILE_PX).tobytes(), 1)
                else:
                    yield dark

    times_s, places_um = reconstruction.times_s[indices], grid.to_um(firsts)
    metadata = {
        "axes": "TYX",
        "Name": reconstruction.path.name,
        "Description": description,
        **{f"PhysicalSize{axis}": grid.pixel_um for axis in "XY"},
        **{f"PhysicalSize{axis}Unit": "µm" for axis in "XY"},
        "Plane": {
            "DeltaT": times_s.tolist(),
            "PositionY": places_um[:, 0].tolist(),
            "PositionX": places_um[:, 1].tolist(),
            **{f"Position{axis}Unit": ["µm"] * len(indices) for axis in "XY"},
        },
    }
    if len(indices) > 1:
        metadata["TimeIncrement"] = usual_step_s(times_s)
    big = 4 * len(indices) * (height + _TILE_PX) * (width + _TILE_PX) > _CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(path, bigtiff=big, ome=True, byteorder="<") as writer:
        writer.write(
            tiles(),
            shape=(len(indices), height, width),
            dtype="<f4",
            photometric="minisblack",
            tile=(_TILE_PX, _TILE_PX),
            compression="zlib",
            resolution=(1e4 / grid.pixel_um,) * 2,
            resolutionunit="CENTIMETER",
            metadata=metadata,
        )
    progress("Exporting", len(indices), len(indices))
