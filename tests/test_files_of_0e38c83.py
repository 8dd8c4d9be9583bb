"""What the second release (also 0.1.0, commit 0e38c83) wrote opens whole, and can be carried on.

The archive is never rewritten. Its values below were printed by that release. The folders that its
files name do not exist, as after a move, and the pictures of its report were shrunk to a pixel.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gapless as api
from gapless.app.desktop.preferences import FOLDER_VARIABLE, load_preferences
from gapless.app.pipelines.report_file import check_report
from gapless.optics.design.mask_file import load_mask
from gapless.recon.background import load_background
from gapless.storage import Event, LostFrames
from support.pages import Page

ARCHIVE = Path(__file__).parent / "storage" / "examples" / "release-0e38c83.zip"
NOTES = {"strain": "N2", "condition": "off food", "text": "línea 7"}
FLASH = Event(2.0, 4, "stimulus", "LED", 1.0), Event(2.5, 5, "stimulus", "LED", 0.0, ends=True)


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    return tmp_path


def sums(recording):
    return [int(frame.pixels.sum()) for frame in recording]


def test_a_lossless_recording_and_its_background_read_back(old):
    with api.open_recording(old / "raw.ome.zarr") as raw:
        assert (len(raw), raw.complete, sums(raw)[::3]) == (
            10,
            True,
            [305771, 282936, 277880, 271507],
        )
        assert (raw.record.notes, raw.record.events) == (NOTES, FLASH)
        assert raw.record.started.isoformat() == "2026-12-31T07:42:03.548582+00:00"
        counts = load_background(old / "background.npz", raw.instrument)
    assert counts.mean() == pytest.approx(4.4924464)


def test_a_sparse_recording_keeps_its_static_image_and_what_was_lost(old):
    with api.open_recording(old / "sparse.ome.zarr") as sparse:
        assert (sparse.numbers.tolist(), sums(sparse)) == ([0, 2, 3], [306036, 234774, 283077])
        assert sparse.lost == (LostFrames(1, 1, "the cable was pulled"),)
        assert sparse.missing(1).tolist() == [[False, True], [False, False]]
        assert sparse.record.events == (Event(0.2, 1, "mark", "lid closed"),)


def test_an_acquisition_keeps_its_devices_properties_and_its_report_is_known_as_ours(old):
    with api.open_recording(old / "acquired.ome.zarr") as acquired:
        assert sums(acquired) == [88111, 88201, 88113, 88185]
        record = acquired.record
    assert record.properties["Array"]["Exposure"] == "5.0"
    assert [(event.name, event.frame) for event in record.events] == [("blue", 2), ("blue", 3)]
    check_report(old / "acquired.json", overwrite=True)


def test_the_optics_as_built_open(old):
    measured = api.load_instrument(old / "calibration.toml")
    assert measured.doe.affine[0] == pytest.approx((0.99992395, -0.00035263), abs=1e-8)
    assert measured.placements[1].shift_um == pytest.approx((-30.384522, -5.570628))
    assert measured.vignetting.radial == pytest.approx((-7.842866,))
    assert measured.spectrum.width_nm == pytest.approx(2.199154)
    described = api.load_instrument(old / "instrument.toml")
    assert described.placements[1].gain == pytest.approx(1.044089)
    assert described.spectrum.shape[:2] == (0.822, 0.925)
    assert described.spectrum.defocus_um_nm == pytest.approx(9.680585)
    levels, _, settings = load_mask(old / "mask.png")
    assert (levels[40, 30], settings.pixel_um) == (6, 12)


def test_a_calibrations_notes_reach_the_report(old):
    with api.open_recording(old / "raw.ome.zarr") as raw:
        dark = np.full(raw.instrument.frame_shape, 4, np.uint8)
    analysis = api.analyze(
        dark, old / "new", instrument=raw.instrument, calibration=old / "calibration.toml"
    )
    text = Page(analysis.report).text
    assert all(words in text for words in ("0.145", "58.7%", "The band is too narrow"))


def test_results_open_with_their_corrections_and_regions_and_survive_a_resume(gapless, old):
    def check():
        results = api.load_results(old / "finished")
        actions = [edit.action for edit in results.edits]
        assert actions == ["split", "join", "flip", "move", "delete"]
        assert (results.settings.length_um, results.record.events) == (110, FLASH)
        assert results.tracks.groupby("particle").size().tolist() == [8, 7]
        assert results.tracks[["y_um", "x_um"]].sum().tolist() == pytest.approx(
            [52.529287, -116.686994], 1e-5
        )
        assert np.nansum(results.midlines[:, 0], 0) == pytest.approx([41.31983, 472.1707], 1e-5)
        times = results.region_times
        assert (times["region"][0], times["time_s"].tolist()) == ("food", [3.25, 0])
        assert results.left_out[["reason", "bodies"]].values.tolist() == [["too short", 2]]
        assert len(results.caveats) == 4
        images = results.open_images()
        assert images.read(7).image.tiles.sum() == pytest.approx(18561.01, 1e-5)
        assert images.quality(3).unexplained_light == pytest.approx(0.02277459)

    check()
    assert gapless("analyze", old / "raw.ome.zarr", old / "finished", "--resume").status == 0
    check()
    assert "5 corrections" in Page(old / "finished" / "report.html").text


def test_pumps_open_with_their_corrections_and_warnings(old):
    results = api.load_results(old / "pumping")
    assert results.pumps["t_s"].tolist() == pytest.approx([0.707392, 0.9], 1e-5)
    assert results.traces["dff"].max() == pytest.approx(1.00011, 1e-5)
    assert results.warnings == ("Pumps will be missed at 20 fps; use at least 24.",)


def test_an_interrupted_analysis_is_finished_as_it_was_planned(old):
    begun = api.open_reconstruction(old / "begun" / "reconstruction.ome.zarr")
    assert begun.written().tolist() == [True, True, False, False]
    first = begun.read(0).image.tiles
    done = api.analyze(old / "raw.ome.zarr", old / "begun", resume=True)
    assert done.reconstruction.identity == begun.identity
    np.testing.assert_array_equal(done.reconstruction.read(0).image.tiles, first)
    assert done.results.numbers.tolist() == [0, 2, 4, 6]
    assert done.results.summary["speed_um_s"].tolist() == pytest.approx([45.01, 45.13], 0.03)
    assert [region.name for region in done.results.regions] == ["food"]


def test_the_windows_settings_come_back(old, monkeypatch):
    monkeypatch.setenv(FOLDER_VARIABLE, str(old))
    stored = json.loads((old / "window.json").read_bytes())
    del stored["format_version"], stored["gapless_version"]
    preferences = load_preferences()
    assert (preferences.name, preferences.live["stimuli"][0]["start_s"]) == ("mutants", 2)
    assert preferences.model_dump(include=set(stored)) == stored
