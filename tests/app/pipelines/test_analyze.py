import numpy as np
import pytest

from gapless import GaplessError
from gapless.app.pipelines.analyze import analyze
from gapless.drivers.simulation import make_specimen
from gapless.optics import load_instrument
from gapless.optics.wiring import Wiring
from support.batch import SLOW, film, knocked, store
from support.calibration import misplacement_px
from support.pages import Page

DESIGN = load_instrument().with_array(2, 2).replace(frame_rate_fps=5)
TRUE = knocked(DESIGN, 2, 0.97)
WORMS = make_specimen("worms", TRUE, count=4)
ODD_NAME = "worms &amp; 'é' {{ 6+6 }}"


def test_a_knocked_recording_gives_tracks_and_a_report_that_stands_alone(tmp_path):
    raw = store(tmp_path / ODD_NAME, film(WORMS, 4, TRUE), DESIGN)

    def interrupt(stage, done, total):
        if (stage, done) == ("Reconstructing", 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        analyze(raw, tmp_path / "out", progress=interrupt)
    analysis = analyze(raw, tmp_path / "out", resume=True)
    assert misplacement_px(analysis.reconstruction.instrument, TRUE) < 0.3
    assert len(analysis.results.summary) == 4
    assert (tmp_path / "out" / "tracks.csv").is_file()
    page = Page(analysis.report)
    assert ODD_NAME in page.text
    assert all(words in page.text for words in ("residual after", "too short", "speed (µm/s)"))
    assert page.pictures >= {"field", "projection", "trajectories", "quality", "calibration"}
    assert all(address.startswith("data:image/png") for address in page.addresses)
    assert not page.tags & {"script", "link"}


def test_a_refused_calibration_is_a_warning_on_screen_and_in_the_report(gapless, tmp_path):
    raw = store(tmp_path / "raw", film(make_specimen("empty", SLOW), 1))
    run = gapless("analyze", raw, tmp_path / "out")
    assert run.status == 0
    assert "Warning: Not calibrated" in run.err
    text = Page(tmp_path / "out" / "report.html").text
    assert "Not calibrated" in text
    assert "No animal was found" in text
    assert not (tmp_path / "out" / "calibration.toml").exists()
    assert "--overwrite" in gapless("analyze", raw, tmp_path / "out").err


@pytest.mark.parametrize(("specimen", "frames"), [("mask", 1), ("beads", 4)])
def test_a_static_specimen_gives_its_image_and_no_animal(tmp_path, specimen, frames):
    instrument = load_instrument().with_array(1, 1).replace(frame_rate_fps=1)
    pixels = film(make_specimen(specimen, instrument), frames, instrument)
    analysis = analyze(pixels, tmp_path, instrument=instrument, calibrate=False)
    assert analysis.reconstruction.read(-1).image.tiles.max() > 5
    assert analysis.results.tracks.empty
    page = Page(analysis.report)
    assert page.pictures >= {"field", "detail"}
    assert "No animal was found" in page.text
    assert not page.warnings


def test_a_mirrored_doe_and_exchanged_sensors_give_the_true_tracks(gapless, tmp_path):
    doe = DESIGN.doe.replace(affine=((-1, 0.1), (0.1, 1)))
    true = Wiring(np.array([3, 1, 2, 0]), np.zeros((4, 2), bool)).on(DESIGN.replace(doe=doe))
    worms = make_specimen("worms", true, count=8)
    raw = store(tmp_path / "raw", film(worms, 4, true), DESIGN)
    run = gapless("analyze", raw, tmp_path / "out")
    assert "exchanged or flipped" in run.err
    assert "Found 8 tracks" in run.out
    assert load_instrument(tmp_path / "out" / "calibration.toml").wiring == true.wiring


@pytest.mark.parametrize(
    ("options", "remedy"), [((), "no better mounting"), (("--no-calibrate",), "calibrate on this")]
)
def test_optics_that_do_not_explain_the_light_stop_the_run(gapless, tmp_path, options, remedy):
    design = DESIGN.with_array(1, 1)
    spots_um = np.random.default_rng(0).uniform(-3000, 3000, (15, 2)).tolist()
    other = design.replace(doe=design.doe.replace(spots_um=spots_um))
    raw = store(tmp_path / "raw", film(make_specimen("beads", other), 1, other), design)
    run = gapless("analyze", raw, tmp_path / "out", *options)
    assert run.status == 1
    assert all(words in run.err for words in ("do not explain the light", remedy, "--regardless"))
    assert not (tmp_path / "out").exists()
    assert gapless("analyze", raw, tmp_path / "out", *options, "--regardless").status == 0
    assert "do not explain the light" in Page(tmp_path / "out" / "report.html").text


@pytest.mark.parametrize("name", ["report.html", "calibration.toml", "tracks.csv"])
def test_somebody_elses_file_in_the_folder_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(GaplessError, match=name):
        analyze(film(WORMS, 4, TRUE), tmp_path, instrument=DESIGN, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"
