import json

import pytest

from gapless import GaplessError
from gapless.app.pipelines.calibrate import calibrate, read_figures
from gapless.drivers.simulation import make_specimen
from gapless.optics import load_instrument, save_instrument
from gapless.storage import load_calibration
from support.batch import film, knocked, store
from support.calibration import misplacement_px

DESIGN = load_instrument().with_array(1, 1).replace(frame_rate_fps=1)
TRUE = knocked(DESIGN, -2, 1.03)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """A video of beads, in which everything is background."""
    pixels = film(make_specimen("beads", TRUE), 5, TRUE)
    return store(tmp_path_factory.mktemp("calibrate") / "raw", pixels, DESIGN)


def test_a_video_of_a_still_specimen_gives_a_file_and_both_residuals(gapless, raw, tmp_path):
    figures = json.loads(gapless("calibrate", raw, tmp_path / "c.toml", "--json").out)
    assert figures["residual_before_px"] > 10
    assert figures["residual_after_px"] < 0.2
    assert misplacement_px(load_calibration(tmp_path / "c.toml", DESIGN), TRUE) < 0.1
    assert "exists" in gapless("calibrate", raw, tmp_path / "c.toml").err
    (tmp_path / "c.toml").write_text((tmp_path / "c.toml").read_text("utf-8"), "utf-16")
    assert read_figures(tmp_path / "c.toml") == figures | {"warnings": []}
    run = gapless(
        "calibrate",
        raw,
        tmp_path / "c.toml",
        "--overwrite",
        "--frames",
        ":1",
        "--plot",
        tmp_path / "c.png",
    )
    assert "residual after" in run.out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.png", "c.toml"]
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert "stay as given" in run.err
    assert "gain spread" not in run.out
    assert "Warning" not in run.err


def test_an_empty_field_gets_one_line_and_no_file(gapless, tmp_path):
    raw = store(tmp_path / "raw", film(make_specimen("empty", TRUE), 1, TRUE), DESIGN)
    run = gapless("calibrate", raw, tmp_path / "c.toml")
    assert run.status == 1
    assert run.err.splitlines()[-1].startswith("Error: the field is empty")
    assert not (tmp_path / "c.toml").exists()


def test_neither_an_input_nor_another_file_is_overwritten(raw, tmp_path):
    path = tmp_path / "instrument.toml"
    save_instrument(DESIGN, path)
    with pytest.raises(GaplessError, match="is an input"):
        calibrate(raw, path, instrument=path, overwrite=True)
    with pytest.raises(GaplessError, match="stays"):
        calibrate(raw, path, overwrite=True)
    with pytest.raises(GaplessError, match="its own name"):
        calibrate(raw, tmp_path / "c.png", plot=tmp_path / "c.png")
