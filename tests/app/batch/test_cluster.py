import socket

import psutil
import pytest
from distributed import LocalCluster

from gapless import GaplessError
from gapless.app.batch import cluster as batch
from gapless.app.pipelines.reconstruct import reconstruct
from support.batch import CRAWLERS, ON_CHIP, SLOW, film, store
from support.scoring import scores

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return store(tmp_path_factory.mktemp("cluster") / "raw.ome.zarr", film(ON_CHIP))


def test_two_worker_processes_finish_the_video_though_one_is_killed(raw, tmp_path):
    with LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit=None, local_directory=tmp_path, **LOOPBACK
    ) as cluster:
        victim, killed = cluster.workers[0], []

        def kill_one(stage, done, total):
            if (stage, done) == ("Reconstructing", 1):
                psutil.Process(victim.pid).kill()
                killed.append(done)

        address = cluster.scheduler_address
        result = reconstruct(raw, tmp_path / "out", scheduler=address, progress=kill_one)
    assert killed
    assert result.complete
    assert max(scores(result.read(index), CRAWLERS)[0] for index in range(len(result))) < 0.2


def test_a_lost_scheduler_is_one_line_and_the_job_resumes_without_it(raw, tmp_path):
    job = {"frames": ":2", "background": "none"}
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:

        def lose_it(stage, done, total):
            cluster.close()

        with pytest.raises(GaplessError, match="scheduler was lost"):
            reconstruct(
                raw, tmp_path / "out", scheduler=cluster.scheduler_address, progress=lose_it, **job
            )
    assert reconstruct(raw, tmp_path / "out", resume=True, **job).complete


def test_a_scheduler_with_another_version_is_refused(raw, tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_version", lambda: "0.0")
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        pytest.raises(GaplessError, match=r"scheduler has gapless 0\.0"),
    ):
        reconstruct(raw, tmp_path / "out", scheduler=cluster.scheduler_address)


def test_an_address_where_no_scheduler_answers_is_refused(gapless, raw, tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        run = gapless("reconstruct", raw, tmp_path / "out", "--scheduler", address)
    assert (run.status, len(run.err.splitlines())) == (1, 1)
    assert "no Dask scheduler" in run.err
    assert not (tmp_path / "out").exists()


def test_workers_cannot_be_given_an_array(tmp_path):
    with pytest.raises(GaplessError, match="give a file"):
        reconstruct(film(ON_CHIP), tmp_path / "out", instrument=SLOW, scheduler="unused")


@pytest.mark.parametrize(("frames", "workers"), [(1, 4), (150, 2), (100_000, 0)])
def test_runs_are_consecutive_short_and_cover_every_frame(frames, workers):
    runs = batch.split_runs(range(frames), workers)
    assert [index for run in runs for index in run] == list(range(frames))
    assert max(map(len, runs)) <= min(32, max(frames / 8, 1))


def test_a_worker_opens_the_files_once_however_many_runs_it_takes(raw, tmp_path, monkeypatch):
    """Opening takes a step for every frame, so opening for each run costs the length's square."""
    opened, real = [], batch.open_recording
    monkeypatch.setattr(batch, "open_recording", lambda *a: opened.append(a) or real(*a))
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", local_directory=tmp_path, **LOOPBACK
    ) as cluster:
        job = {"frames": ":4", "background": "none", "scheduler": cluster.scheduler_address}
        assert reconstruct(raw, tmp_path / "out", **job).complete
    assert (len(batch.split_runs(range(4), 1)), len(opened), batch._open_jobs) == (4, 1, {})
