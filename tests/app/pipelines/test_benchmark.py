import json
import subprocess
import sys

import pytest

from gapless.app.pipelines import benchmark as benchmarking
from gapless.optics import load_instrument, save_instrument

BARE = """
import sys
sys.modules.update(dict.fromkeys(
    "av cv2 dask imagecodecs napari psygnal pymmcore pymmcore_plus qtpy useq".split()
))
from gapless.app.cli import run
sys.exit(max(run(line.split()) for line in sys.argv[1:]))
"""


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_instrument(load_instrument().with_array(2, 2).with_binning(8), "small.toml")


def test_a_bare_machine_is_checked_measured_and_used(small, tmp_path):
    lines = [
        "doctor",
        "benchmark --instrument small.toml",
        "simulate raw --instrument small.toml",
        "reconstruct raw field",
    ]
    run = subprocess.run([sys.executable, "-c", BARE, *lines], capture_output=True, check=False)
    assert run.returncode == 0, run.stderr
    assert b"cannot record" in run.stdout
    found = json.loads((tmp_path / "benchmark.json").read_text("utf-8"))
    assert found["shares"][f"{found['stages']['slowest']}_share"] > 1 / 4
    assert 0 < found["rates"]["analysis_fps"] < found["rates"]["file_to_file_fps"]
    assert found["backend"]["nrmse_from_the_cpu"] < 1e-4
    assert not list(tmp_path.glob(".gapless*"))


def test_a_back_end_that_differs_from_the_cpu_fails(small, gapless, monkeypatch):
    monkeypatch.setattr(benchmarking, "nrmse", lambda *_, **__: 0.2)
    run = gapless("benchmark", "--instrument", "small.toml")
    assert run.status == 1
    assert "differs from the CPU's" in run.out


def test_another_file_is_never_replaced(small, gapless):
    run = gapless("benchmark", "small.toml", "--overwrite")
    assert (run.status, "not a benchmark's" in run.err) == (1, True)
    assert load_instrument("small.toml").array.rows == 2
