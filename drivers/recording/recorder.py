"""Recording a protocol: every frame is stored, or listed as lost with its reason."""

import logging
import math
import threading
import time
from collections.abc import Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Self

from gapless.drivers.array import SensorArray, wait_interruptibly
from gapless.drivers.recording.bursts import BurstTaker, check_protocol, check_travel
from gapless.drivers.recording.event_log import EventLog
from gapless.drivers.recording.preflight import Preparation, free_slots, prepare_recording
from gapless.drivers.recording.protocols import Protocol
from gapless.drivers.recording.speed import StaticCounts
from gapless.drivers.recording.status import RecorderStatus
from gapless.drivers.recording.stimulus_thread import StimulusThread
from gapless.drivers.recording.write_queue import WriteQueue
from gapless.drivers.recording.writer_thread import RecorderPolicy, WriterThread
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.storage import LostFrames, Record, RecordingWriter
from gapless.storage.buffers import Arena
from gapless.storage.ome_zarr import metadata as ome

logger = logging.getLogger(__name__)

STOPPED = "the recording was stopped before it was acquired"
ENDED_EARLY = "a fault ended the recording before it was acquired"

RETRY_S = 60.0

_POLL_S = 0.02
_PREPARING_S = 4.0  # of frames after a click, which can wait while the recording is prepared


