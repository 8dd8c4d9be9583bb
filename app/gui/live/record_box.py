"""Where and how long to record, and whether that will fit."""

from pathlib import Path
from typing import Any

from magicgui.widgets import LineEdit
from rich.filesize import decimal

from gapless.app.desktop.preferences import Preferences, default_folder
from gapless.app.gui.widgets import (
    BAD,
    Note,
    column,
    field,
    form,
    number,
    path_field,
    row,
    tick_box,
)
from gapless.app.live.recording import Take
from gapless.app.live.session import LiveSession


class RecordBox:
    def __init__(self, session: LiveSession, preferences: Preferences) -> None:
        self._session = session
        folder = preferences.folder or default_folder()
        self.folder = path_field("Folder", "Where recordings are saved", mode="d", value=folder)
        self.name = field(
            LineEdit, "Name", "A number is added, so nothing is overwritten", value=preferences.name
        )
        self.length = number("Length (s)", "Stop ends it sooner; 0 is one frame", 0, 86400)
        self.length.value = preferences.length_s
        self.pre_trigger = number("Pre-trigger (s)", "Begin this long before the click", 0, 60, 0.5)
        self.pre_trigger.value = preferences.pre_trigger_s
        self.sparse = tick_box(
            "Sparse (lossy)", "Keep only the lit tiles", value=preferences.sparse
        )
        self.verdict = Note(tip="Weighed against memory, free space and the disk's speed")
        pair = row(form(self.name, self.sparse), form(self.length, self.pre_trigger), even=True)
        self.layout = column(form(self.folder), pair, self.verdict)
        self._weighed = self.take()
        for control in (self.folder.line_edit, self.name):
            control.native.editingFinished.connect(self._settle)

    def take(self) -> Take:
        return Take(
            Path(self.folder.value).expanduser(),
            self.name.value,
            self.length.value,
            self.pre_trigger.value,
            self.sparse.value,
        )

    def refresh(self) -> None:
        array, worker = self._session.array, self._session.worker
        recordings = self._session.recordings
        # Weighing writes to the folder, so a path that is still being typed is left alone.
        if not self.folder.line_edit.native.hasFocus():
            self._settle()
        if array is None or worker is None:
            self.verdict.say("Go live to see whether it will fit.")
            return
        recordings.weigh(array, worker, self._weighed)
        if verdict := recordings.verdict:
            self.verdict.say(verdict.text, None if verdict.fits else BAD)
        else:
            frames = self._weighed.protocol(array.instrument).frames
            size = f"{frames} frames, at most {decimal(frames * array.ring.frame_bytes)}."
            advice = "Measuring the disk…" if array.running else "Go live to see whether it fits."
            self.verdict.say(f"{size} {advice}")

    def remembered(self) -> dict[str, Any]:
        take = self.take()
        return vars(take) | {"folder": str(take.folder)}

    def _settle(self) -> None:
        self._weighed = self.take()
