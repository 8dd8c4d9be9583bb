"""The whole path on the real 8 × 6 array."""

import pandas as pd
from scipy.spatial import KDTree

from gapless import open_reconstruction
from gapless.drivers.simulation import make_specimen
from gapless.optics import Instrument
from support.scoring import scores


def test_simulate_reconstruct_and_track_follow_the_true_worms(gapless, tmp_path):
    raw, field, results = (
        tmp_path / name for name in ("raw.ome.zarr", "field.ome.zarr", "results")
    )
    for command in (
        ("simulate", raw, "--frames", 6, "--seed", 7),
        ("reconstruct", raw, field),
        ("track", field, results),
    ):
        result = gapless(*command)
        assert result.status == 0, result.err

    specimen = make_specimen("worms", Instrument(), seed=7)
    last = open_reconstruction(field).read(5)
    assert last.image.grid.shape[0] * last.image.grid.shape[1] > 210e6
    error, ghosts = scores(last, specimen)
    assert error <= 0.07
    assert ghosts <= 0.003

    tracks = pd.read_csv(results / "tracks.csv")
    assert sorted(set(tracks["frame"])) == list(range(6))
    for t_s, rows in tracks.groupby("t_s"):
        truth = KDTree(specimen.truth(t_s)[["y_um", "x_um"]])
        distance_um, animal = truth.query(rows[["y_um", "x_um"]])
        tracks.loc[rows.index, "animal"] = animal
        assert len(set(animal[distance_um < 50])) >= 55
        assert len(rows) <= 61
    assert (tracks.groupby("particle")["animal"].nunique() == 1).mean() > 0.95
