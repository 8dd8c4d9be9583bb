"""Live mode: the four buttons, and previews passed to the canvas as fast as it draws them."""

import time
from collections.abc import Callable

from gapless.app.desktop.preferences import Preferences
from gapless.app.gui.canvas.stage import Stage
from gapless.app.gui.live.operate_tab import OperateTab
from gapless.app.gui.live.preview_tab import PreviewTab
from gapless.app.gui.widgets import button, row
from gapless.app.live import actions
from gapless.app.live.preview import Preview
from gapless.app.live.session import LiveSession
from gapless.app.viewing.scene import Wishes

_UNDRAWN_S = 1.0  # after this long the canvas is taken to be hidden, or to have nothing to draw


class LiveMode:
    def __init__(
        self,
        session: LiveSession,
        stage: Stage,
        preferences: Preferences,
        come_forward: Callable[[], None],
    ) -> None:
        self.session, self._stage, self._come_forward = session, stage, come_forward
        self.operate = OperateTab(session, preferences)
        self.preview = PreviewTab(stage, preferences)
        self.start = button("▶ Live", "Film and preview without saving", self._start, "F5")
        self.snap = button("Snap", "Show one frame, without saving it", self._snap, "F6")
        self.record = button("● Record", "Save frames as set under Recording", self._record, "F7")
        self.stop = button("■ Stop", "End the recording, or else the filming", self._stop, "F8")
        self.buttons = row(self.start, self.snap, self.record, self.stop, even=True)
        self._on_its_way: tuple[Preview, float] | None = None

    def draw_next(self) -> bool:
        """Put the next preview on the canvas, once the last is on the screen; say if one was."""
        if self._on_its_way and time.perf_counter() - self._on_its_way[1] > _UNDRAWN_S:
            self.on_drawn()
        tab, worker = self.preview, self.session.worker
        if worker:
            view = self._stage.field.view()
            worker.wishes = Wishes(view, tab.chosen, tab.sensors.value, tab.tail.value)
        if self._on_its_way or not (preview := self.session.take()):
            return False
        self._on_its_way = preview, time.perf_counter()
        self._stage.show(preview.scene, tab.chosen, exact=not self.session.running)
        if tab.isVisible():
            tab.show_preview(preview)
        return True

    def on_drawn(self) -> None:
        """The canvas has reached the screen: only now does a preview count."""
        if self._on_its_way:
            self.session.shown(self._on_its_way[0])
            self._on_its_way = None

    def resume(self) -> None:
        """Take the canvas back from review mode."""
        if self.session.last:
            self._stage.show(self.session.last.scene, self.preview.chosen)

    def refresh(self) -> None:
        session = self.session
        session.announce_faults()
        session.recordings.announce_finished()
        filming = session.recordings.filming
        self.snap.setEnabled(not filming)
        self.record.setEnabled(not filming)
        self.operate.refresh()
        if session.last and self.preview.isVisible():
            self.preview.refresh(session.last)

    def _begin(self, name: str, action: Callable[[], object]) -> None:
        self._come_forward()
        self._stage.revive()
        self.session.later(name, action)

    def _start(self) -> None:
        self._begin("Starting", self.session.start)

    def _snap(self) -> None:
        self._begin("Taking a frame", self.session.snap)

    def _record(self) -> None:
        take = self.operate.record.take()
        self.record.setEnabled(False)
        self._begin("Preparing to record", lambda: actions.record(self.session, take))

    def _stop(self) -> None:
        if self.session.recordings.filming:
            self.session.recordings.stop()  # at once, whatever job is running
        else:
            self.session.jobs.cancel()
            self.session.later("Stopping", self.session.stop)
