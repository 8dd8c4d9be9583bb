import json
from xml.etree import ElementTree

import av
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from gapless import GaplessError
from gapless.app.export import animal_strip, draw_frame, export, particle_colour, time_projection
from gapless.app.pipelines.track import track
from gapless.drivers.simulation import make_specimen, truth_image
from gapless.optics import field_grid
from gapless.storage import (
    ReconstructedFrame,
    ReconstructionWriter,
    TiledImage,
    open_reconstruction,
)
from gapless.tracking import TrackingSettings
from support.files import MICRO, noise_video, write_raw
from support.instruments import TINY
from support.movies import read_movie

GRID = field_grid(TINY)
NUMBERS = np.array([0, 1, 2, 3, 6, 7])  # two were lost
PLACES_PX = np.stack([200 + 20 * NUMBERS, 150 + 80 * NUMBERS], axis=1)
TRACKS = pd.DataFrame(GRID.to_um(PLACES_PX), columns=["y_um", "x_um"]).assign(
    frame=NUMBERS, particle=7, length_um=100
)


def picture(index):
    """A square of 41 pixels that crosses the field."""
    dense, (y, x) = np.zeros(GRID.shape, np.float32), PLACES_PX[index]
    dense[y - 20 : y + 21, x - 20 : x + 21] = 10
    return dense


def write(path, indices, **options):
    writer = ReconstructionWriter.create(path, TINY, NUMBERS, NUMBERS / 10, **options)
    for index in indices:
        writer.write(index, ReconstructedFrame(TiledImage.from_dense(GRID, picture(index))))
    return path


@pytest.fixture(scope="module")
def recon(tmp_path_factory):
    path = write(tmp_path_factory.mktemp("export") / "recon.ome.zarr", range(6))
    TRACKS.to_csv(path.with_name("tracks.csv"), index=False)
    return path


def square_centre(rgb):
    """Where the one large white thing is, as a share of the picture's sides."""
    white = ndimage.binary_opening(rgb.min(axis=-1) > 128, np.ones((7, 7)))
    return (np.argwhere(white).mean(axis=0) + 0.5) / white.shape


def test_an_mp4_of_the_field_is_plain_h264_with_every_frame_in_real_time(gapless, recon, tmp_path):
    out = tmp_path / "vidéo 1%d.MP4"
    assert gapless("export", recon, out, "--size", 401).status == 0
    frames = read_movie(out)
    with av.open(f"file:{out}") as file:
        video = file.streams.video[0]
        assert (video.name, video.pix_fmt, video.average_rate) == ("h264", "yuv420p", 10)
        assert "gapless_version" in file.metadata["comment"]
    assert out.read_bytes().index(b"moov") < out.read_bytes().index(b"mdat")
    centres = [square_centre(frame) for frame in frames]
    np.testing.assert_allclose(centres, PLACES_PX / GRID.shape, atol=0.01)


def test_a_followed_animal_stays_in_the_middle(gapless, recon, tmp_path):
    options = ["--tracks", recon.with_name("tracks.csv"), "--follow", 7, "--frames", "1:5"]
    assert gapless("export", recon, tmp_path / "a.mp4", "--size", 128, *options).status == 0
    centres = [square_centre(frame) for frame in read_movie(tmp_path / "a.mp4")]
    np.testing.assert_allclose(centres, np.full((4, 2), 0.5), atol=0.08)


def test_a_png_has_a_true_scale_bar_the_tail_and_its_provenance(recon, tmp_path):
    out = export(recon, tmp_path / "a.png", tracks=TRACKS, frames=-1, size_px=600)
    with Image.open(out) as image:
        rgb, provenance = np.asarray(image), json.loads(image.text["gapless"])
    assert provenance["instrument"] == TINY.model_dump(mode="json")
    pixel_um = max(GRID.shape) * GRID.pixel_um / 600
    bar_px = (rgb[-20:].min(axis=-1) == 255).sum(axis=1).max()
    assert bar_px * pixel_um == pytest.approx(200, abs=pixel_um)
    tail_px = np.argwhere((rgb == particle_colour(7)).all(axis=-1)) * pixel_um / GRID.pixel_um
    assert np.linalg.norm(tail_px[:, None] - PLACES_PX, axis=-1).min(axis=0).max() < 3


