import numpy as np
import pytest
from scipy.spatial import KDTree

from gapless.drivers.simulation import Sprite, StillSpecimen, Worm
from gapless.tracking import track_reconstruction
from support.videos import Video, beside_truth, crawler, worms


def curled(total_turn):
    """A worm 1000 µm long, bent evenly through an angle."""
    along = np.linspace(0, 1, 200)
    heading = total_turn * (along - 0.5)
    line_um = np.cumsum([np.sin(heading), np.cos(heading)], axis=1).T * 5
    pixels_um = np.moveaxis(np.mgrid[-600:600:8, -600:600:8], 0, -1)
    distances, nearest = KDTree(line_um - line_um.mean(axis=0)).query(pixels_um)
    radii = 30 * np.sin(np.pi * (0.02 + 0.96 * along[nearest])) ** 0.4
    pixels = 10 * np.clip((radii - distances) / 8 + 0.5, 0, 1)
    return StillSpecimen([Sprite.centred(pixels.astype(np.float32), (0, 0), 8)])


@pytest.mark.parametrize("fps", [3, 30])
def test_length_speed_and_head_agree_with_the_truth(fps):
    specimen = worms(
        crawler((-1200, 0), 20, length_um=800, speed_um_s=100),
        crawler((0, 0), 170, length_um=1000, speed_um_s=170),
        crawler((1200, 0), 95, length_um=1200, speed_um_s=240),
    )
    results = track_reconstruction(Video(specimen, np.arange(2 * fps) / fps))
    rows = beside_truth(results.tracks, specimen)
    means = rows.groupby("particle").mean(numeric_only=True)
    np.testing.assert_allclose(rows["length_um"], rows["true_length_um"], rtol=0.05)
    np.testing.assert_allclose(means["speed_um_s"], means["true_speed_um_s"], rtol=0.05)
    np.testing.assert_allclose(means["signed_speed_um_s"], means["true_forward_um_s"], rtol=0.05)
    misses = np.hypot(rows.head_y_um - rows.true_head_y_um, rows.head_x_um - rows.true_head_x_um)
    assert misses.max() < 50
    np.testing.assert_allclose(results.midlines[:, 0], results.tracks[["head_y_um", "head_x_um"]])
    assert results.summary[["reversals", "turns"]].to_numpy().sum() == 0
    assert results.population["mean_length_um"] == pytest.approx(1000, rel=0.05)


def test_a_reversal_keeps_the_head_and_makes_the_speed_negative():
    specimen = worms(crawler((0, 0), 0, reversals_s=[(2, 4)], pauses_s=[(5, 6)]))
    results = track_reconstruction(Video(specimen, np.arange(40) / 5))
    rows = beside_truth(results.tracks, specimen)
    assert (rows["head_x_um"] > rows["x_um"]).all()
    assert (rows.query("2.3 < t_s < 3.7")["signed_speed_um_s"] < -120).all()
    assert rows.query("reversing")["t_s"].agg(["min", "max"]).tolist() == pytest.approx(
        [2, 4], abs=0.3
    )
    assert results.summary["reversals"].tolist() == [1]
    assert rows.query("1 < t_s < 4.5")["speed_um_s"].min() > 110  # there and back do not cancel


def test_a_turn_is_counted_once():
    turner = Worm(path_um=[(0, -1000), (0, 0), (700, -700)], speed_um_s=250)
    results = track_reconstruction(Video(worms(turner), np.arange(40) / 5))
    assert results.summary["turns"].tolist() == [1]
    assert results.tracks.query("turning")["t_s"].mean() == pytest.approx(4, abs=1)


def test_a_closed_coil_is_flagged_and_given_no_midline():
    turns = np.concatenate([np.linspace(2, 7.4, 19), np.linspace(7.1, 2, 18)])
    video = Video(
        worms(), np.arange(37) / 10, specimen_at=lambda t_s: curled(turns[round(10 * t_s)])
    )
    results = track_reconstruction(video)
    tracks, closed, open_ = results.tracks, turns > 6.4, turns < 5.5
    assert tracks["particle"].tolist() == [0] * 37
    assert tracks["coiled"][closed].all()
    assert np.isnan(results.midlines[closed]).all()
    assert tracks.loc[closed, ["length_um", "head_y_um"]].isna().all(axis=None)
    np.testing.assert_allclose(tracks["length_um"][open_], 1000, rtol=0.05)
    np.testing.assert_allclose(tracks["curvature_per_mm"][open_], turns[open_], rtol=0.12)
    assert abs(tracks["head_x_um"].iloc[0] - tracks["head_x_um"].iloc[-1]) < 50
