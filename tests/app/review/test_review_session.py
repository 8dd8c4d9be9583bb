import os
from contextlib import closing

import numpy as np
import pytest

from gapless.app.pipelines.simulate import simulate
from gapless.app.review import analysis
from gapless.app.review.experiment import open_experiment
from gapless.app.review.session import ReviewSession
from gapless.app.viewing.images import View
from gapless.app.viewing.scene import ViewRequest
from gapless.drivers.simulation import truth_image
from gapless.optics import Bounds
from gapless.storage import ReconstructionWriter, open_reconstruction
from gapless.tracking import load_results
from support.experiments import SLOW, WORMS, write_results


@pytest.fixture
def session():
    with closing(ReviewSession()) as session:
        yield session


def scene_of(session, path, index, request):
    session.open(path)
    session.jobs.wait()
    if session.opened.corrections:
        session.opened.corrections.jobs.wait()
    session.opened.go_to(index)
    session.update(request)
    session.drawing.wait()
    return session.opened.scene


def test_a_raw_frame_is_solved_on_demand_and_a_cancelled_analysis_carries_on(
    session, tmp_path, monkeypatch
):
    raw = tmp_path / ("myo-2__GCaMP.ome.zarr" if os.name == "nt" else "myo-2::GCaMP.ome.zarr")
    folder = analysis.suggested_folder(raw)
    session.request = analysis.AnalysisRequest(calibrate=False)
    simulate(raw, specimen=WORMS, instrument=SLOW, frames=3)
    view = View(Bounds.around(100, 800, 1200), 0)
    scene = scene_of(session, raw, 2, ViewRequest(view, sensors=True))
    truth = truth_image(WORMS, 0.5, scene.field.grid).crop(*view.box(scene.field.grid))
    assert np.corrcoef(scene.field.cut(view).ravel(), truth.ravel())[0, 1] > 0.97
    assert scene.sensors is not None

    def cancelling(*arguments, progress, **options):
        def watch(stage, done, total):
            if (stage, done) == ("Reconstructing", 1):
                session.jobs.cancel()
            progress(stage, done, total)

        analyze(*arguments, progress=watch, **options)

    analyze = analysis.analyze
    with monkeypatch.context() as patch:
        patch.setattr(analysis, "analyze", cancelling)
        session.analyse(folder)
        session.jobs.wait()
    assert session.opened.experiment.path == raw
    assert open_reconstruction(folder / "reconstruction.ome.zarr").written().any()
    assert analysis.suggested_folder(raw) == folder
    session.analyse(folder)
    session.jobs.wait()
    assert analysis.suggested_folder(raw).name == "myo-2__GCaMP-results-002"
    assert len(session.opened.experiment.results.summary) == 3


def test_a_frame_that_is_not_reconstructed_yet_is_dark_and_says_so(session, tmp_path):
    ReconstructionWriter.create(tmp_path / "begun.ome.zarr", SLOW, [0, 1], [0.0, 0.1])
    scene = scene_of(session, tmp_path / "begun.ome.zarr", 1, ViewRequest())
    assert scene.white is None
    assert "--resume" in scene.quality.warnings[0]


def test_gaps_in_a_track_are_harmless_and_closing_brings_the_tables_up_to_date(session, tmp_path):
    folder = write_results(tmp_path / "results")
    results = load_results(folder)
    late = results.split(0, 7)
    results.delete(0, 1, 2)
    scene = scene_of(session, folder / "tracks.csv", 6, ViewRequest(chosen=0))
    assert sorted(scene.marks.particles) == [1, 2, late]
    assert scene.close_up is None
    assert session.opened.snapshot.trace(0)["value"].isna().tolist()[-3:] == [True] * 3
    assert session.opened.go_to_animal(0)
    assert session.opened.number == 6

    session.opened.corrections.edit(lambda results: results.delete(1))
    session.close()
    particles = np.genfromtxt(folder / "tracks.csv", delimiter=",", names=True)["particle"]
    assert set(particles) == {0, 2, late}
    assert open_experiment(folder).describe() == "results\nresults, 8 frames, 2.25 s"