@pytest.mark.parametrize("level", [0, 2])
def test_an_ome_tiff_holds_the_values_with_pixel_size_and_times(gapless, recon, tmp_path, level):
    out = tmp_path / "a.ome.tif"
    assert gapless("export", recon, out, "--level", level, "--frames", "2:5").status == 0
    with tifffile.TiffFile(out) as file:
        stored, xml = file.asarray(), ElementTree.fromstring(file.ome_metadata)
    np.testing.assert_array_equal(stored, open_reconstruction(recon).levels()[level][2:5])
    pixels = xml.find(".//{*}Pixels")
    assert float(pixels.get("PhysicalSizeX")) == pytest.approx(GRID.pixel_um * 2**level)
    assert (pixels.get("PhysicalSizeYUnit"), pixels.get("SizeT")) == ("µm", "3")
    assert [float(plane.get("DeltaT")) for plane in pixels.findall("{*}Plane")] == [0.2, 0.3, 0.6]


def test_an_ome_tiff_of_a_region_says_where_it_lies(recon, tmp_path):
    region_um = GRID.to_um([(185, 141), (500, 160)]).ravel()
    with tifffile.TiffFile(
        export(recon, tmp_path / "a.tif", region_um=region_um, frames=0)
    ) as file:
        np.testing.assert_array_equal(file.asarray(), picture(0)[185:501, 141:161])
        plane = ElementTree.fromstring(file.ome_metadata).find(".//{*}Plane")
    np.testing.assert_allclose([float(plane.get(f"Position{a}")) for a in "YX"], region_um[:2])


def test_the_projection_runs_from_blue_to_red_in_the_right_places(recon):
    projection = time_projection(open_reconstruction(recon), size_px=300, annotate=False)
    places = projection.grid.to_pixels(GRID.to_um(PLACES_PX)).round().astype(int)
    colours = projection.rgb[*places.T]
    assert colours.argmax(axis=1)[[0, 3, 5]].tolist() == [2, 1, 0]
    assert not projection.rgb[-40:].any()


def test_the_strip_shows_the_animal_in_each_panel(recon):
    strip = animal_strip(open_reconstruction(recon), TRACKS, 7, 3, size_px=100)
    assert strip.shape == (100, 308, 3)
    centres = [square_centre(strip[:, left : left + 100]) for left in (0, 104, 208)]
    np.testing.assert_allclose(centres, np.full((3, 2), 0.5), atol=0.08)


def test_a_preview_and_an_empty_frame_can_be_drawn(recon):
    preview = open_reconstruction(recon).read(2, 3)
    rgb = np.asarray(draw_frame(preview, TRACKS[:0], TINY, size_px=400))
    np.testing.assert_allclose(square_centre(rgb), PLACES_PX[2] / GRID.shape, atol=0.015)
    empty = ReconstructedFrame(TiledImage.from_dense(GRID, 0 * picture(0)))
    assert not np.asarray(draw_frame(empty, size_px=400))[40:-40].any()


def test_an_unfinished_reconstruction_gives_the_frames_that_it_has(gapless, tmp_path):
    result = gapless("export", write(tmp_path / "recon", [1, 4]), tmp_path / "a.tif", "--level", 3)
    assert "unfinished" in result.err
    assert len(tifffile.imread(tmp_path / "a.tif")) == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("a.avi", ".mp4, .ome.tif, .png, .pdf or .svg"),
        ("a.mp4 --follow 7", "--tracks"),
        ("a.mp4 --follow 8 --tracks CSV", "no track ID 8; choose one such as 7"),
        ("a.mp4 --tracks nothing.csv", "does not exist"),
        ("a.mp4 --frames 9:", "none of the 6"),
        ("a.mp4 --size 0", "64 to 8192"),
        ("a.mp4 --fps nan", "0.1 to 240"),
        ("a.mp4 --level 1", "--level is for OME-TIFF"),
        ("a.png --figure strip", "--follow"),
        ("a.png --figure movie", "frame, projection, strip"),
        ("a.pdf --figure frame", "is for PNG"),
        ("a.pdf --animal 7", "needs their results"),
        ("a.svg --follow 7", "--animal"),
        ("a.mp4 --animal 7", "for the panels"),
        ("a.png --region 9000 0 9900 10", "none of the field"),
        ("a.ome.tif --level 9", "use 0 to 3"),
    ],
)
def test_a_bad_request_gets_one_line_and_leaves_no_file(gapless, recon, tmp_path, options, words):
    out, *options = [recon.with_name("tracks.csv") if o == "CSV" else o for o in options.split()]
    result = gapless("export", recon, tmp_path / out, *options)
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert words in result.err
    assert not list(tmp_path.iterdir())


