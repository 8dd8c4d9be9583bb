"""Live mode: its buttons and tabs, and previews passed to the canvas as fast as it draws them."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QPushButton

from gapless.app.desktop.preferences import Preferences
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.live.fields import keep_room
from gapless.app.gui.live.operate_tab import OperateTab
from gapless.app.gui.live.preview_tab import PreviewTab
from gapless.app.gui.live.record_tab import RecordTab
from gapless.app.gui.live.setup_tab import SetUpTab
from gapless.app.gui.relay import follow, when_done
from gapless.app.gui.widgets import BAD, CAUTION, GOOD, Note, button, row
from gapless.app.live.actions import DeviceChoices, read_choices
from gapless.app.live.preview import Preview
from gapless.app.live.session import LiveSession
from gapless.app.viewing.scene import CanvasScene

_UNDRAWN_S = 1.0  # after this long the canvas is taken to be hidden, or to have nothing to draw
_CLOSE_UP_FPS, _YIELDING_FPS = 30, 10  # each costs a composition of the whole window


class LiveMode:
    def __init__(
        self,
        session: LiveSession,
        canvas: Canvas,
        preferences: Preferences,
        come_forward: Callable[[], None],
    ) -> None:
        self.session, self._canvas, self._come_forward = session, canvas, come_forward
        self.recording = RecordTab(session, preferences)
        self.set_up = SetUpTab(session, canvas, preferences, self.recording.chosen_folder)
        self.operate = OperateTab(session, self.recording.chosen_folder)
        self.preview = PreviewTab(session, canvas, preferences)
        self.pages = {
            "Operate": self.operate,
            "Record": self.recording,
            "Preview": self.preview,
            "Set-up": self.set_up,
        }
        self.start = button("▶ Live", "Acquire and preview without saving", self._start, "F5")
        self.snap = button("Snap", "Show one frame, without saving it", self._snap, "F6")
        self.record = button("● Record", "Save frames as set on the Record tab", self._record, "F7")
        self.stop = button(
            "■ Stop", "End the recording, or else the acquisition", self._stop, "F8", urgent=True
        )
        self.mark = button("Mark", "Store the Record tab's event", self._mark, "F9", urgent=True)
        self.light = Note("Light off", "Whether the light is on now")
        self.light.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.buttons = row(
            self.start, self.snap, self.stop, self.record, self.mark, self.light, even=True
        )
        for control in (self.record, self.mark):
            keep_room(control)
        self._covered = False
        self._on_its_way: tuple[Preview, float] | None = None
        self._raw: CanvasScene | None = None
        self._close_up_s = 0.0
        follow(session.devices_changed, self._read_choices, self.operate)
        if session.array:
            self._read_choices()

    def draw_next(self) -> bool:
        """Put the next preview on the canvas, once the last is on the screen; say if one was."""
        if self._on_its_way and time.perf_counter() - self._on_its_way[1] > _UNDRAWN_S:
            self.on_drawn()
        tab, worker = self.preview, self.session.worker
        if self._give_way_to_tiles() or worker is None:
            return False
        worker.ask_for(tab.request())
        preview = None if self._on_its_way else self.session.take()
        if preview:
            self._on_its_way = preview, time.perf_counter()
            tab.show_preview(preview)
            self._canvas.show(preview.scene, tab.chosen, exact=not self.session.running)
        elif (raw := worker.raw) and raw is not self._raw and not worker.has_previewed:
            self._raw = raw
            self._canvas.show(raw, None)
        close_up_fps = _YIELDING_FPS if worker.trace_lacks_frames else _CLOSE_UP_FPS
        if preview or time.perf_counter() - self._close_up_s >= 1 / close_up_fps:
            self._close_up_s = time.perf_counter()
            tab.show_close_up()
        return preview is not None

    def on_drawn(self) -> None:
        """The canvas has reached the screen: only now does a preview count."""
        if self._on_its_way:
            self.session.shown(self._on_its_way[0])
            self._on_its_way = self._raw = None

    def resume(self) -> None:
        """Take the canvas back from review mode."""
        if self.session.last:
            self._canvas.show(self.session.last.scene, self.preview.chosen)

    def refresh(self) -> None:
        session, array = self.session, self.session.array
        acquiring, lit = session.recordings.acquiring, array is not None and array.light_on
        for control in (self.start, self.snap, self.record):
            control.setEnabled(not acquiring)
        self.mark.setEnabled(acquiring)
        for control in (self.record, self.mark):
            control.setVisible(acquiring or not self.set_up.isVisible())
        _colour(self.start, GOOD if session.running else None)
        _colour(self.record, BAD if acquiring else None)
        self.light.say("Light on" if lit else "Light off", CAUTION if lit else None)
        self.operate.refresh()
        self.set_up.refresh()
        self.recording.refresh()  # also while hidden: it keeps the frames for a pre-trigger
        if session.last and self.preview.isVisible():
            self.preview.refresh(session.last)

    def remembered(self) -> dict[str, Any]:
        """Fields of `Preferences`."""
        values = self.recording.remembered()
        values["live"]["faults"] = self.set_up.cameras.faults.remembered()
        shown = {"show_sensors": self.preview.sensors.value, "tail_s": self.preview.trails.value}
        return values | shown

    def _give_way_to_tiles(self) -> bool:
        """Nobody takes previews while Set-up's tiles hide them, which frees the processor."""
        was_covered, self._covered = self._covered, self.set_up.cover_canvas()
        if self._covered:
            self._canvas.scene = None  # and with it go the frame's warnings
        elif was_covered and self.session.running:
            self.session.take()  # it has waited since the tiles came
        elif was_covered:
            self.resume()
        return self._covered

    def _read_choices(self) -> None:
        def show(choices: DeviceChoices) -> None:
            self.operate.show_choices(choices)
            self.set_up.show_choices(choices)
            self.recording.stimuli.show_choices(choices)

        reading = self.session.later("Reading the presets", partial(read_choices, self.session))
        when_done(reading, show, self.operate)

    def _begin(self) -> None:
        self._come_forward()
        self._canvas.revive()

    def _start(self) -> None:
        self._begin()
        self.session.later("Starting", self.session.start)

    def _snap(self) -> None:
        self._begin()
        self.session.later("Taking a frame", self.session.snap)

    def _record(self) -> None:
        self.session.record(self.recording.request())
        self._begin()
        self.refresh()

    def _stop(self) -> None:
        self.session.stop_now()

    def _mark(self) -> None:
        self.session.recordings.mark(self.recording.event_name.value)


def _colour(control: QPushButton, colour: str | None) -> None:
    style = f"QPushButton {{ background: {colour}; color: white; }}" if colour else ""
    if style != control.styleSheet():
        control.setStyleSheet(style)
