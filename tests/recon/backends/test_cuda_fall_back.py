"""Choosing a back end, and what happens when the GPU is absent or fails."""

import numpy as np
import pytest

from gapless import GaplessError
from gapless.drivers.simulation import Imager, make_specimen
from gapless.recon import Reconstructor, SolverSettings, backends, describe_backends
from gapless.recon.backends import open_backend, worker_backends
from support.gpu import has_real_gpu, install_stand_in, installed_cupy, require
from support.instruments import TINY

FRAME = Imager(TINY, make_specimen("worms", TINY, count=1)).frame(0, 0.0)


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(backends, "_checked", set())
    backends._say_once.cache_clear()


def notices(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


def failing_import(monkeypatch, error):
    def import_cupy():
        raise error

    monkeypatch.setattr(backends, "_import_cupy", import_cupy)


def no_driver(monkeypatch):
    install_stand_in(monkeypatch, devices=0)


def broken_install(monkeypatch):
    reason = "Original error:\n  ImportError: libcudart.so.12: no such file\n====="
    failing_import(monkeypatch, ImportError(f"\n=====\nFailed to import CuPy.\n\n{reason}"))


def no_compiler(monkeypatch):
    def module(**_):
        raise RuntimeError("Failure finding libnvrtc.so\nlooked in")

    install_stand_in(monkeypatch).RawModule = module


def full_memory(monkeypatch):
    install_stand_in(monkeypatch).largest_allocation_bytes = 1000


def wrong_kernel(monkeypatch):
    def spoil(kernel, grid, arguments):
        if kernel.name == "resample":
            arguments[-2][1, 3, 3] += 0.1

    install_stand_in(monkeypatch).after_launch = spoil


def raising(error):
    def launch(*_):
        raise error

    return launch


def our_mistake(monkeypatch):
    install_stand_in(monkeypatch).after_launch = raising(TypeError("unsupported type"))


FAULTS = [
    (no_driver, "no NVIDIA driver"),
    (broken_install, "libcudart.so.12: no such file"),
    (no_compiler, "libnvrtc"),
    (full_memory, "out of memory"),
    (wrong_kernel, "its resample differs"),
    (our_mistake, "gapless's GPU code failed"),
]


@pytest.mark.parametrize(("fault", "cause"), FAULTS)
def test_auto_uses_the_cpu_cuda_is_an_error_and_both_say_why_as_doctor_does(
    monkeypatch, caplog, fault, cause
):
    fault(monkeypatch)
    assert [open_backend("auto").name for _ in range(2)] == ["cpu", "cpu"]
    (line,) = notices(caplog)
    assert cause in line
    assert "\n" not in line
    with pytest.raises(GaplessError, match=rf"\A.*{cause}.*--backend cpu\Z"):
        open_backend("cuda")
    cpu, gpu = describe_backends().values()
    assert cpu == "available"
    assert gpu.startswith("not available")
    assert cause in gpu


def test_the_installed_cupy_without_a_gpu_is_a_missing_driver(caplog):
    require(installed_cupy(), "CuPy")
    if has_real_gpu():
        pytest.skip("there is a GPU")
    assert open_backend("auto").name == "cpu"
    (line,) = notices(caplog)
    assert "no NVIDIA driver" in line


def test_without_cupy_auto_is_silent_and_cuda_says_what_to_install(monkeypatch, caplog):
    failing_import(monkeypatch, ModuleNotFoundError(name="cupy"))
    assert open_backend("auto").name == "cpu"
    assert worker_backends("auto") == ["auto"]
    assert notices(caplog) == []
    with pytest.raises(GaplessError, match=r"gapless\[cuda12\]"):
        open_backend("cuda")


def test_gpus_hidden_on_purpose_are_not_missed(monkeypatch, caplog):
    install_stand_in(monkeypatch)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    assert open_backend("auto").name == "cpu"
    assert notices(caplog) == []


def test_a_gpu_that_works_is_used_and_checked_once(monkeypatch, caplog):
    ledger = install_stand_in(monkeypatch).ledger
    assert open_backend("auto").name == "cuda:0"
    checked = ledger.launches.total()
    assert describe_backends() == {"cpu": "available", "cuda:0": "available: Stand-in, 24.0 GB"}
    assert ledger.launches.total() == checked > 0
    assert notices(caplog) == []


def test_memory_that_runs_out_in_a_video_loses_no_frame(monkeypatch, caplog):
    cupy = install_stand_in(monkeypatch)
    solver, cpu = Reconstructor(TINY), Reconstructor(TINY, backend="cpu")
    solver.background = cpu.background = np.float32(2) * (FRAME.pixels > 15)
    solver.preview(FRAME)
    assert solver.backend_name == "cuda:0"
    cupy.largest_allocation_bytes = 1000
    solver.prefetch(FRAME)
    np.testing.assert_array_equal(solver.refine(FRAME).image.tiles, cpu.refine(FRAME).image.tiles)
    solver.reconstruct(FRAME)
    assert solver.backend_name == "cpu"
    (line,) = notices(caplog)
    assert "Out of memory" in line


@pytest.mark.parametrize(
    "error",
    [
        lambda _: RuntimeError("radix_sort: failed on 2nd step: cudaErrorLaunchFailure"),
        lambda _: MemoryError(),
        lambda _: OSError("no space left for the kernel cache"),
        lambda cupy: cupy.cuda.runtime.CUDARuntimeError(700),
    ],
)
def test_any_failure_of_the_device_falls_back_and_says_so(monkeypatch, caplog, error):
    cupy = install_stand_in(monkeypatch)
    monkeypatch.setattr(backends, "_checked", {0})
    solver = Reconstructor(TINY)
    cupy.after_launch = raising(error(cupy))
    assert solver.preview(FRAME).image.tiles.any()
    assert solver.backend_name == "cpu"
    (line,) = notices(caplog)
    assert backends.first_line(error(cupy)) in line


def test_a_device_that_fails_while_warming_up_stops_nothing(monkeypatch):
    cupy = install_stand_in(monkeypatch)
    monkeypatch.setattr(backends, "_checked", {0})
    solver = Reconstructor(TINY)
    cupy.after_launch = raising(RuntimeError("the device is lost"))
    solver.warm_up()
    assert solver.preview(FRAME).image.tiles.any()


def test_a_fault_of_our_own_is_not_blamed_on_the_gpu(monkeypatch, caplog):
    cupy = install_stand_in(monkeypatch)
    monkeypatch.setattr(backends, "_checked", {0})
    solver = Reconstructor(TINY)
    ours = {"__name__": "gapless.recon.solver"}
    exec("def fail(*_): raise RuntimeError('a bug')", ours)
    for cupy.after_launch in (ours["fail"], raising(ValueError("a bug"))):
        with pytest.raises((RuntimeError, ValueError), match="a bug"):
            solver.preview(FRAME)
    assert solver.backend_name == "cuda:0"
    assert notices(caplog) == []


def test_with_cuda_memory_that_runs_out_is_an_error_that_can_be_retried(monkeypatch):
    cupy = install_stand_in(monkeypatch)
    solver = Reconstructor(TINY, backend="cuda")
    expected = solver.reconstruct(FRAME).image.tiles
    cupy.largest_allocation_bytes = 1000
    with pytest.raises(GaplessError, match=r"\A.*Out of memory.*--backend cpu\Z"):
        solver.reconstruct(FRAME)
    cupy.largest_allocation_bytes = np.inf
    np.testing.assert_array_equal(solver.reconstruct(FRAME).image.tiles, expected)


def test_each_gpu_gets_a_worker_whose_arrays_stay_on_it(monkeypatch):
    install_stand_in(monkeypatch, devices=2)
    assert worker_backends("auto") == ["auto:0", "auto:1"]
    assert worker_backends("cuda:1") == ["cuda:1"]
    assert worker_backends("cpu") == ["cpu"]
    solvers = [Reconstructor(TINY, backend=name) for name in worker_backends("cuda")]
    first, second = (solver.reconstruct(FRAME).image.tiles for solver in solvers)
    assert [solver.backend_name for solver in solvers] == ["cuda:0", "cuda:1"]
    assert first.any()
    np.testing.assert_array_equal(first, second)
    with pytest.raises(GaplessError, match="no GPU 2"):
        open_backend("cuda:2")


@pytest.mark.parametrize("name", ["gpu", "cuda:", "cuda:-1", "cpu:0", "CUDA", ""])
@pytest.mark.parametrize("solver", ["sparse", "paper"])
def test_an_unknown_name_is_refused(name, solver):
    with pytest.raises(GaplessError, match="use auto, cpu"):
        Reconstructor(TINY, SolverSettings(solver=solver), name)


def test_the_published_method_refuses_a_gpu():
    with pytest.raises(GaplessError, match="CPU only"):
        Reconstructor(TINY, SolverSettings(solver="paper"), "cuda:1")
