"""Runs of consecutive frames as tasks on a Dask cluster. Only their indices cross the network."""

import logging
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import distributed

from gapless.app.batch.job import Job
from gapless.app.batch.runs import AfterFrame, solve_run
from gapless.errors import GaplessError
from gapless.recon import Reconstructor
from gapless.recon.backends import worker_backends
from gapless.storage import ReconstructionWriter, open_recording
from gapless.version import VERSION
from gapless.warning import Warnings

_CONNECT_TIMEOUT_S = 10
_LONGEST_RUN = 32  # a run's first frame costs a cold start, and a lost worker loses one run
_RUNS_PER_WORKER = 4  # so that the workers finish together
_POLL_S = 0.2

logger = logging.getLogger(__name__)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client that leaves the caller's own use of Dask as it was."""
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise GaplessError(
            f"no Dask scheduler answers at {address!r} ({error}); start one with "
            "'dask scheduler', or check the address, such as tcp://127.0.0.1:8786"
        ) from None
    try:
        _check_scheduler(client)
        yield client
    finally:
        client.close()


def _check_scheduler(client: Any) -> None:
    """Dask's scheduler unpickles every task, so it needs gapless as the workers do."""
    try:
        theirs = f"gapless {client.run_on_scheduler(_version)}"
    except (ImportError, AttributeError):
        theirs = "no working gapless"
    except OSError:
        raise GaplessError("the scheduler was lost; start it again") from None
    if theirs != f"gapless {VERSION}":
        raise GaplessError(f"the scheduler has {theirs}; install {VERSION} on every machine")


def _version() -> str:
    return VERSION


def split_runs(pending: Sequence[int], workers: int) -> list[Sequence[int]]:
    """Consecutive pieces, short enough to share out. Workers may still be on their way."""
    length = min(max(len(pending) // (_RUNS_PER_WORKER * max(workers, 2)), 1), _LONGEST_RUN)
    return [pending[start : start + length] for start in range(0, len(pending), length)]


def solve(
    client: Any,
    job: Job,
    pending: Sequence[int],
    after_frame: AfterFrame,
) -> None:
    """Have the workers solve and store the output's frames `pending`."""
    token = uuid.uuid4().hex
    job = replace(job, background=None)  # workers read it from the store
    futures = []
    try:
        for run in split_runs(pending, _count_workers(client)):
            key = f"gapless-{token}", run[0]
            futures.append(client.submit(_solve_on_worker, job, run, token, VERSION, key=key))
        backends: set[str] = set()
        for result in _results(client, futures):
            if result.backend not in backends:
                backends.add(result.backend)
                logger.info("Workers are solving on: %s.", result.backend)
            for number, warnings in result.frames:
                after_frame(number, warnings)
    except distributed.KilledWorker:
        raise GaplessError(
            "the same frames killed several workers, most likely for lack of memory; "
            "give each worker 4 GB and an environment with gapless, then use --resume"
        ) from None
    except (CancelledError, distributed.comm.CommClosedError):
        raise GaplessError("the scheduler was lost; start it again, then use --resume") from None
    finally:
        # Dask cannot interrupt a task that has begun, so the workers are told as well.
        with suppress(OSError, RuntimeError):
            if client.status == "running":
                client.cancel(futures)
                client.run(_end_job, token, on_error="ignore")


@dataclass
class _RunResult:
    backend: str
    frames: list[tuple[int, Warnings]] = field(default_factory=list)


def _results(client: Any, futures: list[Any]) -> Iterator[_RunResult]:
    completed = distributed.as_completed(futures, loop=client.loop)
    had_workers = True
    while not completed.is_empty():
        if completed.has_ready():
            future = next(completed)
            result = future.result()
            future.release()  # or Dask would solve the run again if its worker were lost
            yield result
            continue
        time.sleep(_POLL_S)  # unlike a wait on a lock, Ctrl-C ends this on Windows too
        has_workers = _count_workers(client) > 0
        if had_workers and not has_workers:
            logger.info("The cluster has no workers; waiting for one to join.")
        had_workers = has_workers


def _count_workers(client: Any) -> int:
    with suppress(OSError):
        if client.status == "running":
            return len(client.nthreads())
    raise CancelledError


# What follows runs on the workers. One solver uses all of a process's cores, or its GPU, so a
# worker with several threads takes its runs in turn.
_turn = threading.Lock()
_ended: set[str] = set()


class _OpenJob:
    """What a worker keeps from run to run. Opening the files takes a step for every frame."""

    def __init__(self, job: Job) -> None:
        assert job.source is not None
        for path in (job.source, job.out):
            if not path.exists():
                raise GaplessError(
                    f"a worker cannot see {path}; use a folder that all machines share"
                )
        # Only the client closes the store, once every frame is in it.
        self.writer = ReconstructionWriter.reopen(job.out)
        self.solver = Reconstructor(job.instrument, job.settings, _own_backend(job))
        self.solver.background = job.stored_background(self.writer)
        self.frames = open_recording(job.source, job.instrument)


_open_jobs: dict[str, _OpenJob] = {}


def _close_jobs() -> None:
    """Call it in turn."""
    while _open_jobs:
        _open_jobs.popitem()[1].frames.close()


def _end_job(token: str) -> None:
    _ended.add(token)
    if _turn.acquire(blocking=False):  # else the run that is under way closes it
        try:
            if token in _open_jobs:
                _close_jobs()
        finally:
            _turn.release()


def _own_backend(job: Job) -> str:
    """Workers that see the same GPUs take one each, in the order of their addresses."""
    names = [job.backend] if job.settings.solver == "paper" else worker_backends(job.backend)
    if len(names) == 1:
        return names[0]
    address = distributed.get_worker().address
    host = address.rpartition(":")[0]
    beside = sorted(a for a in distributed.get_client().nthreads() if a.rpartition(":")[0] == host)
    return names[beside.index(address) % len(names)]


def _solve_on_worker(job: Job, run: Sequence[int], token: str, version: str) -> _RunResult:
    if version != VERSION:
        raise GaplessError(f"a worker has gapless {VERSION}; install {version} on every machine")

    def after_frame(number: int, warnings: Warnings) -> None:
        result.frames.append((number, warnings))
        if token in _ended:
            raise CancelledError

    try:
        with _turn:
            if token in _ended:
                raise CancelledError
            if token not in _open_jobs:
                _close_jobs()
                _open_jobs[token] = _OpenJob(job)
            opened = _open_jobs[token]
            result = _RunResult(opened.solver.backend_name)
            solve_run(job, run, opened.frames, opened.solver, opened.writer, after_frame)
    finally:
        if token in _ended:
            _end_job(token)
    return result
