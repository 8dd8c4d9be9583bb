import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

from gapless import GaplessError, load_instrument
from gapless.storage import LostFrames, open_recording
from support.files import MICRO, all_pixels, noise_video, write_mcam

SENSORS = ("image_y", "image_x")


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2"])
@pytest.mark.parametrize(
    "options",
    [{}, {"old_names": True}, {"chunks": (1, 1, 1, 24, 32)}, {"compression": "gzip"}],
    ids=str,
)
def test_every_sensor_is_turned_upright_and_keeps_its_place(tmp_path, dtype, options):
    video = noise_video(dtype=np.dtype(dtype).newbyteorder("="))
    path = write_mcam(tmp_path / "a.nc", video.astype(dtype), **options)
    with open_recording(path, MICRO) as recording:
        assert recording.dtype == video.dtype
        np.testing.assert_array_equal(all_pixels(recording), video)


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}], ids=str)
def test_a_snapshot_is_a_video_of_one_frame(tmp_path, options):
    video = noise_video(1)
    with open_recording(write_mcam(tmp_path / "a.nc", video[0], **options), MICRO) as recording:
        np.testing.assert_array_equal(all_pixels(recording), video)
        assert recording.times_s.tolist() == [0]


@pytest.mark.parametrize(("binning", "sensor"), [(1, (96, 128)), (3, (32, 43)), (5, (19, 25))])
def test_the_files_grid_binning_and_rate_replace_the_instruments(tmp_path, binning, sensor):
    video = noise_video(2, (3, 1, *sensor))
    rates = {"frame_rate_setpoint": (SENSORS, [[15.0], [np.nan], [15.0]])}
    path = write_mcam(tmp_path / "a.nc", video, binning=binning, variables=rates)
    with open_recording(path, MICRO) as recording:
        assert recording.instrument.sensor.binning == binning
        assert recording.instrument.frame_rate_fps == 15
        np.testing.assert_allclose(recording.times_s, [0, 1 / 15])
        np.testing.assert_array_equal(all_pixels(recording), video)


@pytest.mark.parametrize(("mode", "rows"), [("darkfield", 8), ("fluorescence", 6)])
def test_the_authors_folders_need_only_their_mode_and_the_memory_of_a_frame(tmp_path, mode, rows):
    folder, shape = tmp_path / f"mcam_dataset_{mode}.nc", (rows, 6, 784, 1024)
    folder.mkdir()
    with h5py.File(folder / "mcam_dataset.nc", "w") as file:
        layout = h5py.VirtualLayout((1800, *shape), np.uint8)  # of which one pixel is stored
        layout[-1, 0, 0, 0, :1] = h5py.VirtualSource(file.create_dataset("lit", data=np.uint8([9])))
        file.create_virtual_dataset("images", layout, fillvalue=3)
        file["y"], file["x"] = 4 * np.arange(784), 4 * np.arange(1024)
        file["frame_rate_setpoint"] = np.full(shape[:2], 120.0)
    tracemalloc.start()
    try:
        with open_recording(folder, mode) as recording:
            last = recording.read(1799)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (recording.instrument, recording.warnings) == (load_instrument(mode), ())
    assert (len(recording), last.t_s) == (1800, pytest.approx(1799 / 120))
    assert last.pixels[0, 0, -1, -2:].tolist() == [3, 9]
    assert peak_bytes < 1.5 * last.pixels.nbytes


def test_time_stamps_and_frame_numbers_keep_their_gaps(tmp_path):
    stamps_ns = 1_700_000_000 * 10**9 + np.array([0, 1, 4]) * 10**8
    variables = {
        "frame_number": (("frame_number",), [0, 1, 4]),
        "software_timestamp": (("frame_number",), stamps_ns),
        "valid_data": (SENSORS, np.array([[1, 1, 1], [1, 0, 1]], np.int8)),
    }
    path = write_mcam(tmp_path / "a.nc", noise_video(), variables=variables)
    with open_recording(path, MICRO) as recording:
        frame = recording.read(-1)
        assert (frame.number, frame.t_s) == (4, pytest.approx(0.4, abs=1e-12))
        assert np.argwhere(frame.missing).tolist() == [[1, 1]]
        assert recording.lost == (LostFrames(2, 2, "not in the file"),)
        assert recording.instrument.frame_rate_fps == pytest.approx(10)
    with h5py.File(path, "r+") as file:
        file["software_timestamp"].attrs["units"] = "microseconds since 2025-01-01"
    with open_recording(path, MICRO) as recording:
        assert recording.times_s[-1] == pytest.approx(400)