class Recorder:
    """Records one protocol into a new file, from an array that is live or idle.

    Making one checks that the recording fits and reserves its memory, which can take seconds;
    `start` is then immediate. From then until the last frame is taken the cameras' settings are
    fixed, and every other change is stored as an event. As a context manager, it stops and writes
    what is in memory on the way out.

    Args:
        array: The file stores its instrument, configuration and properties.
        path: The folder to make, such as "raw.ome.zarr".
        protocol: What to record.
        sparse: Keep only what differs from the background. A background that is not dark, such as
            pillars, is first learned from up to 8 s of frames.
        background: For `sparse`: the counts of all that is static, if they are known.
        calibration: An instrument whose optics the file stores.
        overwrite: Replace a recording at `path`.
        notes: Any text by any name; "strain", "condition" and "text" are the usual ones.
        clicked_s: For a live array, the `time.perf_counter()` at which the user asked to record.
            The burst and its pre-trigger then count from that moment and not from `start`, and
            the frames are held from now on.
        retry_s: A failed write is tried again while memory can take the frames that arrive, and
            for this long afterwards. With `math.inf` it waits for `continue_in` or `stop`.
    """

    def __init__(
        self,
        array: SensorArray,
        path: str | Path,
        protocol: Protocol,
        *,
        sparse: bool = False,
        background: StaticCounts = None,
        calibration: Instrument | None = None,
        overwrite: bool = False,
        notes: Mapping[str, str] | None = None,
        clicked_s: float | None = None,
        retry_s: float = RETRY_S,
    ) -> None:
        self.path, self.protocol = Path(path), protocol
        self._array, self._sparse, self._overwrite = array, sparse, overwrite
        self._background = background if sparse else None
        self._notes = {str(name): str(text) for name, text in (notes or {}).items() if text}
        self._clicked_s, self._retry_s = clicked_s, retry_s
        self._done, self._starting = threading.Event(), threading.Lock()
        self._writing: WriterThread | None = None
        self._error: GaplessError | None = None
        if not retry_s >= 0:
            raise GaplessError(f"the time to retry is {retry_s:g} s, but it must be at least 0")
        ome.check_replaceable(self.path, ome.RECORDING, overwrite)
        check_protocol(array, protocol)
        array.lock_format()
        self._listen()
        try:
            check_travel(array, protocol)
            self._prepare(calibration)
        except BaseException:
            self._give_up_unstarted()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def can_overflow(self) -> bool:
        """False if the frames wait in their camera while the buffer is full."""
        return not self._array.works_in_bursts

    @property
    def status(self) -> RecorderStatus:
        done, queue, writing = self._done.is_set(), self._queue, self._writing
        if writing is None:
            return RecorderStatus(self.plan.frames, done=done)
        planned = queue.acquired if queue.ended else self._planned
        stored, lost = writing.writer.committed, queue.lost + writing.frames_unwritten
        frames_per_s, bytes_per_s = writing.recent_rates()
        left_s = (planned - stored - lost) / frames_per_s if frames_per_s else 0.0
        if not queue.ended:
            ends_s = (self._taker.zero_s() or time.perf_counter()) + self.plan.duration_s
            left_s = max(left_s, ends_s - time.perf_counter())
        failing = writing.policy.error
        return RecorderStatus(
            frames_planned=planned,
            frames_acquired=queue.acquired,
            frames_stored=stored,
            frames_lost=lost,
            frames_incomplete=writing.frames_incomplete,
            acquired_fps=writing.writer.rate.fps or 0.0,
            size_bytes=writing.writer.bytes_written,
            buffer_fill=writing.buffer_fill,
            disk_mb_s=bytes_per_s / 1e6,
            time_left_s=max(0.0, left_s),
            filming=not queue.ended,
            done=done,
            error=writing.error or self._error,
            frames_cancelled=self._planned - planned,
            bursts_failed=self._taker.bursts_failed,
            write_error=str(failing) if failing and not done else None,
        )

    def start(self) -> None:
        """Create the file and begin. It returns at once."""
        with self._starting:
            if self._writing or self._done.is_set():
                raise GaplessError("a recorder records once; make another")
            try:
                if not self._taker.from_live:
                    self._begin(self._clicked_s)
                self._writing = self._make_writer()
            except BaseException:
                self._give_up_unstarted()
                raise
            threading.Thread(target=self._record, args=[self._writing], name="protocol").start()

    def mark(self, name: str, at_s: float | None = None) -> None:
        """Store a named event, such as "food added".

        Args:
            at_s: Its time on `time.perf_counter()`; by default now.
        """
        if not name.strip():
            raise GaplessError("a mark needs a name")
        if self._queue.ended or not self._taker.started_s:
            raise GaplessError("a mark can be set only between a recording's start and last frame")
        self._array.note("mark", name.strip(), at_s=at_s)

    def continue_in(self, folder: str | Path) -> None:
        """Go on under the same name in another folder, as when `status.write_error` stays.

        At the end the frames that the first disk holds are copied over, if it can still be read.
        """
        if self._writing is None or self._done.is_set():
            raise GaplessError("only a recording that is being written can go on elsewhere")
        path = Path(folder, self.path.resolve().name)
        if path.exists():
            raise GaplessError(f"{path} exists; choose another folder")
        self._writing.writer.continue_in(path)
        self._events.note_warning(f"the recording was moved from {self.path} while it was written")
        self.path = path
        self._writing.policy.wake.set()

    def stop(self, *, abandon: bool = False) -> None:
        """Take no more frames. It returns at once, and an array that was live stays live.

        Args:
            abandon: List the frames in memory as lost, and do not write them.
        """
        with self._starting:
            if self._writing:
                self._writing.policy.abandoned |= abandon
                self._writing.policy.wake.set()
                self._stimuli.cancel()
                self._queue.end() if abandon else self._taker.stop()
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

    def _listen(self) -> None:
        self._queue = WriteQueue(self._array.ring)
        self._events = EventLog(self._array, self._queue)
        self._taker = BurstTaker(self._array, self.protocol, self._queue, self._events.warn)

    def _prepare(self, calibration: Instrument | None) -> None:
        array, protocol = self._array, self.protocol
        self._instrument = array.instrument.with_calibration(calibration or array.instrument)
        if self._clicked_s is not None and array.streams_every_frame and protocol.is_single_burst:
            seconds = protocol.pre_trigger_s + _PREPARING_S
            wanted = math.ceil(seconds * array.instrument.frame_rate_fps)
            self._queue.slots = max(1, min(wanted, free_slots(array)))
            self._begin(self._clicked_s)
        self._prepared = self._plan()
        self.plan = self._prepared.plan
        self._stimuli = StimulusThread(array, protocol, self._taker.zero_s, self._events.warn)
        self._arena = Arena(self._prepared.arena_bytes)
        self._properties = array.core.property_values()
        if not self._taker.from_live:
            array.ring.past_is_wanted = protocol.pre_trigger_s > 0
            self._queue.slots = self.plan.slots
            self._queue.allocate()
            self._arena.reserve()

    def _plan(self) -> Preparation:
        prepare = partial(
            prepare_recording,
            *(self._array, self.path, self.protocol),
            sparse=self._sparse,
            background=self._background,
        )
        prepared = prepare(holding=self._queue if self._taker.from_live else None)
        if not prepared.plan.fits and self._queue.shares_the_ring:
            logger.warning("waiting: the last recording still needs the memory while it is written")
            self._events.close()
            self._queue.close()
            self._listen()
            while self._queue.shares_the_ring:
                time.sleep(_POLL_S)
            prepared = prepare(holding=None)
        if prepared.plan.refusal:
            raise GaplessError(prepared.plan.refusal)
        return prepared

    def _begin(self, clicked_s: float | None) -> None:
        self._taker.begin(clicked_s)
        self._array.ring.past_is_wanted = False
        started_t_s = self._taker.started_s - self._array.ring.clock_origin_s
        self._events.listen(started_t_s - self.protocol.pre_trigger_s)
        if self.protocol.pre_trigger_s:
            self._array.note("mark", "record", at_s=self._taker.started_s)

    def _make_writer(self) -> WriterThread:
        array, queue, prepared = self._array, self._queue, self._prepared
        self._planned = self._taker.frames_planned
        record = Record(
            started=datetime.now().astimezone(),
            notes=self._notes,
            configuration=array.core.configuration,
            properties=self._properties,
            bit_depth=array.bit_depth,
        )
        writer = RecordingWriter(
            self.path,
            self._instrument,
            array.ring.dtype,
            settings={"controls": array.controls, "protocol": self.protocol},
            sparse=self._sparse,
            background=prepared.thinner or self._background,
            overwrite=self._overwrite,
            record=record,
            planned_frames=self._planned,
        )
        # What came while the recording was prepared still waits, and takes memory too.
        early = queue.held if queue.slots != self.plan.slots else 0
        queue.slots = self.plan.slots + early
        memory_bytes = max(0, prepared.thinned_bytes - early * array.ring.frame_bytes)
        policy = RecorderPolicy(queue, self._retry_s, memory_bytes, self._arena)
        count = array.instrument.array.rows * array.instrument.array.columns
        unused = count - len(set(array.controls.sensors or range(count)))
        return WriterThread(queue, writer, policy, unused)

    def _give_up_unstarted(self) -> None:
        self._events.close()
        self._queue.close()
        self._array.unlock_format()
        self._done.set()

    def _record(self, writing: WriterThread) -> None:
        def write_events() -> None:
            if self._taker.has_filmed_all:
                self._stimuli.cancel()
            for entry in self._events.ready():
                writing.add_line(entry)

        reserving = threading.Thread(target=self._queue.allocate, name="reserving", daemon=True)
        for thread in (writing, self._stimuli, reserving):
            thread.start()
        try:
            self._taker.take_all(self.plan.burst_slots, write_events)
        except Exception as error:
            known = isinstance(error, GaplessError)
            self._error = GaplessError(str(error) if known else f"recording failed: {error!r}")
        self._queue.end()
        self._stimuli.cancel()
        self._stimuli.join()
        self._events.close()
        self._array.unlock_format()
        try:
            write_events()
            writing.join()
            write_events()
            self._close_file(writing)
        except GaplessError as error:
            self._error = error
        finally:
            self._queue.close()
            self._arena = Arena(0)
            writing.policy.arena = None
            self._done.set()

    def _close_file(self, writing: WriterThread) -> None:
        failed, acquired = self._error or writing.error, self._queue.acquired
        if acquired < self._planned:
            reason = ENDED_EARLY if failed else STOPPED
            writing.add_line(LostFrames(acquired, self._planned - acquired, reason))
        writing.writer.close(complete=not (failed or writing.policy.abandoned))
