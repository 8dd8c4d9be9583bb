"""Recording from the sensor array into a file."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path

from gapless.app.pipelines.report_file import check_report, write_report
from gapless.drivers import (
    Controls,
    FaultSettings,
    Protocol,
    Recorder,
    RecorderStatus,
    open_array,
)
from gapless.drivers.recording.recorder import RETRY_S
from gapless.drivers.termination import stop_on_termination
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike
from gapless.options import options_for
from gapless.progress import Progress, no_progress
from gapless.recon.background.file import load_background
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.record import usual_notes

logger = logging.getLogger(__name__)

Fallback = str | Path | Callable[[], str | Path | None] | None

_PROGRESS_S = 0.1
_HICCUP_S = 3.0  # a disk that fails for longer, or while memory runs short, is left


@options_for("notes", usual_notes)
@options_for("faults", FaultSettings)
@options_for("controls", Controls)
@options_for("protocol", partial(Protocol.from_options, frames=1))
def acquire(
    out: str | Path,
    protocol: Protocol | None = None,
    *,
    instrument: InstrumentLike = "darkfield",
    config: str | Path | None = None,
    controls: Controls | None = None,
    faults: FaultSettings | None = None,
    specimen: str | Path = "worms",
    seed: int = 0,
    sparse: bool = False,
    background: str | Path | None = None,
    report: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
    notes: Mapping[str, str] | None = None,
    presets: Mapping[str, str] | None = None,
    fallback: Fallback = None,
    retry_s: float | None = None,
) -> RecorderStatus:
    """Record a protocol as a raw OME-Zarr recording. What cannot fit is refused beforehand.

    After Ctrl-C, a closed terminal or an exception from `progress`, the frames in memory are
    written before it is raised; a second Ctrl-C lists them as lost instead.

    Args:
        out: The folder to make, such as "raw.ome.zarr".
        protocol: By default a snapshot.
        instrument: A preset's name, an instrument file or an `Instrument`.
        config: A Micro-Manager configuration file. Without one, the simulator is used.
        controls: Those that are left out stay as the devices have them.
        faults: How a camera's faults are noticed, and what follows.
        specimen: What the simulator shows.
        seed: Of that specimen.
        sparse: Keep only what differs from the background.
        background: For `sparse`: a saved background, so that none has to be learned.
        report: A JSON file to write, however the recording ends.
        overwrite: Replace an earlier recording and report.
        progress: Called with a stage's name, the frames done and the frames in all.
        notes: Any text by any name; "strain", "condition" and "text" are the usual ones.
        presets: The configuration's presets by group, which are applied before the controls.
        fallback: The folder in which to go on if the disk keeps failing, or a function that asks
            for one. The function runs on a thread of its own, and returns None if there is none.
        retry_s: How long a failing disk is still tried once memory can take no more frames or the
            last one is acquired. By default a minute, or without end if `fallback` asks.
    """
    out = Path(out)
    if background and not sparse:
        raise GaplessError("a background serves only a sparse recording; add --sparse")
    ome.check_replaceable(out, ome.RECORDING, overwrite)
    if report:
        check_report(Path(report), overwrite)
        if Path(report).resolve().is_relative_to(out.resolve()):
            raise GaplessError(f"the report {report} would lie in the recording; name another")
    if isinstance(fallback, str | Path) and not Path(fallback).is_dir():
        raise GaplessError(f"the fallback folder {fallback} does not exist; create it first")
    if retry_s is None:
        retry_s = math.inf if callable(fallback) else RETRY_S
    with (
        stop_on_termination(),
        open_array(instrument, config, specimen=specimen, seed=seed, faults=faults) as array,
    ):
        for group, preset in (presets or {}).items():
            array.set_preset(group, preset)
        array.apply(controls or Controls())
        counts = load_background(background, array.instrument) if background else None
        with Recorder(
            array,
            out,
            protocol or Protocol(),
            sparse=sparse,
            background=counts,
            overwrite=overwrite,
            notes=notes,
            retry_s=retry_s,
        ) as recorder:
            started = datetime.now().astimezone()
            try:
                recorder.start()
                if fallback:
                    rescue = partial(_move_if_the_disk_fails, recorder, fallback)
                    threading.Thread(target=rescue, name="fallback", daemon=True).start()
                _follow(recorder, progress)
            finally:
                status = _finish(recorder)
                if report:
                    context = {
                        "started": started.isoformat(timespec="seconds"),
                        "notes": {name: text for name, text in (notes or {}).items() if text},
                        "instrument": array.instrument,
                        "controls": array.controls,
                        "protocol": recorder.protocol,
                    }
                    write_report(Path(report), metrics(status) | context)
    return status


def metrics(status: RecorderStatus) -> dict[str, object]:
    """What a finished recording's summary and report hold."""
    names = ("frames_acquired", "frames_stored", "frames_lost", "frames_incomplete")
    counts = {name: getattr(status, name) for name in (*names, "acquired_fps", "size_bytes")}
    counts |= {k: v for k in ("frames_cancelled", "bursts_failed") if (v := getattr(status, k))}
    return counts | ({"error": str(status.error)} if status.error else {})


def _follow(recorder: Recorder, progress: Progress) -> None:
    done = False
    while not done:
        done = recorder.wait(_PROGRESS_S)
        status = recorder.status
        progress("Acquiring", status.frames_acquired, status.frames_planned)
        progress("Writing", status.frames_stored + status.frames_lost, status.frames_planned)


def _move_if_the_disk_fails(recorder: Recorder, fallback: Fallback) -> None:
    well_s = time.monotonic()
    while not (status := recorder.status).done:
        time.sleep(_PROGRESS_S)
        if status.write_error is None:
            well_s = time.monotonic()
        elif time.monotonic() - well_s > _HICCUP_S or (status.filming and status.buffer_fill > 0.8):
            if (folder := fallback() if callable(fallback) else fallback) is None:
                return
            try:
                if folder and recorder.status.write_error:
                    recorder.continue_in(folder)
                    logger.warning("the recording goes on in %s", recorder.path)
            except GaplessError as error:
                logger.warning("%s", error)
            if not callable(fallback):
                return
            time.sleep(_HICCUP_S)


def _finish(recorder: Recorder) -> RecorderStatus:
    """Stop, write what is in memory, and say what was not kept."""
    cut_short = not recorder.status.done
    try:
        recorder.stop()
        if cut_short:
            logger.info("Stopping: writing the frames in memory. Ctrl-C again gives them up.")
        recorder.close()
    except KeyboardInterrupt:
        recorder.stop(abandon=True)
        recorder.close()
    status = recorder.status
    if cut_short:
        logger.info("%s holds %d frames.", recorder.path, status.frames_stored)
    if status.frames_lost:
        logger.warning(
            "%d of %d frames were lost; 'gapless info' lists them with the reasons",
            *(status.frames_lost, status.frames_acquired),
        )
    if status.bursts_failed:
        logger.warning("%d of the time-lapse's bursts failed", status.bursts_failed)
    if status.frames_incomplete:
        logger.warning("%d frames lack a sensor, which is marked missing", status.frames_incomplete)
    return status
