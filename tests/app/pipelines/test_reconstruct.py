import shutil
import subprocess
import sys
from pathlib import Path

import dask.array
import numpy as np
import pytest

from gapless import GaplessError
from gapless.app.batch.runs import WarningsOnce
from gapless.app.pipelines.lazy import reconstruct_lazily
from gapless.app.pipelines.reconstruct import reconstruct
from gapless.recon import SolverSettings
from gapless.recon.background import estimate_background, save_background
from gapless.storage import Frame, LostFrames, RecordingWriter, describe, open_reconstruction
from gapless.warning import WarningText
from support.batch import CRAWLERS, ON_CHIP, SLOW, film, store, video
from support.scoring import scores


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return store(tmp_path_factory.mktemp("batch") / "raw.ome.zarr", film(ON_CHIP))


def assert_only_the_animals(reconstruction):
    assert reconstruction.complete
    for index in range(len(reconstruction)):
        nrmse, ghost_light = scores(reconstruction.read(index), CRAWLERS)
        assert nrmse < 0.2
        assert ghost_light < 0.05


def stop_after(count):
    def progress(stage, done, total):
        if stage == "Reconstructing" and done == count:
            raise KeyboardInterrupt

    return progress


def test_the_pillars_vanish_from_a_slice_that_keeps_its_numbers_and_times(gapless, raw, tmp_path):
    assert gapless("reconstruct", raw, tmp_path / "out", "--frames", "1::11").status == 0
    result = open_reconstruction(tmp_path / "out")
    assert (result.numbers.tolist(), result.times_s.tolist()) == ([1, 12, 23], [0.5, 6, 11.5])
    assert_only_the_animals(result)
    assert not list(result.path.glob("*.npz"))


def test_the_options_reach_the_solver_and_the_rest_stay_at_their_defaults(gapless, raw, tmp_path):
    options = "--frames", "-1:", "--background", "none", "--tv", "2", "--allow-negative"
    assert gapless("reconstruct", raw, tmp_path / "out", *options).status == 0
    result = open_reconstruction(tmp_path / "out")
    assert SolverSettings(**result.settings["solver"]) == SolverSettings(tv=2, non_negative=False)
    assert scores(result.read(0), CRAWLERS)[1] > 0.2  # the pillars stay


def test_lost_frames_stay_gaps_in_time(tmp_path):
    with RecordingWriter(tmp_path / "raw", SLOW) as writer:
        writer.append(Frame(film(CRAWLERS)[0], 0, 0.0))
        writer.mark_lost(LostFrames(1, 2, "the disk was slow"))
        writer.append(Frame(film(CRAWLERS)[3], 3, 1.5))
    result = reconstruct(tmp_path / "raw", tmp_path / "out")
    assert (result.numbers.tolist(), result.times_s.tolist()) == ([0, 3], [0, 1.5])
    assert describe(tmp_path / "out")["lost_frames"] == 2


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"PK")])
def test_an_interrupted_run_resumes_from_a_moved_input_and_solves_only_the_rest(
    raw, tmp_path, damage
):
    out, steps = tmp_path / "out", []
    with pytest.raises(KeyboardInterrupt):
        reconstruct(raw, out, frames="::5", progress=stop_after(2))
    assert open_reconstruction(out).written().tolist() == [True, True, False, False, False]
    damage(out / ".background.npz")
    moved = shutil.copytree(raw, tmp_path / "moved")
    result = reconstruct(moved, out, frames="::5", resume=True, progress=lambda *s: steps.append(s))
    assert [done for stage, done, _ in steps if stage == "Reconstructing"] == [2, 3, 4, 5]
    assert_only_the_animals(result)


def test_several_devices_share_the_frames_and_stop_together(raw, tmp_path, monkeypatch):
    module = sys.modules[reconstruct.__module__]
    monkeypatch.setattr(module, "worker_backends", lambda name: ["cpu", "cpu"])
    with pytest.raises(KeyboardInterrupt):
        reconstruct(raw, tmp_path / "out", frames="::6", progress=stop_after(1))
    assert open_reconstruction(tmp_path / "out").written().any()
    assert_only_the_animals(reconstruct(raw, tmp_path / "out", frames="::6", resume=True))


