"""The live metrics and the state of a recording, in words."""

from pathlib import Path
from typing import Literal, NamedTuple

from gapless.app.live.recording import Recordings, duration
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.pipelines.calibrate import read_date
from gapless.drivers.opening import MCAM, UNPACKED
from gapless.wording import counted

SOURCES = {None: "Simulator", UNPACKED: "Simulator, just unpacked", MCAM: "Ramona MCAM"}
"""Those that need no file, by their `Setup.config`."""

_FULL_BUFFER = 0.8


class RecordingState(NamedTuple):
    text: str
    level: Literal["OK", "at risk", "lost"]
    buffer_fill: float | None = None
    """None once it is on disk."""


def source_name(setup: Setup) -> str:
    source = setup.config or setup.replay
    return SOURCES.get(source) or Path(source or "").name


def source_line(setup: Setup) -> str:
    """What is being used, and how old its calibration is."""
    calibration = "no calibration"
    if path := setup.calibration:
        date = read_date(path)
        calibration = f"calibrated on {date:%Y-%m-%d}" if date else path.name
    return f"{source_name(setup)} · {calibration}"


def metrics_line(session: LiveSession) -> str:
    array, worker, last = session.array, session.worker, session.last
    if array is None or worker is None:
        return "Connecting…" if session.jobs.current else "Not connected. Press Live."
    if worker.compiled:
        return f"First run: compiling for about a minute · {worker.compiled} routines done"
    if array.run and array.run.is_reserving:
        return "Reserving the camera's memory…"
    if array.run and array.run.holds_frames:
        return "Fetching the burst…" if array.run.is_handing_over else "Filming the burst…"
    if not array.running:
        return "Between bursts" if session.recordings.acquiring else "Stopped. Press Live."
    if not worker.has_previewed:
        return "Preparing the first preview…"
    line = f"Acquired {array.status.recent_fps:.0f} fps"
    preview_fps, latency_ms = session.meter.recent()
    if last and preview_fps:
        animals = counted(len(last.scene.marks.particles), "animal")
        line += f" · previewed {preview_fps:.1f} fps · latency {latency_ms:.0f} ms · {animals}"
    return line


def recording_state(recordings: Recordings) -> RecordingState | None:
    """The recording under way, or the last one if it lost frames; else None."""
    if request := recordings.preparing:
        return RecordingState(f"● Recording {request.name}\nReserving memory…", "OK")
    if recorder := recordings.stuck or recordings.current:
        status = recorder.status
        doing = "● Recording" if status.filming else "Saving"
        stimuli = ", with stimuli" if recorder.protocol.stimuli else ""
        rate = "DISK REFUSES"
        if not status.write_error:
            rate = f"{status.disk_mb_s:.0f} MB/s · {duration(round(status.time_left_s))} left"
        text = (
            f"{doing} {recorder.path.name}{stimuli}\n{status.frames_stored} of "
            f"{status.frames_planned} frames on disk · {rate} · "
        )
        if status.frames_lost:
            return RecordingState(f"{text}{status.frames_lost} LOST", "lost", status.buffer_fill)
        is_filling = status.filming and recorder.can_overflow and status.buffer_fill > _FULL_BUFFER
        at_risk = status.write_error or is_filling
        return RecordingState(f"{text}0 lost", "at risk" if at_risk else "OK", status.buffer_fill)
    if recordings.finished and recordings.finished[1].frames_lost:
        path, status = recordings.finished
        return RecordingState(
            f"{path.name}: {status.frames_lost} of {status.frames_acquired} frames LOST", "lost"
        )
    return None
