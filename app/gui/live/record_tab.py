"""The Record tab: the notes, the file, the protocol and its stimuli, and whether it will fit."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import LineEdit
from qtpy.QtWidgets import QWidget

from gapless import wording
from gapless.app.desktop.messages import for_the_window
from gapless.app.desktop.preferences import Preferences, default_folder
from gapless.app.gui import dialogs
from gapless.app.gui.live.fields import count, restore, values_of
from gapless.app.gui.live.stimuli_box import StimuliBox
from gapless.app.gui.widgets import (
    BAD,
    Note,
    button,
    column,
    field,
    form,
    heading,
    holding,
    number,
    path_field,
    row,
    tick_box,
)
from gapless.app.live.recording import RecordingRequest
from gapless.app.live.session import LiveSession
from gapless.errors import GaplessError

_KEPT_APART = ("name", "length_s", "pre_trigger_s", "sparse")  # fields of `Preferences` itself


class RecordTab(QWidget):
    """What it shows during a recording is what is being recorded, so it is disabled meanwhile."""

    def __init__(self, session: LiveSession, preferences: Preferences) -> None:
        super().__init__()
        self._session = session
        folder = preferences.folder or default_folder()
        self.strain = field(LineEdit, "Strain", "Stored with the recording, as in N2")
        self.condition = field(LineEdit, "Condition", "Stored too; plates are compared by it")
        self.text = field(LineEdit, "Notes", "Anything else that should stay with the recording")
        self.folder = path_field("Folder", "Where recordings are saved", mode="d", value=folder)
        self.name = field(LineEdit, "Name", "A number is added, so nothing is overwritten")
        self.sparse = tick_box("Sparse (lossy)", "Keep only the lit tiles")
        self.length = number("Length (s)", "Of each burst; Stop ends it; 0 is one frame", 0, 86400)
        self.pre_trigger = number(
            "Pre-trigger (s)", "Begin a single burst this long before the click", 0, 60, 0.5
        )
        self.bursts = count("Bursts (n)", "More than 1 makes a time-lapse, dark between", 100_000)
        self.interval = number("Interval (s)", "From one burst's start to the next", 0, 1e7)
        self.z_range = number("Z range (µm)", "A z-stack's span round the focus", 0, 1e5, 10, 1)
        self.z_range.native.setSpecialValueText("no z-stack")
        self.z_step = number("Z step (µm)", "A burst is taken at each step", 0.1, 1e4, 5, 1)
        self.interval.value, self.z_step.value = 60, 20
        self.event_name = field(LineEdit, "Event", "The name that Mark (F9) stores", value="event")
        self._notes = {"strain": self.strain, "condition": self.condition, "text": self.text}
        self._protocol = {
            "name": self.name,
            "length_s": self.length,
            "pre_trigger_s": self.pre_trigger,
            "sparse": self.sparse,
            "bursts": self.bursts,
            "interval_s": self.interval,
            "z_range_um": self.z_range,
            "z_step_um": self.z_step,
        }
        # Not the notes: yesterday's strain must not be stored with today's plate.
        self._remembered = self._protocol | {"event": self.event_name}
        restore(self._remembered, preferences.live | preferences.model_dump(include={*_KEPT_APART}))
        self.stimuli = StimuliBox(preferences.live.get("stimuli"))
        self.space = Note(tip="Checked against memory, free space and the disk's speed")
        self.elsewhere = button("Save elsewhere…", "Move the recording to a disk", self._move)
        self.give_up = button("Give up", "List the frames in memory as lost", self._give_up)
        self._rescue = holding(row(self.elsewhere, self.give_up, None))
        self._rescue.hide()
        self._lay_out()
        self._folder = self.chosen_folder()
        self.folder.line_edit.native.editingFinished.connect(self._settle_folder)
        for control in (self.bursts, self.z_range):
            control.changed.connect(self._enable_what_applies)
        self._enable_what_applies()

    def request(self) -> RecordingRequest:
        """What is shown. Only the stimuli can be wrong before it is tried."""
        values = values_of(self._protocol) | {"bursts": round(self.bursts.value)}
        notes = {name: text.strip() for name, text in values_of(self._notes).items()}
        return RecordingRequest(
            self.chosen_folder(),
            **values,
            stimuli=self.stimuli.stimuli(),
            notes={name: text for name, text in notes.items() if text},
        )

    def chosen_folder(self) -> Path:
        return Path(self.folder.value).expanduser()

    def refresh(self) -> None:
        recordings = self._session.recordings
        self._settings.setEnabled(not recordings.acquiring)
        self._rescue.setVisible(recordings.stuck is not None)
        if (array := self._session.array) and array.works_in_bursts:
            self.pre_trigger.value = 0
        self._enable_what_applies()
        try:
            self._show_space()
        except GaplessError as error:
            self.space.say(for_the_window(f"Cannot record: {error}."), BAD)

    def remembered(self) -> dict[str, Any]:
        """Fields of `Preferences`."""
        live = values_of(self._remembered) | {"stimuli": self.stimuli.remembered()}
        apart = {name: live.pop(name) for name in _KEPT_APART}
        return apart | {"folder": str(self.chosen_folder()), "live": live}

    def _lay_out(self) -> None:
        pair = partial(row, even=True)
        self._settings = holding(
            column(
                heading("Plate"),
                pair(form(self.strain), form(self.condition)),
                form(self.text),
                heading("File"),
                form(self.folder),
                pair(form(self.name), form(self.sparse)),
                heading("Protocol"),
                pair(
                    form(self.length, self.bursts, self.z_range),
                    form(self.pre_trigger, self.interval, self.z_step),
                ),
                row(heading("Stimuli"), None, self.stimuli.add),
                self.stimuli,
            )
        )
        marks = pair(form(self.event_name), Note("F9 marks it during a recording."))
        self.setLayout(column(self._rescue, self._settings, marks, self.space, None))

    def _show_space(self) -> None:
        array, worker = self._session.array, self._session.worker
        recordings = self._session.recordings
        if array is None or worker is None:
            self.space.say("Press Live to see whether it will fit.")
            return
        if recordings.busy:
            self.space.say("")
            return
        # The check writes to the folder, so a path that is still being typed is left alone.
        if not self.folder.line_edit.native.hasFocus():
            self._settle_folder()
        live = self._session.is_live
        request = replace(self.request(), folder=self._folder)
        frames = (protocol := request.protocol(array.instrument)).frames * protocol.burst_count
        recordings.check_space(array, worker, request, live=live)
        if space := recordings.space:
            self.space.say(for_the_window(space.text), None if space.fits else BAD)
        else:
            size = f"{frames} frames, at most {wording.size(frames * array.ring.frame_bytes)}."
            advice = "Checking disk speed…" if live else "Press Live to see if it fits."
            self.space.say(f"{size} {advice}")

    def _settle_folder(self) -> None:
        self._folder = self.chosen_folder()

    def _enable_what_applies(self, *_: object) -> None:
        self.interval.enabled, self.z_step.enabled = self.bursts.value > 1, self.z_range.value > 0
        is_single = self.bursts.value == 1 and not self.z_range.value
        array = self._session.array
        self.pre_trigger.enabled = is_single and not (array and array.works_in_bursts)

    def _move(self) -> None:
        recorder = self._session.recordings.stuck
        if recorder and (folder := dialogs.ask_folder(self, "A folder on another disk")):
            self.folder.value = folder
            self._session.later("Moving the recording", partial(recorder.continue_in, folder))

    def _give_up(self) -> None:
        recorder = self._session.recordings.stuck
        question = "The frames that wait in memory will be lost. Give them up?"
        if recorder and dialogs.confirm(self, "Give up", question):
            recorder.stop(abandon=True)
