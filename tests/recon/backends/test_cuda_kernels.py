"""The CUDA kernels: that they compile, stay within their arrays, and compute what the CPU's do."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gapless.drivers.simulation import Imager, make_specimen
from gapless.recon import Reconstructor
from gapless.recon.backends import open_backend
from gapless.recon.backends.cuda import CudaBackend, kernels
from gapless.recon.backends.self_check import results
from support.gpu import install_stand_in, installed_cupy, require
from support.instruments import SMALL
from support.scoring import nrmse


@pytest.mark.parametrize("architecture", ["sm_75", "sm_86", "sm_90"])
def test_every_kernel_compiles_with_nvrtc_and_keeps_to_its_registers(architecture):
    require(installed_cupy(), "CuPy")
    nvrtc = installed_cupy().cuda.nvrtc
    program = nvrtc.createProgram(kernels.source(), "kernels.cu", [], [])
    entries = kernels.ENTRIES.values()
    for name in entries:
        nvrtc.addNameExpression(program, name)
    options = [*kernels.OPTIONS, f"-arch={architecture}"]
    options += ["--ptxas-options=--verbose", "--ptxas-options=--warn-on-double-precision-use"]
    try:
        nvrtc.compileProgram(program, options)
    finally:
        print(log := nvrtc.getProgramLog(program))
    binary = nvrtc.getCUBIN(program)
    assert all(nvrtc.getLoweredName(program, name).encode() in binary for name in entries)
    assert "warning" not in log
    assert re.findall(r"(\d+) bytes stack frame", log) == ["0"] * len(kernels.NAMES)


def test_the_self_check_runs_every_kernel_in_the_source(monkeypatch):
    cupy, launched = install_stand_in(monkeypatch), set()
    cupy.after_launch = lambda kernel, *_: launched.add(kernel.name)
    results(CudaBackend(cupy, 0))
    assert launched == set(kernels.NAMES)


@pytest.mark.parametrize("seed", [1, 2])
def test_each_kernel_computes_what_the_cpu_does(gpu, seed):
    both = (results(open_backend(name), seed) for name in (gpu, "cpu"))
    for (kernel, found), (_, expected) in zip(*both, strict=True):
        assert expected.any()
        np.testing.assert_allclose(
            found, expected, 0, 5e-5 * np.abs(expected).max(), err_msg=kernel
        )


def test_the_order_of_threads_changes_nothing(monkeypatch):
    """A missing barrier, or a block that reads what another writes, would show here."""
    both = (install_stand_in(monkeypatch, backwards=order) for order in (False, True))
    for (kernel, first), (_, second) in zip(
        *(results(CudaBackend(cupy, 0)) for cupy in both), strict=True
    ):
        np.testing.assert_array_equal(first, second, kernel)


def test_a_video_comes_out_as_on_the_cpu(gpu):
    imager = Imager(SMALL, make_specimen("worms", SMALL, seed=1))
    device, cpu = Reconstructor(SMALL, backend=gpu), Reconstructor(SMALL, backend="cpu")
    for number in range(2):
        frame = imager.frame(number, number / 120)
        found, expected = device.reconstruct(frame), cpu.reconstruct(frame)
        assert nrmse(found.image, expected.image, fit_gain=False) < 0.002
        assert found.quality.lit_share == pytest.approx(expected.quality.lit_share, rel=0.002)
    assert device.backend_name == "cuda:0"


_UNDER_THE_SANITIZER = """
from gapless.recon.backends.cuda import CudaBackend
from gapless.recon.backends.self_check import results
from support.gpu.host_kernels import SANITIZED
from support.gpu.strict_cupy import StrictCupy

cupy = StrictCupy(flags=SANITIZED)
backend = CudaBackend(cupy, 0)
results(backend)
print("all kernels ran", flush=True)
marking, boxes = backend.number_tiles(cupy.ones((1, 1), bool)), cupy.zeros((3, 1), "i4")
backend.mark_reach(marking, cupy.ones(1, "f4"), boxes, cupy.zeros((2, 2), bool))
"""


def test_no_kernel_leaves_its_arrays(tmp_path):
    """The last call is given boxes that are too short, to show that the sanitizer would notice."""
    require(installed_cupy() and shutil.which("g++"), "CuPy and g++")
    find = ["g++", "-print-file-name=libasan.so"]
    sanitizer = Path(subprocess.check_output(find, text=True).strip())
    require(sanitizer.is_absolute(), "AddressSanitizer")
    environment = os.environ | {
        "LD_PRELOAD": f"{sanitizer} libstdc++.so.6",
        "ASAN_OPTIONS": "detect_leaks=0",
        "TMPDIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    run = subprocess.run(
        [sys.executable, "-c", _UNDER_THE_SANITIZER],
        env=environment,
        text=True,
        capture_output=True,
    )
    assert run.stdout == "all kernels ran\n", run.stderr
    assert "heap-buffer-overflow" in run.stderr, run.stderr
    assert re.search(r"#[01] .* in mark_reach.*tiles.cu:\d+", run.stderr), run.stderr
