"""Very small recordings and reconstructions, in every format that is read."""

import json
import struct

import h5netcdf
import numpy as np

from gapless.optics import Array, Doe, Instrument, Sensor, field_grid
from gapless.storage import (
    Frame,
    Quality,
    ReconstructedFrame,
    ReconstructionWriter,
    RecordingWriter,
    TiledImage,
)

MICRO = Instrument(
    array=Array(rows=2, columns=3, pitch_um=300),
    sensor=Sensor(height_px=96, width_px=128),
    doe=Doe(spots_um=(np.array(Doe().spots_um) / 30).tolist()),
)
"""Six sensors of 24×32 pixels."""


def noise_video(frames=3, shape=MICRO.frame_shape, dtype=np.uint8, seed=0):
    """(t, row, column, y, x) over the type's whole range, so that any mix-up shows."""
    rng = np.random.default_rng(seed)
    return rng.integers(np.iinfo(dtype).max, size=(frames, *shape), dtype=dtype, endpoint=True)


def all_pixels(recording):
    return np.stack([frame.pixels for frame in recording])


def write_mcam(path, video, *, binning=4, old_names=False, variables=None, **image_options):
    """MCAM netCDF of a video or a snapshot. `variables` maps names to (dimensions, values)."""
    camera = "camera" if old_names else "image"
    axes = ("frame_number", f"{camera}_y", f"{camera}_x", "y", "x")[-video.ndim :]
    lengths = dict(zip(axes, video.shape, strict=True))
    coordinates = {
        axis: ((axis,), np.arange(length) * (binning if axis in "yx" else 1))
        for axis, length in lengths.items()
    }
    with h5netcdf.File(path, "w") as file:
        file.dimensions = lengths
        for name, (dimensions, values) in (coordinates | (variables or {})).items():
            file.create_variable(name, dimensions, data=np.asarray(values))
        name = "mcam_data" if old_names else "images"
        file.create_variable(name, axes, data=video[..., ::-1, ::-1], **image_options)
    return path


def write_micro_manager(path, video, names, taken):
    """A Micro-Manager stack, planned for the whole video, with the (frame, channel) in `taken`."""
    frames, count, height, width = video.shape
    sizes = {"Frames": frames, "Channels": count, "Slices": 1, "Positions": 1}
    summary = json.dumps(
        sizes | {"MicroManagerVersion": "2.0", "ChNames": names, "Prefix": "run"}
    ).encode()
    data, index = bytearray(40 + len(summary) + len(summary) % 2), b""
    first = len(data)
    for n, (frame, channel) in enumerate(taken):
        note = json.dumps({"ElapsedTime-ms": 700 + 50 * frame}).encode().ljust(40)
        pixels_at = len(data) + 162  # where its own 13 tags would end
        note_at = pixels_at + height * width
        tags = [(256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 8), (259, 3, 1, 1)]
        tags += [(262, 3, 1, 1), (273, 4, 1, pixels_at), (278, 4, 1, height)]
        tags += [(279, 4, 1, height * width), (51123, 2, len(note), note_at)]
        index += struct.pack("<5I", channel, 0, frame, 0, len(data))
        data += struct.pack("<H", 9) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        data += struct.pack("<I", note_at + len(note) if n + 1 < len(taken) else 0)
        data = data.ljust(pixels_at, b"\0") + video[frame, channel].tobytes() + note
    marks = (first, 54773648, len(data), 483765892, 0, 99384722, 0, 2355492, len(summary))
    data[: 40 + len(summary)] = b"II*\0" + struct.pack("<9I", *marks) + summary
    path.write_bytes(data + struct.pack("<2I", 3453623, len(taken)) + index)
    return path


def write_raw(path, video, instrument=MICRO, **options):
    with RecordingWriter(path, instrument, video.dtype, **options) as writer:
        for number, pixels in enumerate(video):
            writer.append(Frame(pixels, number, number / instrument.frame_rate_fps))
    return path


def random_image(instrument=MICRO, seed=0, tile_px=16):
    """A dense field with a third of its 8×8 blocks lit, and the same as tiles."""
    grid, rng = field_grid(instrument), np.random.default_rng(seed)
    blocks = rng.random([-(-length // 8) for length in grid.shape]) < 0.3
    lit = blocks.repeat(8, 0).repeat(8, 1)[: grid.shape[0], : grid.shape[1]]
    dense = rng.random(grid.shape, np.float32) * lit
    return dense, TiledImage.from_dense(grid, dense, tile_px)


def write_reconstruction(path, frames=2, instrument=MICRO, **options):
    """Frame n has number 2n, time n / 10 and the picture `random_image(seed=n)`."""
    indices = np.arange(frames)
    with ReconstructionWriter.create(path, instrument, 2 * indices, indices / 10, **options) as out:
        for index in range(frames):
            image = random_image(instrument, index)[1]
            out.write(index, ReconstructedFrame(image, quality=Quality(lit_share=0.3)))
    return path


MAT = {
    "affinemat": [[1.01, -0.02], [0.03, 1.02]],
    "psf_weights": [0.9, 2.0],
    "xy_distort_center_tube_lens": [0.1, 0.2],
    "xy_distort_center_objective": [0.3, 0.4],
    "radial_distort_tube_lens": [1e-3, 0, 2e-5, 0, 0],
    "radial_distort_objective": [0.0] * 5,
}
"""The variables of a .mat calibration."""
