import numpy as np
import pandas as pd
import pytest

from gapless import GaplessError
from gapless.optics import field_grid, load_instrument
from gapless.tracking import Region, load_regions, load_results, plots, save_regions
from gapless.tracking.features.regions import check_regions
from support.videos import crawler, true_results, worms

BAND = Region.rectangle("band", (-500, 200, 500, 600))


def test_time_and_entries_are_counted_but_dithering_on_the_edge_is_one_entry(tmp_path):
    specimen = worms(
        crawler((0, 0), 0, speed_um_s=100, reversals_s=[(8, 11)]),
        crawler((0, 0), 0, speed_um_s=100, reversals_s=[(2.2, 2.6), (3, 3.4)], pauses_s=[(4, 11)]),
        crawler((2000, 0), 0),
    )
    results = true_results(specimen, np.arange(111) / 10)
    results.save(tmp_path)
    results.set_regions([BAND])
    assert results.exports_are_stale
    times = load_results(tmp_path).region_times
    assert times["entries"].tolist() == [2, 1, 0]
    assert times["time_s"][[0, 2]].tolist() == pytest.approx([5, 0], abs=0.3)
    assert times["first_entry_s"][0] == pytest.approx(2, abs=0.3)
    results.save()
    assert not load_results(tmp_path).exports_are_stale
    assert pd.read_csv(tmp_path / "region_times.csv")["entries"].tolist() == [2, 1, 0]
    assert "3 entries" in plots.plot_regions(results).axes[0].get_yticklabels()[0].get_text()


def test_arriving_between_bursts_is_no_entry():
    results = true_results(worms(crawler((0, 0), 0, speed_um_s=100)), np.r_[0:1:0.1, 4:5:0.1])
    results.set_regions([BAND])
    assert results.region_times.loc[0, ["entries", "share"]].tolist() == pytest.approx([0, 0.5])


@pytest.mark.parametrize("name", ["regions.json", "regions.csv"])
def test_regions_are_written_and_read(tmp_path, name):
    regions = BAND, Region.circle("Rasen, süd", (10, 20), 300)
    save_regions(regions, tmp_path / name)
    assert load_regions(tmp_path / name) == regions


@pytest.mark.parametrize(
    ("corners", "words"),
    [
        ([(0, 0), (0, 900), (900, 0), (900, 900)], "crosses itself"),
        ([(9e4, 0), (9e4, 900), (8e4, 0)], "off the field"),
    ],
)
def test_a_region_that_cannot_be_meant_is_refused(corners, words):
    field = field_grid(load_instrument())
    check_regions([BAND, Region.circle("all", (0, 0), 1e5)], field)
    with pytest.raises(GaplessError, match=words):
        check_regions([Region(name="food", points_um=corners)], field)


def test_a_european_spreadsheet_gives_a_circle(tmp_path):
    text = "Region;y_um;x_um;radius_um\r\nsüd;0;1000,5;200\r\n;;;\r\n"
    (tmp_path / "r.csv").write_bytes(text.encode("cp1252"))
    assert load_regions(tmp_path / "r.csv") == (Region.circle("süd", (0, 1000.5), 200),)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no rows"),
        ("region,y,x\na,1,2", "y_um"),
        ("region,y_um,x_um\na,0,0\na,1,1\na,2,2", "no area"),
        ("region,y_um,x_um\na,0,0\na,1,nan\na,2,5", "line 3, has no x_um"),
        ("region,y_um,x_um,radius\na,0,0,5", "radius_um"),
        ("region,y_um,x_um,radius_um\na,0,0,0", "radius of 'a' is 0"),
        ("region,y_um,x_um\nlawn,0,0\nLawn,5,0", "'lawn' has 2 corners"),
        ("region,y_um,x_um,radius_um\na,0,0,5\na,9,9,5", "two regions"),
    ],
)
def test_a_bad_file_gets_one_line(tmp_path, text, words):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(GaplessError, match=words):
        load_regions(tmp_path / "r.csv")