def test_a_killed_run_resumes(gapless, raw, tmp_path):
    script = (
        "import sys, time; from gapless.app.pipelines.reconstruct import reconstruct\n"
        "def progress(stage, done, total):\n"
        "    if (stage, done) == ('Reconstructing', 3): print(flush=True); time.sleep(600)\n"
        "reconstruct(*sys.argv[1:], frames='::4', progress=progress)"
    )
    command = [sys.executable, "-c", script, raw, tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.kill()
    assert not open_reconstruction(tmp_path / "out").complete
    run = gapless("reconstruct", raw, tmp_path / "out", "--frames", "::4", "--resume")
    assert "Resuming" in run.err
    assert_only_the_animals(open_reconstruction(tmp_path / "out"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"source": video(CRAWLERS)}, "another recording"),
        ({"frames": "0:3"}, "frames was"),
        ({"background": 5}, "background was"),
        ({"settings": SolverSettings(l1=2)}, "solver.l1 was 1.0 and is now 2.0"),
        ({"calibration": SLOW.replace(doe=SLOW.doe.replace(affine=np.eye(2).tolist()))}, "affine"),
    ],
)
def test_resume_refuses_another_input_or_other_settings(raw, tmp_path, change, words):
    job = {"source": raw, "out": tmp_path / "out", "frames": "0:2", "background": "none"}
    with pytest.raises(KeyboardInterrupt):
        reconstruct(**job, progress=stop_after(0))
    with pytest.raises(GaplessError, match=words):
        reconstruct(**job | change, resume=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--frames", "5"], "A:B"),
        (["--frames", "a:b"], "A:B"),
        (["--frames", "90:99"], "0:24"),
        (["--frames", "::0"], "at least 1"),
        (["--background", "median"], "percentile"),
        (["--solver", "quick"], "sparse"),
        (["--l1", "-1"], "at least 0"),
        (["--backend", "gpu"], "cuda"),
        (["--calibration", "absent.toml"], "absent.toml"),
        (["--scheduler", ""], "address is empty"),
        (["--scheduler", "pigeon://127.0.0.1"], "no Dask scheduler"),
        (["--resume", "--overwrite"], "choose one"),
    ],
)
def test_bad_options_get_one_line_and_leave_nothing(gapless, raw, tmp_path, options, words):
    run = gapless("reconstruct", raw, tmp_path / "out", *options)
    assert (run.status, len(run.err.splitlines())) == (1, 1)
    assert words in run.err
    assert not list(tmp_path.iterdir())


def test_only_a_reconstruction_is_overwritten_and_only_if_asked(raw, tmp_path):
    job = {"frames": ":1", "background": "none"}
    reconstruct(raw, tmp_path / "out", **job)
    with pytest.raises(GaplessError, match="--overwrite"):
        reconstruct(raw, tmp_path / "out", **job)
    again = reconstruct(raw, tmp_path / "out", **job | {"frames": "2:3"}, overwrite=True)
    assert again.numbers.tolist() == [2]
    for out in (raw, raw.parent, raw / "inside"):
        with pytest.raises(GaplessError, match="the input"):
            reconstruct(raw, out, **job, overwrite=True)


def test_each_kind_of_warning_is_shown_once(caplog):
    warnings = WarningsOnce()
    warnings.show(4, [WarningText("misfit", "12% is unexplained.")])
    warnings.show(
        5, [WarningText("misfit", "Some is lost."), WarningText("dense", "It is too dense.")]
    )
    assert caplog.messages == ["frame 4: 12% is unexplained.", "frame 5: It is too dense."]


def test_a_dask_array_reconstructs_alike_stored_or_lazily(tmp_path):
    array, counts = dask.array.from_array(film(ON_CHIP)), estimate_background(video(ON_CHIP))
    stored = reconstruct(array, tmp_path / "out", instrument=SLOW, frames="7:8", background=counts)
    assert_only_the_animals(stored)
    save_background(counts, tmp_path / "chip.npz", SLOW)
    field = reconstruct_lazily(array, instrument=SLOW, background=tmp_path / "chip.npz")
    assert field.shape == (24, *stored.grids[0].shape)
    expected = stored.read(0).image.dense()[100:, 50:-50]
    assert np.allclose(dask.array.from_array(field)[7, 100:, 50:-50], expected, atol=0.1)


@pytest.mark.parametrize(
    "array",
    [
        np.zeros((98, 128), np.uint8),
        np.zeros(SLOW.frame_shape),
        [1],
        np.zeros((1, 1, 9, 9), np.uint8),
    ],
)
def test_an_array_that_holds_no_frames_of_the_instrument_is_refused(tmp_path, array):
    with pytest.raises(GaplessError):
        reconstruct(array, tmp_path / "out", instrument=SLOW)
