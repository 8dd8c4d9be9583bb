"""The stand-in for CuPy has to catch what a GPU would refuse, or silently get wrong."""

import numpy as np
import pytest

from gapless.recon.backends.cuda import CudaBackend
from gapless.recon.backends.cuda.launching import Launcher
from support.gpu import install_stand_in

HOST = np.ones(4, np.float32)
SOURCE = """
__global__ void scale(const float* from, float factor, float* to) {
    to[threadIdx.x] = from[threadIdx.x] * factor;
}
__global__ void uneven() { if (threadIdx.x < 2) __syncthreads(); }
extern __shared__ float room[];
__global__ void vote(float* out) {
    const float fresh = room[threadIdx.x];
    const int one = __syncthreads_or(threadIdx.x == 2), none = __syncthreads_or(0);
    out[threadIdx.x] = one && !none && fresh != fresh;
}
"""


@pytest.fixture
def xp(monkeypatch):
    return install_stand_in(monkeypatch, devices=2)


def kernel(xp, name):
    module = xp.RawModule(code=SOURCE, options=(), name_expressions=("scale", "uneven", "vote"))
    function = module.get_function(name)
    return lambda *arguments, grid=(1,): function(grid, (4,), arguments, shared_mem=16)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda xp, x: x + HOST,
        lambda xp, x: HOST * x,
        lambda xp, x: xp.maximum(x, HOST),
        lambda xp, x: xp.maximum(x, [1, 2, 3, 4]),
        lambda xp, x: xp.abs(x, out=HOST.copy()),
        lambda xp, x: np.asarray(x),
        lambda xp, x: np.median(x),
        lambda xp, x: np.asarray(x.sum()),
        lambda xp, x: x.max(initial=0),
        lambda xp, x: x.take(xp.zeros(1, int), mode="clip"),
        lambda xp, x: xp.abs(x, where=True),
        lambda xp, x: xp.sort(x, stable=True),
        lambda xp, x: xp.busday_count,
        lambda xp, x: x.setflags,
        lambda xp, x: xp.cuda.Stream(blocking=False),
    ],
)
def test_what_cupy_refuses_is_refused(xp, mistake):
    with pytest.raises((TypeError, AttributeError)):
        mistake(xp, xp.asarray(HOST))


def test_a_kernel_gets_exactly_what_it_declares(xp):
    scale, x, out, two = kernel(xp, "scale"), xp.asarray(HOST), xp.empty(4, "f4"), np.float32(2)
    assert np.isnan(out.get()).all()
    scale(x, two, out)
    assert (out.get() == 2).all()
    strided = xp.ones(8, "f4")[::2]
    for wrong in ((x, 2.0), (HOST, two), (x.astype(float), two), (strided, two), (out, two)):
        with pytest.raises(TypeError):
            scale(*wrong, out)
    with pytest.raises(ValueError, match="grid"):
        scale(x, two, out, grid=(0,))
    with xp.cuda.Device(1), pytest.raises(ValueError, match="GPU 0"):
        scale(x, two, out)


def test_a_barrier_that_some_threads_miss_is_noticed(xp):
    with pytest.raises(RuntimeError, match="barrier"):
        kernel(xp, "uneven")()


def test_all_threads_learn_a_vote_and_find_their_shared_memory_unset(xp):
    out = xp.empty(4, "f4")
    kernel(xp, "vote")(out)
    assert (out.get() == 1).all()


def test_a_copy_on_a_stream_has_not_happened_until_it_is_waited_for(xp):
    pinned = np.ndarray(4, np.float32, xp.cuda.alloc_pinned_memory(16))
    pinned[:] = 1
    stream, x = xp.cuda.Stream(non_blocking=True), xp.zeros(4, np.float32)
    x.set(pinned, stream=stream)
    assert not x.any()
    xp.cuda.Stream.null.wait_event(stream.record())
    assert x.all()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda xp, x, stream: xp.empty(4, "f4"),
        lambda xp, x, stream: xp.cuda.alloc_pinned_memory(16),
        lambda xp, x, stream: xp.asarray(HOST),
        lambda xp, x, stream: x.get(),
        lambda xp, x, stream: x.set(HOST),
        lambda xp, x, stream: stream.synchronize(),
        lambda xp, x, stream: stream.begin_capture(),
    ],
)
def test_a_capture_takes_no_allocation_copy_or_wait(xp, mistake):
    stream, x = xp.cuda.Stream(non_blocking=True), xp.asarray(HOST)
    stream.begin_capture()
    with stream, pytest.raises(RuntimeError, match="captured"):
        mistake(xp, x, stream)


def test_a_graph_runs_only_when_it_is_launched_and_does_not_keep_its_arrays(xp):
    stream, x, out = xp.cuda.Stream(non_blocking=True), xp.asarray(HOST), xp.zeros(4, "f4")
    with stream:
        stream.begin_capture()
        kernel(xp, "scale")(x, np.float32(2), out)
        graph = stream.end_capture()
    assert not out.any()
    x += 1
    graph.launch()
    assert (out.get() == 4).all()
    del x
    with pytest.raises(RuntimeError, match="freed"):
        graph.launch()


def test_cupy_may_not_overtake_a_kernel_that_is_held_back(xp):
    backend = CudaBackend(xp, 0)
    with backend.in_use(), backend.batched():
        table = backend.zeros((3, 3), bool)
        with pytest.raises(AssertionError, match="yet to be launched"):
            table.any()
        backend.flush()
        assert not table.any()


@pytest.mark.parametrize("wrong", [lambda x: (x, 3.0), lambda x: (x.astype("i4"), 3)])
def test_a_call_in_memory_is_checked_like_any_other(xp, wrong):
    with pytest.raises(TypeError, match="clear_ends takes"):
        Launcher(xp).launch("clear_ends", (1,), (256,), *wrong(xp.ones((3, 16, 16), "f4")))


def test_a_graph_serves_other_arrays_and_is_captured_anew_for_far_more_or_fewer_tiles(xp):
    backend, captures = CudaBackend(xp, 0), []
    for rows in (40, 50, 30, 3000, 1):
        xp.ledger.launches.clear()
        with backend.in_use(), backend.batched():
            tables = [backend.zeros((rows, 1024), bool) for _ in range(2)]
        assert not any(table.any() for table in tables)
        captures.append(xp.ledger.launches["capture"])
    assert captures == [2, 0, 0, 2, 2]
