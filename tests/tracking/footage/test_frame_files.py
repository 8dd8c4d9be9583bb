import numpy as np
import pytest
import tifffile
from PIL import Image

from gapless import GaplessError
from gapless.tracking import Footage, FootageSettings
from support.files import write_micro_manager

GIVEN = FootageSettings(pixel_um=1)
AT_10_FPS = GIVEN.replace(fps=10)
FRAMES = np.random.default_rng(0).integers(0, 255, (6, 24, 32), np.uint8)


def all_grey(video):
    return np.array([video.grey(index) for index in range(len(video))])


@pytest.mark.parametrize(
    ("frames", "options"),
    [
        (FRAMES, {"compression": "lzw", "predictor": True}),
        (FRAMES, {"compression": "packbits", "metadata": None}),
        (FRAMES, {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}}),  # as over 4 GB
        (FRAMES.astype(">f4"), {}),
        (FRAMES.astype(np.int16), {"ome": True, "metadata": {"axes": "TYX"}}),
        (FRAMES[..., None].repeat(3, axis=3), {"photometric": "rgb"}),
        (FRAMES[:, None].repeat(3, axis=1), {"photometric": "rgb", "planarconfig": "separate"}),
    ],
)
def test_a_stack_is_read_however_it_was_saved(tmp_path, frames, options):
    tifffile.imwrite(tmp_path / "a.tif", frames, **options)
    np.testing.assert_array_equal(all_grey(Footage(tmp_path / "a.tif", AT_10_FPS)), FRAMES)
    with pytest.raises(GaplessError, match="give --fps"):
        Footage(tmp_path / "a.tif", GIVEN)


def test_appended_pages_are_frames_and_a_thumbnail_is_none(tmp_path):
    for frame in FRAMES:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    for images in (FRAMES, FRAMES[0, ::4, ::4]):
        tifffile.imwrite(tmp_path / "b.tif", images, append=True)
    for name in ("a.tif", "b.tif"):
        np.testing.assert_array_equal(all_grey(Footage(tmp_path / name, AT_10_FPS)), FRAMES)


@pytest.mark.parametrize(("unit", "step_s"), [("ms", 0.1), ("msec", 0.1), ("min", 6000), ("?", 0)])
def test_imagejs_interval_has_a_unit(tmp_path, unit, step_s):
    metadata = {"axes": "TYX", "finterval": 100, "tunit": unit}
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, imagej=True, metadata=metadata)
    if step_s:
        assert Footage(tmp_path / "a.tif", GIVEN).times_s == pytest.approx(np.arange(6) * step_s)
    else:
        with pytest.raises(GaplessError, match="give --fps"):
            Footage(tmp_path / "a.tif", GIVEN)


def test_oblong_pixels_of_an_ome_tiff_are_made_square(tmp_path):
    sizes = {"PhysicalSizeX": 2000, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 3}
    tifffile.imwrite(tmp_path / "a.ome.tif", FRAMES, metadata={"axes": "TYX"} | sizes)
    video = Footage(tmp_path / "a.ome.tif", FootageSettings(fps=1))
    assert (video.grids[0].pixel_um, video.grey(0).shape) == (2, (36, 32))


def test_an_ome_tiff_continues_in_its_second_file_and_says_if_that_is_gone(tmp_path):
    parts = "".join(
        f'<TiffData FirstT="{3 * n}" PlaneCount="3"><UUID FileName="{n}.ome.tif">urn:uuid:{n}'
        "</UUID></TiffData>"
        for n in range(2)
    )
    for n in range(2):
        xml = (
            f'<OME UUID="urn:uuid:{n}"><Image><Pixels DimensionOrder="XYCZT" Type="uint8" '
            f'SizeX="32" SizeY="24" SizeC="1" SizeZ="1" SizeT="6" TimeIncrement="2">{parts}'
            "</Pixels></Image></OME>"
        )
        options = {"description": xml, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(tmp_path / f"{n}.ome.tif", FRAMES[3 * n : 3 * n + 3], **options)
    video = Footage(tmp_path / "0.ome.tif", GIVEN)
    np.testing.assert_array_equal(all_grey(video), FRAMES)
    assert (video.times_s[-1], video.warnings()) == (10, ())
    (tmp_path / "1.ome.tif").unlink()
    assert "only 3 of the 6 frames" in Footage(tmp_path / "0.ome.tif", GIVEN).warnings()[0]


def test_a_micro_manager_stack_brings_its_times_and_gaps(tmp_path):
    taken = [(0, 0), (1, 0), (3, 0)]
    path = write_micro_manager(tmp_path / "run_MMStack.ome.tif", FRAMES[:, None], ["A"], taken)
    video = Footage(path, GIVEN)
    np.testing.assert_array_equal(all_grey(video), FRAMES[[0, 1, 3]])
    assert np.diff(video.times_s) == pytest.approx([0.05, 0.1])


def test_a_stack_of_two_positions_is_refused(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for _ in range(2):
            writer.write(FRAMES, metadata={"axes": "TYX"})
    with pytest.raises(GaplessError, match="2 positions × 6 times"):
        Footage(tmp_path / "a.ome.tif", AT_10_FPS)


def folder_of(path, names):
    for name, frame in zip(names, FRAMES, strict=True):
        Image.fromarray(frame).save(path / f"{name}.tif", compression="tiff_lzw")
    return path


@pytest.mark.parametrize(
    "names",
    [
        [f"position002_time{n:09}_z000" for n in range(6)],
        [f"{n}_{970 + 33 * n}ms" for n in range(6)],
        [f"2025-03-14 12-{n // 60:02}-{n % 60:02}" for n in range(57, 63)],
        [f"cam1_20250314_1200{n // 3:02}_{n % 3 * 333:03}" for n in range(6)],
    ],
)
def test_frames_are_named_by_counters_or_clocks(tmp_path, names):
    np.testing.assert_array_equal(all_grey(Footage(folder_of(tmp_path, names), AT_10_FPS)), FRAMES)


@pytest.mark.parametrize(
    "pattern",
    [
        "position{0:03}_time{1:09}",
        "t{1}_c{0}",
        "A{0}_{1:06}",
        "{1:06}_{0:02}",
        "well{0} 12-00-0{1}",
    ],
)
def test_a_folder_of_two_videos_is_refused(tmp_path, pattern):
    folder_of(tmp_path, [pattern.format(*place) for place in np.ndindex(2, 3)])
    with pytest.raises(GaplessError, match="one video in a folder of their own"):
        Footage(tmp_path, AT_10_FPS)
