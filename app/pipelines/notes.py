"""Corrections to a plate's notes. They lie with its results, and the recording never changes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from gapless.app.batch.sources import fingerprint, recording_identity
from gapless.app.report import load_results
from gapless.errors import GaplessError
from gapless.files import atomic_write, explaining_damage, writing_lock
from gapless.optics import InstrumentLike
from gapless.records import read_json, to_json
from gapless.storage import Reconstruction, Recording, kind_of, open_reconstruction, open_recording
from gapless.tracking import is_results
from gapless.tracking.results import folder as files
from gapless.tracking.results.images import Images
from gapless.wording import name_key

NOTES = "notes.json"


def correct_notes(
    folder: str | Path,
    notes: Mapping[str, str],
    *,
    recording: str | Path | None = None,
    instrument: InstrumentLike | None = None,
) -> dict[str, str]:
    """Correct a plate's notes in its results, its report and all later analyses, and return them.

    Results that are open elsewhere must be opened again.

    Args:
        folder: The plate's results folder.
        notes: Those to change, such as ``{"strain": "N2"}``. An empty text removes a note.
        recording: The plate's recording, if `folder` holds no results yet.
        instrument: For a recording that does not hold its own.
    """
    folder = Path(folder).resolve()
    if recording is None and not is_results(folder):
        raise GaplessError(f"{folder} holds no results; name a folder that 'gapless analyze' wrote")
    files.check_writable(folder, overwrite=True)
    with writing_lock(folder, within=True):
        if recording is not None and not is_results(folder):
            with open_plate(Path(recording), instrument) as source:
                apply_corrected_notes(source, folder)
                _store(folder, source, corrected := _changed(source.record.notes, notes))
            return corrected
        automatic = files.read_automatic(folder)
        record = replace(automatic.record, notes=_changed(automatic.record.notes, notes))
        try:
            images = load_results(folder).open_images()
        except GaplessError:  # they were archived, so only these results can take the notes
            (folder / NOTES).unlink(missing_ok=True)
        else:
            with images:
                _store(folder, images, record.notes)
        files.write_header(folder, replace(automatic, record=record))
        load_results(folder).save()
    return record.notes


def open_plate(path: Path, instrument: InstrumentLike | None) -> Recording | Reconstruction:
    if kind_of(path) == "reconstruction":
        return open_reconstruction(path)
    return open_recording(path, instrument)


def apply_corrected_notes(source: Recording | Images, folder: Path) -> None:
    """Give an open recording, or its images, the notes that were corrected for it in `folder`."""
    if (path := folder / NOTES).exists():
        with explaining_damage(path):
            stored = read_json(path)
            if stored["recording"] == _identity(source):
                notes = {str(name): str(text) for name, text in stored["notes"].items()}
                source.record = replace(source.record, notes=notes)


def _changed(notes: Mapping[str, str], changes: Mapping[str, str]) -> dict[str, str]:
    known = {"note": "text", "notes": "text"} | {name_key(name): name for name in notes}
    merged = dict(notes)
    for name, text in changes.items():
        merged[known.get(name_key(name), name_key(name))] = text.strip()
    return {name: text for name, text in merged.items() if name and text}


def _identity(source: Recording | Images) -> str:
    return fingerprint(source) if isinstance(source, Recording) else recording_identity(source)


def _store(folder: Path, source: Recording | Images, notes: Mapping[str, str]) -> None:
    with atomic_write(folder / NOTES) as draft:
        draft.write_bytes(to_json({"recording": _identity(source), "notes": notes}))
