"""Solving a run of frames in one process, while its neighbours are read and written."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np

from gapless.app.batch.job import Job
from gapless.errors import GaplessError
from gapless.recon import Reconstructor, SteadyFrames
from gapless.storage import Frame, ReconstructionWriter, Recording
from gapless.threads import THREADS, ahead
from gapless.warning import Warnings, announce

AfterFrame = Callable[[int, Warnings], None]


def solve_run(
    job: Job,
    run: Sequence[int],
    frames: Recording,
    solver: Reconstructor,
    writer: ReconstructionWriter,
    after_frame: AfterFrame,
) -> None:
    """Solve and store the output's frames `run`, in order.

    `after_frame` gets each frame's number and warnings. If it raises, solved frames are kept.
    """

    in_run, steady = {job.indices[n] for n in run}, SteadyFrames(frames, solver.background)

    def read(index: int) -> Frame:
        if job.indices[index] - 1 not in in_run:
            note_frame_before(job.indices[index], steady, solver)
        frame = steady.read(job.indices[index])
        solver.prefetch(frame)
        return frame

    with closing(ahead(read, run, 1)) as reading, ThreadPoolExecutor(THREADS, "write") as writing:
        writes: deque[Future[None]] = deque()
        for done, (index, frame) in enumerate(zip(run, reading, strict=True), start=1):
            result = solver.reconstruct(frame)
            writes.append(writing.submit(writer.write, index, result))
            while len(writes) > (THREADS if done < len(run) else 0):
                writes.popleft().result()
            after_frame(result.number, result.quality.warnings)


def note_frame_before(index: int, frames: SteadyFrames, solver: Reconstructor) -> None:
    """So that a frozen sensor is found in a frame, whichever frames were solved before it."""
    if index:
        with suppress(GaplessError):  # a damaged frame must spoil only itself
            solver.note(frames.raw(index - 1))


def solve_shares(
    job: Job,
    pending: Sequence[int],
    frames: Recording,
    solvers: Sequence[Reconstructor],
    writer: ReconstructionWriter,
    after_frame: AfterFrame,
) -> None:
    """Give each solver, one for each GPU, a thread and a consecutive share of the frames."""
    if len(solvers) == 1:
        solve_run(job, pending, frames, solvers[0], writer, after_frame)
        return
    solved: queue.SimpleQueue[tuple[int, Warnings]] = queue.SimpleQueue()
    stop = threading.Event()

    def hand_over(number: int, warnings: Warnings) -> None:
        solved.put((number, warnings))
        if stop.is_set():
            raise CancelledError

    with ThreadPoolExecutor(len(solvers), "solve") as pool:
        running = [
            pool.submit(solve_run, job, share.tolist(), frames, solver, writer, hand_over)
            for share, solver in zip(np.array_split(pending, len(solvers)), solvers, strict=True)
            if len(share)
        ]
        try:
            while running or not solved.empty():
                for future in [future for future in running if future.done()]:
                    running.remove(future)
                    future.result()
                with suppress(queue.Empty):
                    after_frame(*solved.get(timeout=0.1))
        finally:
            stop.set()


class WarningsOnce:
    """Logs each kind of quality warning for the first frame that has it."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def show(self, number: int, warnings: Warnings) -> None:
        announce(each.after(f"frame {number}") for each in warnings if each.kind not in self._seen)
        self._seen.update(each.kind for each in warnings)
