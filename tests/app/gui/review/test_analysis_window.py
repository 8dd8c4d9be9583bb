import dataclasses

import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtCore import Qt

from gapless.app.pipelines.simulate import simulate
from gapless.app.pipelines.track import track
from gapless.drivers.simulation import make_specimen, truth_image
from gapless.optics import Grid, Instrument
from gapless.tracking import Results, load_results
from gapless.tracking.features.heads import UncertainHead
from gapless.tracking.results.folder import read_automatic
from support.batch import film, store
from support.experiments import WORMS
from support.window import dialog, drawn_at, press, problem, reviewed, type_key, wait


def test_the_button_and_the_command_give_the_same_tracks_on_a_built_microscope(
    window, gapless, shown_files, tmp_path
):
    raw, review = tmp_path / "plate.ome.zarr", window.panel.review
    design = Instrument().with_array(2, 2).replace(frame_rate_fps=2)
    worms = simulate(raw, instrument=design, frames=6, built=True, flashes_s=[1.2])
    window.panel.open(raw)
    opened = reviewed(window)
    type_key(window, Qt.Key.Key_E)
    assert reviewed(window).number == 3  # the first frame of the flash
    assert opened.experiment.spans[0].text in review.playback.moment.text()

    form = review.analysis
    form.backend.value, form.preset.value = "cpu", "mixed"
    press(window, form.settings)
    asked = dialog(window, "Tracking settings")
    asked.controls["width_um"].value = 5000
    press(window, asked.ok)
    assert "less than" in asked.problem.text()
    asked.controls["width_um"].value = 55
    press(window, asked.ok)
    press(window, form.analyse)
    wait(window, lambda: shown_files or "failed" in problem(window))
    (report,) = shown_files
    assert "measured on this recording" in report.read_text("utf-8")
    assert reviewed(window).experiment.path == report.parent

    options = ("--backend", "cpu", "--preset", "mixed", "--set", "width_um=55")
    assert gapless("analyze", raw, tmp_path / "command", *options).status == 0
    ours, theirs = load_results(report.parent), load_results(tmp_path / "command")
    assert ours.settings == theirs.settings
    assert len(ours.summary) == len(worms.midlines(0, 3))
    pd.testing.assert_frame_equal(ours.tracks, theirs.tracks)


def test_optics_that_do_not_explain_the_light_stop_the_button_unless_it_goes_on_regardless(
    window, shown_files, tmp_path
):
    design = Instrument().with_array(1, 1).with_binning(8)
    spots_um = np.random.default_rng(0).uniform(-3000, 3000, (15, 2)).tolist()
    other = design.replace(doe=design.doe.replace(spots_um=spots_um))
    window.panel.open(
        store(tmp_path / "raw", film(make_specimen("beads", other), 1, other), design)
    )
    reviewed(window)
    form = window.panel.review.analysis
    press(window, form.analyse)
    wait(window, lambda: "do not explain the light" in problem(window))
    assert not shown_files
    form.regardless.value = True
    press(window, form.analyse)
    wait(window, lambda: shown_files)
    assert "do not explain the light" in shown_files[0].read_text("utf-8")


def test_the_results_of_an_ordinary_video_open_on_it_and_a_head_is_checked(window, tmp_path):
    grid = Grid((360, 360), (-1800.0, -1800.0), 10.0)
    worms = np.array([truth_image(WORMS, t_s, grid).dense() for t_s in np.arange(5) / 4])
    noise = np.random.default_rng(0).normal(0, 1, worms.shape)
    tifffile.imwrite(tmp_path / "plate.tif", (200 - 150 * worms / worms.max() + noise).astype("u1"))
    folder = tmp_path / "results"
    track(tmp_path / "plate.tif", tmp_path / "sure", pixel_um=10, fps=4)
    automatic = read_automatic(tmp_path / "sure")
    unsure = UncertainHead(0, 0, 2, 0.0, *automatic.tracks[0]["centre_um"][0].tolist(), 0.5)
    Results(dataclasses.replace(automatic, uncertain_heads=(unsure,))).save(folder)
    window.panel.open(folder)
    opened, box = reviewed(window), window.panel.review.corrections
    assert "Sensor outlines" not in window.viewer.layers
    press(window, box.next_check)
    check = reviewed(window).check
    assert check.reason.startswith("Uncertain head")
    window.viewer.layers["Trails"].visible = False
    middles_um = opened.snapshot.results.midlines[:, 12]
    middle_um = middles_um[opened.snapshot.tracks["particle"] == opened.chosen][0]
    assert drawn_at(window, *middle_um, 10) < drawn_at(window, *middle_um + 300, 10) - 20

    before = opened.snapshot.results.midlines[opened.snapshot.tracks["particle"] == 0]
    press(window, box.flip)
    after = reviewed(window).snapshot.results.midlines[opened.snapshot.tracks["particle"] == 0]
    assert after[:, 0] == pytest.approx(np.vstack([before[:3, -1], before[3:, 0]]), abs=30)
    assert box.checks.rowCount() == 0