def test_time_stamps_that_do_not_rise_give_way_to_the_frame_rate(tmp_path, caplog):
    variables = {"software_timestamp": (("frame_number",), [5, 5, 0])}
    path = write_mcam(tmp_path / "a.nc", noise_video(), variables=variables)
    with open_recording(path, MICRO) as recording:
        np.testing.assert_allclose(recording.times_s, np.arange(3) / 120)
    assert "do not rise" in caplog.text
    assert "120 frames a second are assumed" in caplog.text


def test_frames_that_were_never_written_are_not_read_as_blank(tmp_path):
    video = noise_video(2)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        images = file.create_dataset("images", (5, 2, 3, 24, 32), "u1", chunks=(1, 1, 1, 24, 32))
        images[:2] = video[..., ::-1, ::-1]
        images[2, 0] = 1
    with open_recording(tmp_path / "a.nc", MICRO) as recording:
        assert not recording.complete
        np.testing.assert_array_equal(all_pixels(recording), video)


def test_frames_stay_the_callers_own_while_threads_read(tmp_path):
    video = noise_video(12)
    with open_recording(write_mcam(tmp_path / "a.nc", video), MICRO) as recording:
        with ThreadPoolExecutor(4) as pool:
            # Only a view of each frame is held, which must keep its memory from being reused.
            views = list(pool.map(lambda index: recording.read(index).pixels[1, 1:], range(12)))
        np.testing.assert_array_equal(views, video[:, 1, 1:])
        np.testing.assert_array_equal(recording.pixels()[::-5, 1, :, 3], video[::-5, 1, :, 3])


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "words"),
    [
        ("exposure", (2, 3), "f8", "1 variables but no images"),
        ("images", (24, 32), "u1", r"shaped \(24, 32\)"),
        ("images", (1, 2, 3, 24, 32), "f4", "float32 pixels"),
        ("images", (1, 2, 3, 24, 32), "u1", "holds none"),
        ("images", (10**12, 2, 3, 24, 32), "u1", "limit of 10,000,000 frames"),
        ("images", (1, 2, 3, 10**6, 10**6), "u1", "of 4 GB"),
    ],
)
def test_a_refusal_says_what_was_found(tmp_path, name, shape, dtype, words):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset(name, shape, dtype, chunks=True)
    with pytest.raises(GaplessError, match=words):
        open_recording(tmp_path / "a.nc", MICRO)


def test_sensors_of_another_size_are_refused_with_the_setting_that_would_fit(tmp_path):
    with pytest.raises(GaplessError, match=r"24×32 pixels at binning 4.*sensor.height_px = 96"):
        open_recording(write_mcam(tmp_path / "a.nc", noise_video()), "darkfield")


def test_axes_in_another_order_are_refused(tmp_path):
    path = write_mcam(tmp_path / "a.nc", noise_video(1, (2, 2, 24, 32)))
    with h5py.File(path, "r+") as file:
        file.move("image_y", "swap")
        file.move("image_x", "image_y")
        file.move("swap", "image_x")
    with pytest.raises(GaplessError, match="frame_number, image_x, image_y, y, x"):
        open_recording(path, MICRO)


@pytest.mark.parametrize("locking", [None, False])
def test_a_file_that_the_user_has_open_as_well_is_read(tmp_path, locking):
    path = write_mcam(tmp_path / "a.nc", noise_video())
    with h5py.File(path, locking=locking), open_recording(path, MICRO) as recording:
        assert len(recording) == 3
    with open_recording(path, MICRO), h5py.File(path) as file:
        assert "images" in file


