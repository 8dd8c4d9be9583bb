import pytest

from gapless import GaplessError
from gapless.app.pipelines.analyze import analyze
from gapless.drivers.simulation import make_specimen
from gapless.optics import load_instrument
from gapless.recon.calibration import WiringError
from gapless.recon.calibration.spots import misplacement_px
from support.batch import SLOW, film, knocked, store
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


def test_a_miswired_array_stops_the_run_before_it_reconstructs(tmp_path):
    design = DESIGN.with_array(1, 1)
    mirrored = film(make_specimen("beads", design), 1, design)[..., ::-1]
    with pytest.raises(WiringError, match="--no-calibrate"):
        analyze(mirrored, tmp_path / "out", instrument=design)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["report.html", "calibration.toml", "tracks.csv"])
def test_somebody_elses_file_in_the_folder_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(GaplessError, match=name):
        analyze(film(WORMS, 4, TRUE), tmp_path, instrument=DESIGN, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"
