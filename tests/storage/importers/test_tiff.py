import numpy as np
import pytest
import tifffile

from gapless import GaplessError
from gapless.optics import Camera
from gapless.storage import open_recording
from support.files import MICRO, all_pixels, noise_video, write_micro_manager

GREY = {"photometric": "minisblack"}


def side_by_side(video):
    frames, rows, columns, height, width = video.shape
    return video.swapaxes(2, 3).reshape(frames, rows * height, columns * width)


def channels(video):
    return video.reshape(len(video), -1, *video.shape[3:])


def pages(video):
    return video.reshape(-1, *video.shape[3:])


LAYOUTS = {
    "plain pages": (pages, {"metadata": None}),
    "compressed pages": (pages, {"compression": "zlib"}),
    "big-endian BigTIFF": (pages, {"bigtiff": True, "byteorder": ">"}),
    "array of five axes": (lambda video: video, {}),
    "array of four axes": (channels, {}),
    "OME channels": (channels, {"ome": True, "metadata": {"axes": "TCYX"}}),
    "OME, time fastest": (
        lambda video: channels(video).swapaxes(0, 1),
        {"ome": True, "metadata": {"axes": "CTYX"}},
    ),
    "ImageJ channels": (channels, {"imagej": True, "metadata": {"axes": "TCYX"}}),
    "ImageJ slices": (channels, {"imagej": True, "metadata": {"axes": "TZYX"}}),
    "samples": (lambda video: np.moveaxis(channels(video), 1, -1), {"planarconfig": "contig"}),
    "planes of samples": (channels, {"planarconfig": "separate", "compression": "zlib"}),
    "side by side": (side_by_side, {}),
    "OME side by side": (side_by_side, {"ome": True, "tile": (16, 16)}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("frames", "dtype"), [(1, np.uint16), (2, np.uint8), (6, np.uint16)])
def test_sensors_are_found_however_they_are_laid_out(tmp_path, layout, frames, dtype):
    video, (arrange, options) = noise_video(frames, dtype=dtype), LAYOUTS[layout]
    if layout == "OME side by side":
        options = options | {"metadata": {"axes": "TYX"}}
    tifffile.imwrite(tmp_path / "a.tif", arrange(video), **GREY, **options)
    with open_recording(tmp_path / "a.tif", MICRO) as recording:
        np.testing.assert_array_equal(all_pixels(recording), video)
        assert recording.complete


def test_pages_or_positions_that_were_written_one_by_one(tmp_path):
    video = noise_video(2)
    with tifffile.TiffWriter(tmp_path / "pages.tif") as writer:
        for page in pages(video):
            writer.write(page)
    with tifffile.TiffWriter(tmp_path / "positions.ome.tif") as writer:
        for sensor in channels(video).swapaxes(0, 1):
            writer.write(sensor, metadata={"axes": "TYX"})
    for name in ("pages.tif", "positions.ome.tif"):
        with open_recording(tmp_path / name, MICRO) as recording:
            np.testing.assert_array_equal(all_pixels(recording), video)


@pytest.mark.parametrize(
    ("shape", "arrange"),
    [
        ((2, 3, 48, 64), pages),
        ((2, 3, 12, 16), side_by_side),
        ((3, 1, 24, 32), side_by_side),
        ((3, 2, 24, 32), lambda video: video),
    ],
)
def test_binning_or_grid_is_taken_from_the_file(tmp_path, shape, arrange):
    video = noise_video(2, shape)
    tifffile.imwrite(tmp_path / "a.tif", arrange(video), **GREY)
    with open_recording(tmp_path / "a.tif", MICRO) as recording:
        assert recording.instrument.sensor.binning == 96 // shape[2]
        np.testing.assert_array_equal(all_pixels(recording), video)


@pytest.mark.parametrize(
    ("options", "metadata", "times_s"),
    [
        ({"imagej": True}, {"finterval": 0.5}, [0, 0.5, 1]),
        ({"imagej": True}, {"finterval": 50, "tunit": "ms"}, [0, 0.05, 0.1]),
        ({"ome": True}, {"TimeIncrement": 20, "TimeIncrementUnit": "ms"}, [0, 0.02, 0.04]),
        ({"ome": True}, {"Plane": {"DeltaT": np.repeat([3, 3.1, 3.5], 6).tolist()}}, [0, 0.1, 0.5]),
        ({"ome": True}, {}, np.arange(3) / 120),
    ],
)
def test_times_come_from_the_metadata(tmp_path, options, metadata, times_s):
    metadata = metadata | {"axes": "TCYX"}
    tifffile.imwrite(tmp_path / "a.tif", channels(noise_video()), metadata=metadata, **options)
    with open_recording(tmp_path / "a.tif", MICRO) as recording:
        np.testing.assert_allclose(recording.times_s, times_s)


def test_an_interrupted_micro_manager_stack_keeps_its_gaps_and_places_its_cameras(tmp_path):
    video, names = noise_video(5), list("FEDCBA")
    stored = channels(video)[:, ::-1].copy()
    stored[:, 5] = stored[:, 5, ::-1].copy()
    taken = [(t, c) for t in (0, 2, 3) for c in range(6) if (t, c) != (3, 0)]
    write_micro_manager(tmp_path / "run_MMStack.ome.tif", stored, names, taken)
    cameras = [
        Camera(label=label, row=n // 3, column=n % 3, flip_y=label == "A")
        for n, label in enumerate("ABCDEF")
    ]
    with open_recording(tmp_path, MICRO.replace(cameras=cameras)) as recording:
        video[3, 1, 2] = 0
        np.testing.assert_array_equal(all_pixels(recording), video[[0, 2, 3]])
        np.testing.assert_allclose(recording.times_s, [0, 0.1, 0.15])
        assert np.argwhere(recording.read(2).missing).tolist() == [[1, 2]]
        assert [(run.first, run.count) for run in recording.lost] == [(1, 1)]
        assert not recording.complete


def test_a_micro_manager_stack_in_several_files_is_one_recording(tmp_path):
    video, taken = noise_video(4), list(np.ndindex(4, 6))
    for name, part in (("run_MMStack.ome.tif", taken[:15]), ("run_MMStack_1.ome.tif", taken[15:])):
        write_micro_manager(tmp_path / name, channels(video), list("ABCDEF"), part)
    with open_recording(tmp_path, MICRO) as recording:
        np.testing.assert_array_equal(all_pixels(recording), video)
        np.testing.assert_allclose(recording.times_s, np.arange(4) * 0.05)
        assert recording.complete


@pytest.mark.parametrize(
    ("shape", "dtype", "axes", "words"),
    [
        ((10, 2, 50, 50), "u2", "TCYX", "10 times × 2 channels of 50×50 pixels"),
        ((7, 24, 32), "u1", "TYX", "7 times of 24×32"),
        ((12, 24, 32), "u1", "CYX", "12 channels"),
        ((6, 4, 24, 32), "u1", "TCYX", "6 times × 4 channels"),
        ((24, 32), "u1", "YX", "one picture"),
        ((48, 96, 3), "u1", "YXS", "3 samples"),
        ((6, 24, 32), "f4", "CYX", "float32 pixels"),
    ],
)
def test_what_is_no_array_recording_is_refused_with_what_was_found(
    tmp_path, shape, dtype, axes, words
):
    tifffile.imwrite(tmp_path / "a.ome.tif", np.zeros(shape, dtype), metadata={"axes": axes})
    with pytest.raises(GaplessError, match=words):
        open_recording(tmp_path / "a.ome.tif", MICRO)


@pytest.mark.parametrize("claim", [b'SizeT="999999999999"', b'SizeT="-3"'])
def test_an_absurd_count_is_refused(tmp_path, claim):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, channels(noise_video()), metadata={"axes": "TCYX"})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).encode().replace(b'SizeT="3"', claim))
    with pytest.raises(GaplessError, match=r"over the limit|damaged"):
        open_recording(path, MICRO)


def test_a_tiled_cameras_flips_apply_to_each_tile_as_they_do_when_filming(tmp_path):
    video, metadata = noise_video(2), {"axes": "TYX", "Channel": {"Name": "array"}}
    tifffile.imwrite(tmp_path / "a.ome.tif", side_by_side(video[..., ::-1]), metadata=metadata)
    flipped = MICRO.replace(cameras=[Camera(label="array", row=0, column=0, flip_x=True)])
    with open_recording(tmp_path / "a.ome.tif", flipped) as recording:
        np.testing.assert_array_equal(all_pixels(recording), video)


def test_cameras_that_do_not_fill_the_array_are_refused(tmp_path):
    path, names = tmp_path / "run_MMStack.ome.tif", list("ABCDEF")
    write_micro_manager(path, channels(noise_video(1)), names, list(np.ndindex(1, 6)))
    swapped = [Camera(label=name, row=n % 3, column=n // 3) for n, name in enumerate(names)]
    with pytest.raises(GaplessError, match="do not fill the 2×3"):
        open_recording(path, MICRO.replace(cameras=swapped))
