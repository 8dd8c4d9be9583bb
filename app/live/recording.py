"""Recordings made from the window: their names, whether they fit, and how they are going."""

import logging
from dataclasses import dataclass
from pathlib import Path

from rich.filesize import decimal

from gapless.app.desktop.jobs import Jobs, explain
from gapless.app.desktop.names import numbered_path
from gapless.app.live.worker import PreviewWorker
from gapless.app.viewing.picture import Pixels
from gapless.drivers import Protocol, Recorder, RecorderStatus, SensorArray, plan_recording
from gapless.optics import Instrument

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Take:
    """What the Record button will record."""

    folder: Path
    name: str
    length_s: float
    pre_trigger_s: float = 0.0
    sparse: bool = False

    def next_path(self) -> Path:
        return numbered_path(self.folder, self.name, ".ome.zarr")

    def protocol(self, instrument: Instrument) -> Protocol:
        frames = max(1, round(self.length_s * instrument.frame_rate_fps))
        return Protocol(frames=frames, pre_trigger_s=self.pre_trigger_s)


@dataclass(frozen=True)
class Verdict:
    fits: bool
    text: str


class Recordings:
    """One recording films at a time, while earlier ones may still be draining."""

    def __init__(self) -> None:
        self.verdict: Verdict | None = None
        """On the take last given to `weigh`; None while that is being measured."""
        self.finished: tuple[Path, RecorderStatus] | None = None
        self._recorders: list[Recorder] = []
        self._weighing = Jobs()
        self._weighed: tuple[object, ...] = ()

    @property
    def busy(self) -> bool:
        return self.current is not None

    @property
    def current(self) -> Recorder | None:
        """The newest recording that is not yet wholly on disk."""
        return next((each for each in self._recorders[::-1] if not each.status.done), None)

    @property
    def filming(self) -> bool:
        return any(each.status.filming for each in self._recorders[:])

    def weigh(self, array: SensorArray, worker: PreviewWorker, take: Take) -> None:
        """Keep `verdict` up to date. Measuring takes frames, so it waits for a live array."""
        controls = array.controls
        background = _background(array, worker, take)
        picture = array.instrument, controls.sensors, controls.gain, background is None
        asked = (array, take, picture, self.finished)
        if asked == self._weighed or self.busy or self._weighing.current:
            return
        self.verdict = None
        if array.running:
            self._weighed = asked
            self._weighing.submit("Weighing", lambda _: self._judge(array, take, background))

    def start(self, array: SensorArray, worker: PreviewWorker, take: Take) -> None:
        """Check that it fits and reserve its memory, which can take seconds; then begin."""
        self._weighing.wait()
        path = take.next_path()
        take.folder.mkdir(parents=True, exist_ok=True)
        protocol = take.protocol(array.instrument)
        recorder = Recorder(
            array,
            path,
            protocol,
            sparse=take.sparse,
            calibration=worker.calibration,
            background=_background(array, worker, take),
        )
        recorder.start()
        self._recorders.append(recorder)

    def stop(self) -> None:
        """Take no more frames. Those in memory still go to disk."""
        for recorder in self._recorders[:]:
            recorder.stop()

    def drain(self) -> None:
        self._weighing.wait()
        self._weighed = ()
        for recorder in self._recorders[:]:
            recorder.close()
        self.announce_finished()

    def announce_finished(self) -> None:
        """Say once how each recording ended."""
        for recorder in [each for each in self._recorders[:] if each.status.done]:
            self._recorders.remove(recorder)
            status = recorder.status
            self.finished = recorder.path, status
            kept = f"{status.frames_stored} frames are in {recorder.path}"
            if status.error:
                _log.error("The recording ended early: %s. %s.", status.error, kept)
            elif status.frames_lost:
                _log.error(
                    "%d frames were lost; lower the frame rate or record sparsely. %s.",
                    status.frames_lost,
                    kept,
                )
            elif status.frames_incomplete:
                _log.warning("%s; %d of them lack a sensor.", kept, status.frames_incomplete)
            else:
                _log.info("%s.", kept)

    def _judge(self, array: SensorArray, take: Take, background: Pixels | None) -> None:
        try:
            path = take.next_path()
            array.keep_history(take.pre_trigger_s)
            plan = plan_recording(
                array,
                path,
                take.protocol(array.instrument),
                sparse=take.sparse,
                background=background,
            )
        except Exception as error:
            self.verdict = Verdict(False, f"Cannot record: {explain(error, 'Measuring the disk')}.")
            return
        if plan.refusal:
            self.verdict = Verdict(False, f"Will not fit: {plan.refusal}.")
        else:
            size = f"{plan.frames} frames, about {decimal(plan.size_bytes)}"
            longest_s = plan.longest_frames / array.instrument.frame_rate_fps
            longest = f"{longest_s:.3g} s" if longest_s < 600 else f"{longest_s / 60:,.0f} min"
            self.verdict = Verdict(
                True, f"{path.name}: {size}. It fits; the longest that would is {longest}."
            )


def _background(array: SensorArray, worker: PreviewWorker, take: Take) -> Pixels | None:
    """A sparse recording keeps static light once if it is known, and else in every frame."""
    counts = worker.previewer.background.counts
    fits = counts is not None and counts.shape == array.instrument.frame_shape
    return counts if take.sparse and fits else None
