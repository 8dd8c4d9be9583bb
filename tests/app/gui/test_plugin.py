import subprocess
import sys
from types import SimpleNamespace

import napari
import numpy as np
import pytest
import zarr
from qtpy.QtCore import Qt

from gapless.app.pipelines.simulate import simulate
from gapless.app.plugin import get_reader
from gapless.storage import open_reconstruction
from support.instruments import TINY
from support.window import click_at, problem, reviewed, type_key


@pytest.fixture
def viewer():
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


def test_the_manifest_is_valid():
    command = [sys.executable, "-m", "npe2", "validate", "gapless"]
    done = subprocess.run(command, capture_output=True, text=True, encoding="utf-8")
    assert "Manifest for 'gapless' valid" in done.stdout, done.stdout + done.stderr


def test_the_reader_claims_only_our_files(results, tmp_path):
    zarr.create_group(tmp_path / "other.ome.zarr")
    (tmp_path / "weather.nc").write_bytes(b"CDF\x01")
    (tmp_path / "broken.zarr").mkdir()
    (tmp_path / "broken.zarr/zarr.json").write_text("[")
    others = ("other.ome.zarr", "weather.nc", "broken.zarr", "absent", ".", "results/tracks.csv")
    assert [get_reader(str(tmp_path / name)) for name in others] == [None] * len(others)
    assert get_reader([str(results), str(results)]) is None
    assert get_reader(str(results))


def test_a_plain_napari_opens_our_files_and_the_sample(viewer, results, tmp_path):
    field, tracks = viewer.open(results, plugin="gapless")
    stored = open_reconstruction(results / "reconstruction.ome.zarr").read(5, level=3).image.dense()
    assert np.array_equal(np.asarray(field.data[3][5])[: len(stored), : stored.shape[1]], stored)
    assert np.asarray(field.data[-1][5]).mean() == pytest.approx(stored.mean(), rel=0.1)
    assert sorted(set(tracks.data[:, 1])) == list(range(8))
    speeds = tracks.features.groupby("track_id")["speed_um_s"].median()
    assert sorted(speeds) == pytest.approx([50, 100, 200], rel=0.15)
    tracks.color_by = "motion"

    simulate(tmp_path / "raw.ome.zarr", frames=2, instrument=TINY)
    (raw,) = viewer.open(tmp_path / "raw.ome.zarr", plugin="gapless")
    assert np.asarray(raw.data[0][1]).max() > 5
    _, sample = viewer.open_sample("gapless", "worms")
    assert np.asarray(sample.data[2][0]).max() > 5


def test_the_panel_works_beside_the_users_time_series_and_drawing(viewer, results):
    viewer.add_image(np.ones((2, 3, 64, 64)))
    points = viewer.add_points(ndim=4)
    mine = list(viewer.layers)
    dock, panel = viewer.window.add_plugin_dock_widget("gapless")
    panel.open(results)
    window = SimpleNamespace(panel=panel, closed=False, viewer=viewer, qt=dock.window())
    opened = reviewed(window)
    assert not problem(window)
    assert viewer.layers.selection.active is points
    click_at(window, *opened.scene.marks.points_um[0])
    assert opened.chosen == opened.scene.marks.particles[0]
    points.mode = "add"
    click_at(window, *opened.scene.marks.points_um[1])
    reviewed(window)
    type_key(window, Qt.Key.Key_Delete)  # these were meant for the user's layer
    assert opened.chosen == opened.scene.marks.particles[0]
    assert not reviewed(window).snapshot.edits
    viewer.window.remove_dock_widget(dock)
    assert list(viewer.layers) == mine
