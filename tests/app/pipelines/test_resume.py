"""`analyze --resume` loses no work. The report is left out here, since it takes the most time."""

import pytest

from gapless import GaplessError, SolverSettings
from gapless.app import report
from gapless.app.pipelines import calibrate
from gapless.app.pipelines.analyze import RECONSTRUCTION, analyze
from gapless.app.pipelines.reconstruct import reconstruct
from gapless.app.pipelines.track import track
from gapless.recon.calibration import CalibrationRefusedError
from gapless.tracking import Region, load_results
from support.batch import CRAWLERS, SLOW, film, knocked, store

SMALL = {"length_um": 110, "width_um": 16}


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr(report, "write_report", lambda *_: None)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return store(tmp_path_factory.mktemp("resume") / "raw", film(CRAWLERS)[:3])


@pytest.fixture
def corrected(raw, tmp_path):
    """Made step by step, and so without a report."""
    reconstruct(raw, tmp_path / RECONSTRUCTION)
    track(tmp_path / RECONSTRUCTION, tmp_path, settings=SMALL).delete(0)
    return tmp_path


def stop_at(stage):
    def progress(now, done, total):
        if (now, done) == (stage, 1):
            raise KeyboardInterrupt

    return progress


def test_corrections_and_tracking_settings_are_kept(gapless, raw, corrected):
    run = gapless("analyze", raw, corrected, "--resume")
    assert "kept, with 1 correction" in run.err
    results = load_results(corrected)
    assert (results.settings.length_um, len(results.edits)) == (110, 1)
    assert not results.exports_are_stale


def test_corrections_are_never_traded_for_new_tracks_unless_asked(gapless, raw, corrected):
    assert "lose the 1 corr" in gapless("analyze", raw, corrected, "--resume", "--preset=larva").err
    reconstruct(raw, corrected / RECONSTRUCTION, settings=SolverSettings(tv=2), overwrite=True)
    with pytest.raises(GaplessError, match=r"other images.*lose the 1 correction"):
        analyze(raw, corrected, resume=True)
    assert len(load_results(corrected).edits) == 1
    with pytest.raises(KeyboardInterrupt):
        analyze(raw, corrected, calibrate=False, overwrite=True, progress=stop_at("Tracking"))
    assert not analyze(raw, corrected, resume=True).results.edits


def test_a_setting_given_on_resuming_changes_only_itself(gapless, raw, corrected):
    load_results(corrected).undo()
    assert gapless("analyze", raw, corrected, "--resume", "--set", "memory_s=9").status == 0
    settings = load_results(corrected).settings
    assert (settings.length_um, settings.memory_s) == (110, 9)


def test_an_interrupted_run_keeps_its_options_and_warnings_and_never_calibrates_twice(
    raw, tmp_path, monkeypatch
):
    def refuse(*_, **__):
        monkeypatch.setattr(calibrate, "calibrate", None)
        raise CalibrationRefusedError("too few copies")

    monkeypatch.setattr(calibrate, "calibrate", refuse)
    food = Region.circle("food", (0, 0), 100)
    options = {"frames": "1:", "background": "none", "tracking": SMALL, "regions": [food]}
    wrong = knocked(SLOW, 3, 1.03)
    with pytest.raises(KeyboardInterrupt):
        analyze(raw, tmp_path, instrument=wrong, **options, progress=stop_at("Reconstructing"))
    with pytest.raises(GaplessError, match="background was"):
        analyze(raw, tmp_path, background="auto", resume=True)
    done = analyze(raw, tmp_path, resume=True)
    assert (done.results.numbers.tolist(), done.results.instrument) == ([1, 2], wrong)
    assert (done.results.settings.length_um, done.results.regions) == (110, (food,))
    refusal, *others = load_results(tmp_path).warnings
    assert "too few copies" in refusal
    assert sum("unexplained" in warning for warning in others) == 1


def test_calibration_and_reconstruction_share_one_background(raw, tmp_path, monkeypatch):
    for module in ("pipelines.calibrate", "batch.job"):
        monkeypatch.setattr(f"gapless.app.{module}.find_background", None)
    with pytest.raises(KeyboardInterrupt):
        analyze(raw, tmp_path, frames=":1", progress=stop_at("Reconstructing"))


def test_a_reconstruction_is_only_tracked_and_its_results_are_not_resumed_over(raw, corrected):
    source, folder = corrected / RECONSTRUCTION, corrected / "again"
    with pytest.raises(GaplessError, match="only tracking can be chosen"):
        analyze(source, folder, frames=":2")
    assert len(analyze(source, folder, tracking=SMALL).results.summary) == 2
    with pytest.raises(GaplessError, match="holds the results of"):
        analyze(raw, folder, resume=True)
    assert not (folder / RECONSTRUCTION).exists()
