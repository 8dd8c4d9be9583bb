"""Recording a protocol: every frame is stored, or listed as lost with its reason."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from gapless.drivers.array import SensorArray, wait_interruptibly
from gapless.drivers.controls import Controls
from gapless.drivers.recording.backlog import Backlog
from gapless.drivers.recording.drain import Drain
from gapless.drivers.recording.preflight import Background, Plan, plan_quickly
from gapless.drivers.recording.protocols import Burst, Protocol
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.storage import LostFrames, RecordingWriter
from gapless.storage.ome_zarr import metadata as ome

logger = logging.getLogger(__name__)

_POLL_S = 0.02
_DELIVERY_S = 1.0  # how long after its exposure a frame may reach the ring


@dataclass(frozen=True)
class RecorderStatus:
    """A recording at one moment. Once it is done, stored + lost = acquired."""

    frames_planned: int
    frames_acquired: int = 0
    frames_stored: int = 0
    frames_lost: int = 0
    frames_incomplete: int = 0
    """Stored, but without a sensor that should be there."""
    acquired_fps: float = 0.0
    size_bytes: int = 0
    buffer_fill: float = 0.0
    """The share of the reserved memory that waits for the disk."""
    disk_mb_s: float = 0.0
    time_left_s: float = 0.0
    """Until the last frame is on disk."""
    filming: bool = False
    done: bool = False
    error: GaplessError | None = None


class Recorder:
    """Records one protocol into a new file, from an array that is live or idle.

    Making one checks that the recording fits and reserves its memory, which can take seconds;
    `start` is then immediate. From then until the last frame is taken, only the light and the
    focus may change. As a context manager, it stops and drains on the way out. The file stores
    the array's instrument, with the optics of `calibration` if one is given. A sparse recording
    stores `background`, the counts of all that stands still, once and not in every frame.
    """

    def __init__(
        self,
        array: SensorArray,
        path: str | Path,
        protocol: Protocol,
        *,
        sparse: bool = False,
        background: Background = None,
        calibration: Instrument | None = None,
        overwrite: bool = False,
    ) -> None:
        self.path, self.protocol = Path(path), protocol
        self._array, self._sparse, self._overwrite = array, sparse, overwrite
        self._background = background if sparse else None
        self._stopping, self._done = threading.Event(), threading.Event()
        self._starting = threading.Lock()
        self._drain: Drain | None = None
        self._error: GaplessError | None = None
        self._started_s, self._from_live = 0.0, False
        ome.check_replaceable(self.path, ome.RECORDING, overwrite)
        if protocol.z_plan is not None and not array.core.getFocusDevice():
            raise GaplessError("a z-stack needs a focus stage; add 'Property,Core,Focus,LABEL'")
        array.lock_format()
        try:
            self._instrument = array.instrument.with_calibration(calibration or array.instrument)
            self.plan = self._plan()
            self._backlog = Backlog(array.ring, self.plan.slots)
        except BaseException:
            array.unlock_format()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def status(self) -> RecorderStatus:
        done, backlog, drain = self._done.is_set(), self._backlog, self._drain
        if drain is None:
            return RecorderStatus(self.plan.frames, done=done)
        planned = backlog.acquired if backlog.ended else self.plan.frames
        stored, lost = drain.writer.committed, backlog.lost + drain.frames_unwritten
        frames_per_s, bytes_per_s = drain.recent_rates()
        left_s = (planned - stored - lost) / frames_per_s if frames_per_s else 0.0
        if not backlog.ended:
            left_s = max(left_s, self._started_s + self.plan.duration_s - time.perf_counter())
        return RecorderStatus(
            frames_planned=planned,
            frames_acquired=backlog.acquired,
            frames_stored=stored,
            frames_lost=lost,
            frames_incomplete=drain.frames_incomplete,
            acquired_fps=drain.acquired_fps,
            size_bytes=drain.writer.bytes_written,
            buffer_fill=backlog.held / backlog.slots,
            disk_mb_s=bytes_per_s / 1e6,
            time_left_s=max(0.0, left_s),
            filming=not backlog.ended,
            done=done,
            error=drain.error or self._error,
        )

    def start(self) -> None:
        """Create the file and begin. It returns at once."""
        array = self._array
        with self._starting:
            if self._drain or self._done.is_set():
                raise GaplessError("a recorder records once; make another")
            self._started_s = time.perf_counter()
            self._from_live = array.running and self.protocol.is_single_burst
            if self._from_live:
                self._begin_live_burst()
            try:
                writer = RecordingWriter(
                    self.path,
                    self._instrument,
                    array.ring.dtype,
                    settings={"controls": array.controls, "protocol": self.protocol},
                    sparse=self._sparse,
                    background=self._background,
                    overwrite=self._overwrite,
                )
            except BaseException:
                self._give_up_unstarted()
                raise
            count = array.instrument.array.rows * array.instrument.array.columns
            unused = count - len(set(array.controls.sensors or range(count)))
            self._drain = Drain(self._backlog, writer, unused)
            threading.Thread(target=self._record, args=[self._drain], name="protocol").start()

    def stop(self, *, abandon: bool = False) -> None:
        """Take no more frames. Those in memory are written, or with `abandon` listed as lost.

        It returns at once. An array that was live stays live.
        """
        with self._starting:
            self._stopping.set()
            if self._drain:
                self._drain.abandoned |= abandon
                self._backlog.end()
            elif not self._done.is_set():
                self._give_up_unstarted()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait until the file is closed, and raise what went wrong. False on a time-out."""
        if not wait_interruptibly(self._done, timeout_s):
            return False
        if error := self.status.error:
            raise error
        return True

    def close(self) -> None:
        """Stop, and wait until the file is closed. Any error stays in `status`."""
        self.stop()
        wait_interruptibly(self._done, None)

    def _plan(self) -> Plan:
        array = self._array
        weigh = partial(
            plan_quickly,
            array,
            self.path,
            self.protocol,
            sparse=self._sparse,
            background=self._background,
        )
        plan = weigh()
        if not plan.fits and array.ring.has_listeners:
            logger.warning("waiting: the last recording still needs the memory while it is written")
            while array.ring.has_listeners:
                time.sleep(_POLL_S)
            plan = weigh()
        if plan.refusal:
            raise GaplessError(plan.refusal)
        return plan

    def _begin_live_burst(self) -> None:
        ring, frames, past_s = self._array.ring, self.protocol.frames, self.protocol.pre_trigger_s
        past_frames = self.plan.frames - frames
        with ring.changed:
            since_s = self._started_s - ring.clock_origin_s - past_s - _DELIVERY_S
            self._backlog.begin_burst(frames, past_frames=past_frames, since_s=since_s)
            found = self._backlog.acquired
        if found < 0.9 * past_frames:
            logger.warning(
                "only %d of the %d frames before the start were still in memory", found, past_frames
            )

    def _give_up_unstarted(self) -> None:
        self._backlog.close()
        self._array.unlock_format()
        self._done.set()

    def _record(self, drain: Drain) -> None:
        drain.start()
        try:
            if self._from_live:
                self._await_burst(ours=False)
            else:
                self._film()
        except Exception as error:
            known = isinstance(error, GaplessError)
            self._error = GaplessError(str(error) if known else f"recording failed: {error!r}")
        self._backlog.end()
        self._array.unlock_format()
        drain.join()
        try:
            drain.writer.close(complete=not (self._error or drain.error or drain.abandoned))
        except GaplessError as error:
            self._error = error
        finally:
            self._backlog.close()
            self._done.set()

    def _film(self) -> None:
        array, protocol = self._array, self.protocol
        with ExitStack() as afterwards:
            if array.running:
                array.stop()  # so that the light is off between bursts
                afterwards.callback(self._go_live_again)
            if protocol.z_plan is not None:
                afterwards.callback(self._move_focus, array.controls.focus_um)
            for index, burst in enumerate(protocol.bursts(array.controls.focus_um)):
                if not (self._await_turn(index, burst) and self._take(index, burst)):
                    return

    def _await_turn(self, index: int, burst: Burst) -> bool:
        def has_room() -> bool:
            return self._backlog.slots - self._backlog.held >= self.plan.burst_slots

        due_s = self._started_s + burst.start_s
        if self._wait_for(lambda: time.perf_counter() >= due_s) and not has_room():
            logger.warning("burst %d waits: the one before is still being written", index)
        return self._wait_for(has_room)

    def _take(self, index: int, burst: Burst) -> bool:
        self._array.stop()
        if burst.z_um is not None:
            self._move_focus(burst.z_um)
        self._backlog.begin_burst(self.protocol.frames, index, burst.z_um)
        self._array.start(self.protocol.frames)
        return self._await_burst(ours=True)

    def _await_burst(self, *, ours: bool) -> bool:
        """False if it was cut short. `ours` says that the cameras were started for it."""
        array, backlog = self._array, self._backlog
        self._wait_for(lambda: not (backlog.wanted and array.running))
        if ours:
            array.stop()
        if array.error and (backlog.wanted or ours):
            with array.ring.changed:
                backlog.note_loss(LostFrames(0, backlog.wanted, str(array.error).split("; ")[0]))
            raise array.error
        return not (backlog.wanted or backlog.ended)

    def _move_focus(self, focus_um: float) -> None:
        if not self._array.closed:
            self._array.apply(Controls(focus_um=focus_um))

    def _go_live_again(self) -> None:
        if not (self._array.closed or self._array.error):
            self._array.start()

    def _wait_for(self, condition: Callable[[], bool]) -> bool:
        """False if the recording is cut short first."""
        while not (self._backlog.ended or self._array.closed):
            if condition():
                return True
            self._stopping.wait(_POLL_S)
        return False
