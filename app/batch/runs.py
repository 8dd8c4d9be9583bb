"""Solving a run of frames in one process, while its neighbours are read and written."""

import logging
import re
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from gapless.app.batch.job import Job
from gapless.recon import Reconstructor
from gapless.storage import ReconstructionWriter, Recording

_WRITES_IN_FLIGHT = 2

logger = logging.getLogger(__name__)


def solve_run(
    job: Job,
    run: Sequence[int],
    frames: Recording,
    solver: Reconstructor,
    writer: ReconstructionWriter,
    after_frame: Callable[[int, tuple[str, ...]], None],
) -> None:
    """Solve and store the output's frames `run`, in order.

    `after_frame` gets each frame's number and warnings. If it raises, solved frames are kept.
    """
    with ThreadPoolExecutor(1, "read") as reading, ThreadPoolExecutor(1, "write") as writing:
        writes: deque[Future[None]] = deque()
        upcoming = reading.submit(frames.read, job.indices[run[0]])
        for done, index in enumerate(run, start=1):
            frame = upcoming.result()
            if done < len(run):
                upcoming = reading.submit(frames.read, job.indices[run[done]])
            result = solver.reconstruct(frame)
            writes.append(writing.submit(writer.write, index, result))
            while len(writes) > (_WRITES_IN_FLIGHT if done < len(run) else 0):
                writes.popleft().result()
            after_frame(result.number, result.quality.warnings)


def warning_kind(warning: str) -> str:
    """What the frames' versions of one warning share: they differ only in their figures."""
    return re.sub(r"\d[\d.,]*", "#", warning)


class WarningsOnce:
    """Logs each kind of quality warning for the first frame that has it."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def show(self, number: int, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning_kind(warning) not in self._seen:
                self._seen.add(warning_kind(warning))
                logger.warning("frame %d: %s", number, warning)