def test_a_raw_recording_or_foreign_tracks_are_refused(recon, tmp_path):
    with pytest.raises(GaplessError, match="gapless reconstruct"):
        export(write_raw(tmp_path / "raw", noise_video(), MICRO), tmp_path / "a.png")
    with pytest.raises(GaplessError, match="share no frame"):
        export(recon, tmp_path / "a.png", tracks=TRACKS.assign(frame=99))
    with pytest.raises(GaplessError, match="numeric columns"):
        export(recon, tmp_path / "a.png", tracks=TRACKS.drop(columns="x_um"))


@pytest.mark.parametrize("name", ["a.mp4", "a.ome.tif"])
def test_a_file_is_replaced_only_when_asked_and_only_by_a_whole_one(recon, tmp_path, name):
    def cancel(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    out = tmp_path / name
    earlier = export(recon, out, frames=0).read_bytes()
    with pytest.raises(GaplessError, match="--overwrite"):
        export(recon, out)
    with pytest.raises(KeyboardInterrupt):
        export(recon, out, overwrite=True, progress=cancel)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]
    assert export(recon, out, overwrite=True).read_bytes() != earlier


@pytest.mark.parametrize("name", ["a.mp4", "a.ome.tif", "a.png", "a.pdf", "a.svg"])
def test_only_an_export_is_ever_replaced(recon, tmp_path, name):
    out = export(recon, tmp_path / name, frames=0)
    export(recon, out, frames=0, overwrite=True)
    out.write_text("someone else's")
    with pytest.raises(GaplessError, match="not written by gapless"):
        export(recon, out, frames=0, overwrite=True)


def test_the_raw_recording_is_never_overwritten(tmp_path):
    raw = tmp_path / "raw.ome.tif"
    raw.write_text("irreplaceable")
    with pytest.raises(GaplessError, match="is an input"):
        export(write(tmp_path / "recon", [0], source={"path": raw}), raw, overwrite=True)


def test_a_results_folder_brings_its_reconstruction_and_tracks(gapless, tmp_path):
    writer = ReconstructionWriter.create(tmp_path / "recon", TINY, range(4), np.arange(4) / 4)
    worm = make_specimen("worms", TINY, count=1)
    for index, t_s in enumerate(writer.times_s):
        writer.write(index, ReconstructedFrame(truth_image(worm, t_s, GRID)))
    results = track(writer.path, tmp_path / "results", settings=TrackingSettings.preset("larva"))
    particle = results.tracks["particle"].iloc[0]
    result = gapless("export", tmp_path / "results", tmp_path / "a.png", "--follow", particle)
    assert result.status == 0
    grey = np.asarray(Image.open(tmp_path / "a.png")).min(axis=-1)[60:-60, 60:-60]
    np.testing.assert_allclose(np.argwhere(grey > 50).mean(axis=0), 300, atol=40)


def test_tracks_are_never_drawn_on_another_plates_images(tmp_path, caplog):
    def plate(path, mirrored):
        with ReconstructionWriter.create(path, TINY, NUMBERS, NUMBERS / 10, overwrite=True) as out:
            for index in range(len(NUMBERS)):
                dense = picture(index)[::-1, ::-1] if mirrored else picture(index)
                out.write(index, ReconstructedFrame(TiledImage.from_dense(GRID, dense)))
        return path

    field, out = plate(tmp_path / "field", False), tmp_path / "a.png"
    body = {"length_um": 70, "width_um": 60, "max_speed_um_s": 3000}
    results = track(field, tmp_path / "results", settings=body)
    TRACKS.to_csv(tmp_path / "t.csv", sep=";", decimal=",", encoding="utf-16")
    export(field, tmp_path / "right.png", tracks=tmp_path / "t.csv", size_px=64)
    plate(field, True)
    with pytest.raises(GaplessError, match="other images"):
        export(results.folder, out)
    with pytest.raises(GaplessError, match="do not lie on the animals"):
        export(field, out, tracks=tmp_path / "t.csv")
    export(field, out, tracks=TRACKS, size_px=64)
    assert "do not lie on the animals" in caplog.messages[-1]
