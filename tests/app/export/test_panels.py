import base64
import io
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import gapless
from gapless import GaplessError
from gapless.app.export import views
from gapless.app.export.drawing import STIMULUS_COLOUR
from gapless.app.export.figures import with_stimuli
from gapless.app.export.raw_sensors import raw_mosaic
from gapless.optics import field_grid
from gapless.optics.geometry import sample_to_sensor
from gapless.progress import no_progress
from gapless.storage import Event, ReconstructionWriter, Record, open_reconstruction
from gapless.tracking.styling import track_colour
from support.experiments import PHARYNX, PUMPS_S, write_partial_copy, write_results
from support.instruments import TINY


def texts(path):
    """Each text of an SVG file, with its style."""
    return [(e.text, e.get("style")) for e in ElementTree.parse(path).findall(".//{*}text")]


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plate")
    scope = gapless.load_instrument().with_array(2, 2).with_binning(16)
    options = {"frames": 6, "frame_rate_fps": 4, "count": 2, "flashes_s": [0.5]}
    gapless.simulate(folder / "raw", instrument=scope, **options)
    gapless.reconstruct(folder / "raw", folder / "field", background="none")
    return gapless.track(folder / "field", folder / "results")


def test_the_figure_has_five_panels_whose_text_is_text_in_the_tracks_colours(plate, tmp_path):
    found = texts(gapless.export(plate, tmp_path / "a.svg", frames="1:4", animals=[1], size_px=200))
    words = [text for text, _ in found]
    assert {*"abcde", "Raw sensors, 0.25 s", "Forward velocity", "LED", "time (s)"} <= set(words)
    assert [text for text in words if text[0] == "0" and text[-1] == "s"] == [
        "0.25 s", "0.50 s", "0.75 s",
    ]  # fmt: skip
    numbered = [text for text, style in found if track_colour(1) in style]
    assert numbered == ["1"] * 4  # on the field, the inset, the strip and the trace
    assert not any(track_colour(0) in style for _, style in found)
    assert "partly out of view" not in words
    pdf = gapless.export(plate.folder, tmp_path / "a.pdf", size_px=64).read_bytes()
    assert b"/CIDFontType2" in pdf
    assert b"/Type3" not in pdf


def test_the_figure_says_why_a_trace_has_a_gap(plate, tmp_path):
    edge = write_partial_copy(plate.folder, tmp_path / "edge", 1, slice(3, 6))
    found = texts(gapless.export(edge, tmp_path / "a.svg", animals=[1], size_px=64))
    assert "partly out of view" in [text for text, _ in found]


def test_the_raw_panel_has_light_where_the_copies_of_the_animals_fall(plate):
    images = plate.open_images()
    view = views.view_of(views.extent_um(images.grids[0]), 300)
    mosaic = raw_mosaic(images, None, 2, view, no_progress)
    bodies_um = plate.midlines[plate.tracks["frame"] == 2].reshape(-1, 2)
    copies_um = sample_to_sensor(images.instrument, bodies_um) / images.instrument.magnification
    lit_um = view.to_um(np.argwhere(mosaic > 0.3 * mosaic.max()))
    apart_um = np.linalg.norm(lit_um[:, None] - copies_um.reshape(-1, 2), axis=2)
    assert len(lit_um) > 20
    assert apart_um.min(axis=1).max() < 80


def test_a_moved_recording_is_asked_for_and_another_is_refused(plate, tmp_path, caplog):
    raw = plate.folder.with_name("raw")
    moved = shutil.move(raw, tmp_path / "moved")
    try:
        gapless.simulate(raw, instrument=plate.instrument, frames=6, count=1, seed=5)
        without = texts(gapless.export(plate, tmp_path / "a.svg", size_px=64))
        assert "lacks the raw sensors" in caplog.text
        assert not any("Raw" in text for text, _ in without)
        with pytest.raises(GaplessError, match="is not the recording"):
            gapless.export(plate, tmp_path / "b.svg", recording=raw)
        found = texts(gapless.export(plate, tmp_path / "b.svg", recording=moved, size_px=64))
        assert any("Raw" in text for text, _ in found)
    finally:
        shutil.rmtree(raw)
        shutil.move(moved, raw)


def test_a_pharynxs_strip_shows_a_pump(tmp_path):
    folder = write_results(tmp_path / "pumps", PHARYNX, range(64), fps=40, preset="pharynx")
    path = gapless.export(folder, tmp_path / "a.svg", size_px=64)
    times_s = [float(text[:-2]) for text, _ in texts(path) if text[0].isdigit() and text[-1] == "s"]
    assert np.diff(times_s) == pytest.approx([0.025] * 5)
    assert times_s[0] < PUMPS_S[1] < times_s[-1]
    encoded = [e.get("{http://www.w3.org/1999/xlink}href") for e in ElementTree.parse(path).iter()]
    pictures = [
        Image.open(io.BytesIO(base64.b64decode(e[22:]))) for e in encoded if e and "png" in e[:22]
    ]
    light = [np.mean(each.convert("L")) for each in pictures if each.size == (256, 256)]
    assert max(light) > 1.1 * light[0]


@pytest.mark.parametrize(("step", "marked"), [(1, [2, 3, 6]), (4, [4, 8])])
def test_a_movie_marks_each_stimulus_even_between_two_frames(tmp_path, step, marked):
    events = [
        Event(t_s, frame, "stimulus", name, ends=ends)
        for name, ends_s in (("LED", ((0.2, 2), (0.4, 4))), ("青", ((0.52, 6), (0.53, 6))))
        for ends, (t_s, frame) in zip((False, True), ends_s, strict=True)
    ]
    numbers = np.arange(10)
    ReconstructionWriter.create(
        tmp_path / "r", TINY, numbers, numbers / 10, record=Record(events=tuple(events))
    )
    images, indices = open_reconstruction(tmp_path / "r"), numbers[::step].tolist()
    blank = (Image.new("RGB", field_grid(TINY).shape) for _ in indices)
    corners = [picture.getpixel((0, 0)) for picture in with_stimuli(blank, images, indices)]
    colours = ["#{:02x}{:02x}{:02x}".format(*corner) for corner in corners]
    assert [i for i, c in zip(indices, colours, strict=True) if c == STIMULUS_COLOUR] == marked


def test_a_killed_exports_hidden_part_goes_with_the_next(plate, tmp_path):
    (tmp_path / ".a.png.0123abcd.partial").write_text("left by a kill")
    picture = gapless.export(plate, tmp_path / "a.png", frames=2, size_px=64)
    assert list(tmp_path.iterdir()) == [picture]
    with Image.open(picture) as image:
        assert "#{:02x}{:02x}{:02x}".format(*image.getpixel((0, 0))) == STIMULUS_COLOUR
