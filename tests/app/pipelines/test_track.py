import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gapless import GaplessError
from gapless.app.pipelines.track import track
from gapless.drivers.simulation import make_specimen, truth_image
from gapless.optics import field_grid, save_instrument
from gapless.storage import ReconstructedFrame, ReconstructionWriter
from gapless.tracking import Results, load_results
from support.experiments import write_reconstruction
from support.instruments import SMALL
from support.videos import beside_truth, crawler, worms


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory):
    """Frames 10, 12 and 14 of one worm; frame 16 was never written."""
    path, numbers = tmp_path_factory.mktemp("track") / "worm.ome.zarr", [10, 12, 14, 16]
    writer = ReconstructionWriter.create(path, SMALL, numbers, np.array(numbers) / 10)
    for index, number in enumerate(numbers[:3]):
        image = truth_image(worms(crawler((0, 0), 0)), number / 10, field_grid(SMALL))
        writer.write(index, ReconstructedFrame(image, number, number / 10))
    writer.close()
    return path


def test_simulate_reconstruct_and_track_agree_with_the_truth(gapless, tmp_path):
    instrument = SMALL.replace(frame_rate_fps=5)
    save_instrument(instrument, tmp_path / "small.toml")
    raw, video, folder = tmp_path / "raw.ome.zarr", tmp_path / "video.ome.zarr", tmp_path / "out"
    options = "--frames", 8, "--seed", 3, "--instrument", tmp_path / "small.toml"
    assert gapless("simulate", raw, *options).status == 0
    assert gapless("reconstruct", raw, video, "--background", "none").status == 0
    assert gapless("track", video, folder).status == 0

    specimen = make_specimen("worms", instrument, seed=3)
    tracks = pd.read_csv(folder / "tracks.csv")
    rows = beside_truth(tracks, specimen)
    assert len(tracks) == len(rows) == 8 * len(specimen.animals)
    assert rows["error_um"].max() < 60
    alone = rows.query("state == 'seen'")
    means = alone.groupby("particle").mean(numeric_only=True)
    np.testing.assert_allclose(means["length_um"], means["true_length_um"], rtol=0.05)
    assert means["speed_um_s"].mean() == pytest.approx(means["true_speed_um_s"].mean(), rel=0.05)


def test_rows_carry_the_sources_numbers_and_an_unfinished_video_is_warned_of(
    gapless, unfinished, tmp_path
):
    run = gapless("track", unfinished, tmp_path)
    assert "Only 3 of 4 frames" in run.err
    tracks = pd.read_csv(tmp_path / "tracks.csv")
    assert tracks[["frame", "t_s"]].to_numpy().tolist() == [[10, 1.0], [12, 1.2], [14, 1.4]]
    assert "--overwrite" in gapless("track", unfinished, tmp_path).err
    options = "--overwrite", "--preset", "larva", "--set", "memory_s=1"
    assert gapless("track", unfinished, tmp_path, *options).status == 0
    settings = load_results(tmp_path).settings
    assert (settings.length_um, settings.memory_s) == (400, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set", "lenght_um=3"], "did you mean 'length_um'"),
        (["--set", "length_um"], "NAME=VALUE"),
        (["--set", "width_um=-1"], "above 0"),
        (["--set", "width_um=2000"], "width_um must be less"),
        (["--pixel-um", "3"], "leave out --pixel-um"),
        (["--preset", "eel"], "adult, larva, mixed, pharynx"),
    ],
)
def test_bad_settings_get_one_line(gapless, unfinished, tmp_path, options, words):
    run = gapless("track", unfinished, tmp_path / "out", *options)
    assert (run.status, run.err.count("\n")) == (1, 1)
    assert words in run.err
    assert not (tmp_path / "out").exists()


def test_results_are_not_written_into_the_input(gapless, unfinished):
    assert "outside it" in gapless("track", unfinished, unfinished, "--overwrite").err


def test_cancelling_writes_nothing(unfinished, tmp_path):
    def cancel(stage, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        track(unfinished, tmp_path / "out", progress=cancel)
    assert not (tmp_path / "out").exists()


def test_results_find_their_reconstruction_after_both_have_moved(unfinished, tmp_path):
    track(shutil.copytree(unfinished, tmp_path / "a" / "v.ome.zarr"), tmp_path / "a" / "out")
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert load_results(moved / "out").reconstruction_path == moved / "v.ome.zarr"


def test_results_refuse_another_plates_images_with_or_without_a_stored_identity(
    unfinished, tmp_path
):
    results = track(unfinished, tmp_path / "out")
    elsewhere = worms(crawler((1500, 0), 0))
    other = write_reconstruction(tmp_path / "other.ome.zarr", elsewhere, [10, 12, 14, 16], 10)
    released = Results(replace(results._automatic, images_identity=None))
    for each in (results, released):
        assert each.open_images().path == unfinished
        with pytest.raises(GaplessError, match="other images"):
            each.locate(other)
    assert "Only 3 of 4" in load_results(tmp_path / "out").warnings[0]


def test_regions_from_a_file_outlast_tracking_again(gapless, unfinished, tmp_path):
    (tmp_path / "lawn.csv").write_text("region,y_um,x_um,radius_um\nlawn,0,0,900\n")
    assert gapless("track", unfinished, tmp_path, "--regions", tmp_path / "lawn.csv").status == 0
    assert track(unfinished, tmp_path, overwrite=True).region_times["share"].tolist() == [1]
