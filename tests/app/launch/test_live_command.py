import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from gapless.app.desktop.screen import why_no_window
from gapless.optics import save_instrument
from gapless.recon import Reconstructor
from support.experiments import SLOW

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a screen")


@pytest.fixture
def slow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_instrument(SLOW, tmp_path / "slow.toml")
    return "--instrument", "slow.toml"


def test_a_headless_run_reports_its_figures_and_never_imports_qt(slow, tmp_path):
    arguments = ["--headless", *slow, "--seconds", "1.5", "--report", "r.json"]
    script = (
        "import sys; from gapless.app.cli import run\n"
        f"assert run({arguments}) == 0\n"
        "assert not {'PySide6', 'qtpy', 'napari', 'vispy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["seconds"] >= 1.5
    delivered = report["frames_acquired"] - report["frames_lost"]
    assert report["acquired_fps"] == pytest.approx(delivered / report["seconds"], rel=0.02)
    assert 0 < report["preview_fps"] <= report["acquired_fps"] + 2 / report["seconds"]
    assert report["latency_ms"] > 0
    assert 3 <= report["tracks"] <= 6
    assert report["instrument"]["array"]["rows"] == 2


@on_linux
def test_with_no_screen_it_runs_headless_and_says_where_the_results_are(
    gapless, slow, tmp_path, monkeypatch
):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "gapless-live-001").mkdir()
    done, folder = gapless(*slow, "--seconds", 0.5), tmp_path / "gapless-live-002"
    assert done.status == 0
    assert "no screen" in done.err
    assert str(folder) in done.err
    assert json.loads((folder / "report.json").read_text())["tracks"] >= 3
    assert pd.read_csv(folder / "tracks.csv")["particle"].nunique() >= 3
    with Image.open(folder / "picture.png") as picture:
        assert (np.asarray(picture).min(axis=2) > 100).sum() > 1000
    assert "no screen" in gapless("review", gapless_recording(gapless, slow)).err


def gapless_recording(gapless, slow):
    assert gapless("simulate", "raw.ome.zarr", *slow, "--frames", 1).status == 0
    return "raw.ome.zarr"


@on_linux
def test_a_qt_that_cannot_start_is_found_out_without_a_crash(monkeypatch):
    monkeypatch.setenv("DISPLAY", os.environ.get("DISPLAY", "unused"))
    monkeypatch.setenv("QT_QPA_PLATFORM", "absent")
    assert "Qt cannot open a window" in why_no_window()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--seconds", "0"], "above 0"),
        (["--seconds", "nan"], "above 0"),
        (["--backend", "abacus"], "use auto, cpu"),
        (["--config", "absent.cfg"], "absent.cfg"),
        (["--replay", "absent"], "does not exist"),
        (["--config", "a.cfg", "--replay", "b"], "choose one"),
        (["--specimen", "wormz"], "worms"),
        (["--report", "slow.toml"], "exists"),
        (["--report", "slow.toml", "--overwrite"], "not a report"),
        (["--screenshot", "s.jpg"], ".png"),
        (["--screenshot", "absent/s.png"], "does not exist"),
        (["--screenshot", "s.png", "--report", "s.png"], "both"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_anything_runs(gapless, slow, arguments, words):
    done = gapless("live", *slow, "--backend", "cpu", *arguments)
    assert (done.status, len(done.err.splitlines())) == (1, 1)
    assert words in done.err


def test_a_preview_that_cannot_start_ends_a_timed_run(gapless, slow, monkeypatch):
    monkeypatch.setattr(Reconstructor, "preview", lambda *_: 1 / 0)
    done = gapless("--headless", *slow, "--seconds", 1000)
    assert done.status == 1
    assert "Error: The preview failed" in done.err
