import json

import numpy as np
import pytest

from gapless.app import design
from gapless.optics import Array, Instrument, load_instrument, save_instrument
from support.instruments import SMALL, TINY
from support.spots import GRID_3X3, with_spots


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_check_prints_a_table_or_json_and_plots_when_asked(gapless, tmp_path):
    figures = json.loads(gapless("design", "check", "--json").out)
    assert figures["pan_visible"] is True
    assert sum(figures["visible_spots"]) == pytest.approx(1)
    assert not list(tmp_path.iterdir())
    save_instrument(with_spots(GRID_3X3), "grid.toml")
    result = gapless("design", "check", "--instrument", "grid.toml", "--plot", "grid.png")
    assert "ambiguous: " in result.out
    assert b"gapless_version" in (tmp_path / "grid.png").read_bytes()


def test_a_found_design_runs_through_the_other_commands(gapless, tmp_path):
    save_instrument(Instrument(array=Array(rows=1, columns=2, pitch_um=6000)), "array.toml")
    search = "search", "new.toml", "--instrument", "array.toml", "--starts", 1, "--steps", 500
    found = json.loads(gapless("design", *search, "--max-spots", 9, "--json").out)
    assert [list(spot) for spot in load_instrument("new.toml").doe.spots_um] == found["spots_um"]
    check = json.loads(gapless("design", "check", "--instrument", "new.toml", "--json").out)
    assert (check["problems"], check["scale_robustness"]) == ([], found["scale_robustness"])

    options = "--instrument", "new.toml", "--size-px", 512, "--pixel-um", 25, "--json"
    mask = json.loads(gapless("design", "doe", "mask.png", *options).out)
    assert 0.6 < mask["with_height_error"]["efficiency"] < mask["efficiency"]
    assert gapless("simulate", "a.zarr", "--instrument", "new.toml").status == 0
    assert {"new-plot.png", "mask-plot.png"} <= {path.name for path in tmp_path.iterdir()}


def test_density_finds_that_crowding_raises_the_error(gapless, tmp_path):
    save_instrument(SMALL, "small.toml")
    options = "--instrument", "small.toml", "--densities", "20,600", "--l1", "1,3", "--json"
    figures = json.loads(gapless("design", "density", *options).out)
    sparse, dense = figures["best"]
    assert sparse["nrmse"] < 0.3 < dense["nrmse"]
    assert sparse["lit_share"] < 0.05 < 0.3 < dense["lit_share"]
    assert len({row["nrmse"] for row in figures["sweep"]}) == 4
    assert (tmp_path / "density.png").exists()


def test_density_takes_arrays():
    table = design.density(TINY, densities_per_mm2=np.array([10, 20]), l1=np.ones(2))
    assert table["l1"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["search", "ours.toml"], "--overwrite"),
        (["search", "ours.toml", "--instrument", "ours.toml", "--overwrite"], "is an input"),
        (["search", "new.txt"], ".toml"),
        (["search", "new.toml", "--max-spots", 99], "at most 63"),
        (["search", "new.toml", "--extent-um", 1e300, 1e300], "1000000"),
        (["doe", "mask.png", "--depth-error-nm", 1e300], "at most 100000"),
        (["doe", "photo.png", "--overwrite"], "not written by gapless"),
        (["doe", "mask.jpg"], "lossless"),
        (["doe", "mask.png", "--plot", "mask.png"], "both the mask and the plot"),
        (["doe", "mask.png", "--size-px", 64], "run together"),
        (["doe", "mask.png", "--refractive-index", 1], "above 1"),
        (["doe", "absent/mask.png"], "does not exist"),
        (["check", "--plot", "plot.pdf"], ".png"),
        (["density", "--densities", "1;2"], "list of numbers"),
        (["density", "--densities", "-1"], "above 0"),
        (["density", "--specimen", "bars"], "nothing to count"),
    ],
)
def test_bad_requests_get_one_line_before_any_work(gapless, tmp_path, arguments, message):
    save_instrument(TINY, "ours.toml")
    (tmp_path / "photo.png").write_bytes(b"a photograph")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = gapless("design", *arguments)
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert message in result.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
