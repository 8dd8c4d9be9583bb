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
        ((24, 32), "u1", "YX", "one image"),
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


@pytest.mark.parametrize(
    ("grid", "shape", "axes"),
    [
        ((2, 3), (12,), "T"),
        ((2, 2), (8,), "T"),  # which could also be cut into four sensors at twice the binning
        ((2, 3), (2, 3), "TZ"),
        ((2, 3), (2, 3), "CT"),
        ((2, 3), (5, 6), "ZT"),
    ],
)
def test_time_is_never_taken_for_sensors(tmp_path, grid, shape, axes):
    images = np.zeros((*shape, 24, 32), np.uint8)
    tifffile.imwrite(tmp_path / "a.ome.tif", images, metadata={"axes": f"{axes}YX"}, **GREY)
    with pytest.raises(GaplessError, match="times"):
        open_recording(tmp_path / "a.ome.tif", MICRO.with_array(*grid))


def test_a_size_that_one_unbinned_sensor_has_too_is_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((96, 128), np.uint8))
    with open_recording(tmp_path / "a.tif", MICRO) as recording:
        assert "one sensor's images could have that size" in recording.warnings[0]


def write_folder(folder, names, video, **metadata):
    for name, images in zip(names, channels(video).swapaxes(0, 1), strict=False):
        options = {"imagej": True, "metadata": {"axes": "TYX", "finterval": 0.2} | metadata}
        tifffile.imwrite(folder / name, images, **options)
    return folder


@pytest.mark.parametrize(
    "names",
    [
        [f"2025-03-14 cam{n}.tif" for n in range(7, 13)],
        [f"cam{row}_{column}.TIFF" for row, column in np.ndindex(2, 3)],
        [f"x{column + 1}y{row + 1}.ome.tif" for row, column in np.ndindex(2, 3)],
    ],
)
def test_a_folder_with_one_tiff_for_each_sensor_is_a_recording(tmp_path, names):
    video = noise_video(4)
    (tmp_path / "notes.txt").write_text("N2")
    with open_recording(write_folder(tmp_path, names, video), MICRO) as recording:
        np.testing.assert_array_equal(all_pixels(recording), video)
        np.testing.assert_allclose(recording.times_s, [0, 0.2, 0.4, 0.6])
        assert (recording.complete, recording.warnings) == (True, ())


def test_files_named_after_cameras_take_their_places_and_a_short_one_is_named(tmp_path):
    video, labels = noise_video(3), ["F", "E", "D", "C", "B", "A"]
    write_folder(tmp_path, [f"{label}.tif" for label in labels], video)
    write_folder(tmp_path, ["F.tif"], video[:2, ..., ::-1])
    cameras = [
        Camera(label=label, row=n // 3, column=n % 3, flip_x=label == "F")
        for n, label in enumerate(labels)
    ]
    with open_recording(tmp_path, MICRO.replace(cameras=cameras[::-1])) as recording:
        video[2, 0, 0] = 0
        np.testing.assert_array_equal(all_pixels(recording), video)
        assert np.argwhere(recording.missing(2)).tolist() == [[0, 0]]
        assert "F.tif has 2 images" in recording.warnings[0]


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ([f"cam{n}" for n in range(5)], "do not fill an array of 2×3"),
        ([f"cam{n}" for n in (0, 1, 2, 3, 4, 6)], "do not fill"),
        ([f"cam{row}_{column}" for row, column in np.ndindex(3, 2)], "give 3×2 sensors"),
        ([f"frame_{n:04}" for n in range(6)], "moments and not sensors"),
        (["left", "right", "top", "low", "mid", "far"], "no order"),
    ],
)
def test_a_folder_whose_sensors_cannot_be_placed_is_refused(tmp_path, names, words):
    write_folder(tmp_path, [f"{name}.tif" for name in names], noise_video(2))
    with pytest.raises(GaplessError, match=words):
        open_recording(tmp_path, MICRO)
