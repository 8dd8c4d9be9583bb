"""Recording from the sensor array into a file."""

import logging
from pathlib import Path

from gapless.app.pipelines.report_file import check_report, write_report
from gapless.drivers import Controls, FaultSettings, Protocol, Recorder, RecorderStatus, open_array
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike
from gapless.progress import Progress, no_progress
from gapless.recon.background.file import load_background
from gapless.storage.ome_zarr import metadata as ome

logger = logging.getLogger(__name__)

_PROGRESS_S = 0.1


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
) -> RecorderStatus:
    """Record a protocol, by default a snapshot, as a raw OME-Zarr recording.

    The devices are those of the Micro-Manager file `config`, or else the simulator, which films
    `specimen`. What cannot fit is refused beforehand. After Ctrl-C, or an exception from
    `progress`, the frames in memory are written before it is raised; a second Ctrl-C lists them
    as lost instead. The JSON `report` is written however the recording ends.

    `background` is a saved background, which lets `sparse` leave out all that stands still.
    """
    out = Path(out)
    if background and not sparse:
        raise GaplessError("a background serves only a sparse recording; add --sparse")
    ome.check_replaceable(out, ome.RECORDING, overwrite)
    if report:
        check_report(Path(report), overwrite)
        if Path(report).resolve().is_relative_to(out.resolve()):
            raise GaplessError(f"the report {report} would lie in the recording; name another")
    with open_array(instrument, config, specimen=specimen, seed=seed, faults=faults) as array:
        array.apply(controls or Controls())
        counts = load_background(background, array.instrument) if background else None
        with Recorder(
            array,
            out,
            protocol or Protocol(),
            sparse=sparse,
            background=counts,
            overwrite=overwrite,
        ) as recorder:
            recorder.start()
            try:
                _follow(recorder, progress)
            finally:
                status = _finish(recorder)
                if report:
                    settings = {"controls": array.controls, "protocol": recorder.protocol}
                    described = {"instrument": array.instrument, **settings}
                    context = {k: v.model_dump(mode="json") for k, v in described.items()}
                    write_report(Path(report), figures(status) | context)
    return status


def figures(status: RecorderStatus) -> dict[str, object]:
    """What a finished recording's summary and report hold."""
    names = ("frames_acquired", "frames_stored", "frames_lost", "frames_incomplete")
    counts = {name: getattr(status, name) for name in (*names, "acquired_fps", "size_bytes")}
    return counts | ({"error": str(status.error)} if status.error else {})


def _follow(recorder: Recorder, progress: Progress) -> None:
    done = False
    while not done:
        done = recorder.wait(_PROGRESS_S)
        status = recorder.status
        progress("Acquiring", status.frames_acquired, status.frames_planned)
        progress("Writing", status.frames_stored + status.frames_lost, status.frames_planned)


def _finish(recorder: Recorder) -> RecorderStatus:
    """Stop, let the buffer drain, and say what was not kept."""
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
    if status.frames_incomplete:
        logger.warning("%d frames lack a sensor, which is marked missing", status.frames_incomplete)
    return status
