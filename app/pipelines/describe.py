"""What a recording, a reconstruction or a results folder holds, and how to finish it."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gapless import storage
from gapless.files import is_being_written
from gapless.optics import InstrumentLike

if TYPE_CHECKING:
    from gapless.tracking import Results


def describe(
    path: "str | Path | Results", instrument: InstrumentLike | None = None
) -> dict[str, Any]:
    """What `gapless info` prints. It reads no image, and works while the file is being written.

    `complete` says whether the writing ended as it should, and `next_step` how to go on if not.

    Args:
        path: A raw recording of any format, a reconstruction, or results or their folder.
        instrument: For a recording that does not hold its own; by default ``darkfield``.
    """
    if not isinstance(path, str | Path):
        return _describe_results(path)
    path = Path(path)
    if path.is_dir() and storage.kind_of(path) is None and (found := _describe_analysis(path)):
        return found
    found = storage.describe(path, instrument)
    if storage.kind_of(path) == "reconstruction":
        found["being_written"] = is_being_written(path.resolve())
        if not (found["complete"] or found["being_written"]):
            found["next_step"] = _resuming("reconstruct", found["source"].get("path"), path)
    return found


def _describe_analysis(folder: Path) -> dict[str, Any]:
    """Nothing for a folder that holds none."""
    from gapless.app.pipelines import tracking_plan as plans  # Trackpy is slow to import
    from gapless.tracking import is_results, load_results

    state = plans.state_of(folder)
    if state == plans.State.DONE:
        return _describe_results(load_results(folder))
    if state == plans.State.NOT_ANALYSED:
        return {}
    found: dict[str, Any] = {"path": str(folder.resolve()), "format": "analysis"}
    if is_results(folder) and state != plans.State.RUNNING:
        found = _describe_results(load_results(folder))
    source = plans.stored_plan(folder).get("source")
    if storage.kind_of(folder / plans.RECONSTRUCTION):
        images = storage.open_reconstruction(folder / plans.RECONSTRUCTION)
        found["frames_reconstructed"] = f"{images.written().sum()} of {len(images)}"
        source = source or images.source.get("path")
    found |= {"complete": False, "state": str(state), "problem": plans.failure(folder) or None}
    if state != plans.State.RUNNING:
        found["next_step"] = _resuming("analyze", source, folder)
    return found


def _resuming(command: str, source: str | None, out: Path) -> str:
    return shlex.join(["gapless", command, source or "RECORDING", str(out.resolve()), "--resume"])


def _describe_results(results: "Results") -> dict[str, Any]:
    return {
        "path": results.folder and str(results.folder),
        "format": "tracking results",
        "made_from": results.reconstruction_path,
        "frames": len(results.numbers),
        "complete": True,
        "tracks": len(results.summary),
        "doubtful_joins": len(results.doubtful_joins),
        "corrections": len(results.edits),
        "settings": results.settings.model_dump(),
        "record": results.record.to_json(),
        "warnings": list(results.warnings),
    }