@pytest.mark.parametrize(("places", "warned"), [([2, 3, 4], False), ([0, 2, 4], True)])
def test_sensors_that_are_no_neighbours_get_a_warning(tmp_path, caplog, places, warned):
    variables = {"image_x": (("image_x",), places)}
    open_recording(write_mcam(tmp_path / "a.nc", noise_video(), variables=variables), MICRO).close()
    assert ("read as neighbours" in caplog.text) == warned


@pytest.mark.parametrize(
    ("separation_m", "columns", "pitch_um", "warned"),
    [
        (450e-6, [0, 1, 2], (450, 450), False),
        (450e-6, [0, 2, 4], (450, 900), False),
        (1e-6, [0, 1, 2], (300, 300), True),
    ],
)
def test_the_files_own_pitch_is_used_if_it_can_be_right(
    tmp_path, separation_m, columns, pitch_um, warned
):
    variables = {f"micro_camera_separation_{axis}": ((), separation_m) for axis in "yx"}
    variables["image_x"] = ("image_x",), columns
    path = write_mcam(tmp_path / "a.nc", noise_video(1), variables=variables)
    with open_recording(path, MICRO) as recording:
        assert recording.instrument.array.pitch_um == pitch_um
        assert any("pitch" in warning for warning in recording.warnings) == warned


def test_the_date_and_notes_are_read_and_colour_sensors_are_named(tmp_path):
    stamps = {"software_timestamp": (("frame_number",), [2 * 10**9, 3 * 10**9])}
    path = write_mcam(tmp_path / "a.nc", noise_video(2), variables=stamps)
    with h5py.File(path, "a") as file:
        file["software_timestamp"].attrs["units"] = "nanoseconds since 2025-01-23T21:05:57+00:00"
        file.update(notes="N2, fed", local_timezone="Asia/Tokyo", sensor_chroma="bayer")
    with open_recording(path, MICRO) as recording:
        assert recording.record.started.isoformat() == "2025-01-24T06:05:59+09:00"
        assert recording.record.notes == {"text": "N2, fed"}
        assert "colour sensors" in recording.warnings[0]


@pytest.mark.parametrize("suffix", ["mp4", "tif"])
def test_an_exported_folder_is_refused_as_what_it_is(tmp_path, suffix):
    with h5py.File(tmp_path / "metadata.nc", "w") as file:
        file.attrs["image_export_format"] = f"multi_{suffix}"
    for name in ("cam0_0", "cam0_1"):
        (tmp_path / f"{name}.{suffix}").write_bytes(b"II*\0" if suffix == "tif" else b"\0" * 9)
    with pytest.raises(GaplessError, match=rf"MCAM export \(multi_{suffix}\).*mcam_dataset.nc"):
        open_recording(tmp_path, MICRO)


@pytest.mark.parametrize(("steps", "shown"), [([0, 1, 2], False), ([0, 1, 3], True)])
def test_computed_time_stamps_cannot_show_a_lost_frame(tmp_path, steps, shown):
    variables = {"software_timestamp": (("frame_number",), np.array(steps) * 22222469)}
    path = write_mcam(tmp_path / "a.nc", noise_video(3), variables=variables)
    with open_recording(path, MICRO) as recording:
        assert recording.shows_losses == shown


def test_sensor_windows_give_the_size_and_one_off_centre_moves_its_sensor(tmp_path):
    video, variables = noise_video(1, (1, 2, 20, 30)), {}
    for letter, size, starts in (("y", 80, [1528, 1428]), ("x", 120, [2052, 2052])):
        variables[f"start_pixel_{letter}"] = SENSORS, [starts]
        variables[f"end_pixel_{letter}"] = SENSORS, np.add([starts], size)
    with open_recording(write_mcam(tmp_path / "a.nc", video, variables=variables)) as recording:
        (moved,) = recording.instrument.placements
        assert recording.instrument.sensor_shape == (20, 30)
        assert (moved.column, *moved.shift_um) == pytest.approx((1, 110, 0))
