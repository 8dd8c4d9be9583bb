"""The one dock widget that holds the application, in our window or in anyone's napari."""

import inspect
import time
from contextlib import ExitStack
from pathlib import Path

from napari import Viewer
from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QBoxLayout, QFrame, QMenu, QScrollArea, QSizePolicy, QTabWidget, QWidget

from gapless.app.desktop.jobs import reported
from gapless.app.desktop.messages import Inbox
from gapless.app.desktop.preferences import Preferences, load_preferences, save_preferences
from gapless.app.gui import dialogs, remembering
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.footer import Footer
from gapless.app.gui.help import fill_help_menu
from gapless.app.gui.host import Host, main_window
from gapless.app.gui.input import ignore_stray_wheel
from gapless.app.gui.live.live_mode import LiveMode
from gapless.app.gui.relay import follow
from gapless.app.gui.review.plates_tab import PlatesTab
from gapless.app.gui.review.review_tab import ReviewTab
from gapless.app.gui.widgets import USERS_ACTION, button, column, flat, holding, row
from gapless.app.live import status
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.plugin import SOURCE_KEY, is_readable
from gapless.app.review.plate_list import QUEUE
from gapless.app.review.session import ANALYSIS, EXPORT, ReviewSession
from gapless.logs import logging_to_file

WIDTH_PX = 520

_TICK_MS = 20
_REFRESH_S = 0.5


class Panel(QWidget):
    """Both modes. It polls their sessions for frames, and is told of every other change."""

    def __init__(
        self,
        napari_viewer: Viewer,
        live: LiveSession | None = None,
        review: ReviewSession | None = None,
        *,
        remember: bool = True,
    ) -> None:
        super().__init__()
        # napari hands plugins a proxy, which would wrap every array of every frame.
        self.viewer: Viewer = inspect.unwrap(napari_viewer)
        self.host: Host | None = None
        self.owns_window = False
        self._remember = remember
        self.inbox = Inbox()
        self._listening = ExitStack()
        self._listen()
        self.preferences = load_preferences() if remember else Preferences()
        live = live or LiveSession(Setup())
        if remember and live.array is None:
            live.setup = remembering.remembered_setup(self.preferences)
            live.initial_controls = self.preferences.controls
        self.canvas = Canvas(self.viewer)
        self.canvas.on_click = self._on_click
        self.live = LiveMode(live, self.canvas, self.preferences, self._leave_review)
        self.review = ReviewTab(
            review or ReviewSession(live.setup.backend),
            self.canvas,
            lambda: self.live.preview.trails.value,
            lambda: live.recordings.finished[0] if live.recordings.finished else None,
        )
        review = self.review.session
        self.plates = PlatesTab(review, self.open)
        queues = [live.jobs, review.jobs, review.plates.queue, review.drawing]
        self.footer = Footer(queues, self.inbox)
        self.tabs = QTabWidget()
        ignore_stray_wheel(self.tabs.tabBar())
        self.tabs.tabBar().setStyleSheet("QTabBar::tab { padding: 5px 6px; }")
        self.tabs.tabBar().setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self._pages: dict[str, QWidget] = {
            **self.live.pages,
            "Plates": self.plates,
            "Review": self.review,
        }
        self._camera_buttons = holding(self.live.buttons, 4)
        for name, page in self._pages.items():
            scroll = QScrollArea(widgetResizable=True)
            scroll.setFrameShape(QFrame.Shape.NoFrame)
            scroll.setWidget(page)
            self.tabs.addTab(holding(column(scroll)), name)
        self.tabs.currentChanged.connect(self._on_page)
        follow(review.listed, lambda: self.show_page(self.plates), self)
        for signal in (live.changed, review.changed, review.jobs.changed):
            follow(signal, self._refresh_soon, self)
        menu = QMenu(self)
        fill_help_menu(menu, self)
        self.help = button(
            "Help",
            "The manual, the keys and the log file",
            lambda: menu.popup(self.help.mapToGlobal(self.help.rect().bottomLeft())),
            "F1",
        )
        self.corner = row(flat(self.help))
        self.tabs.setCornerWidget(holding(self.corner))
        layout = column(self.tabs, self.footer)
        layout.setStretchFactor(self.tabs, 1)
        layout.setContentsMargins(4, 2, 4, 2)
        self.setLayout(layout)
        self.setMinimumWidth(WIDTH_PX - 20)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._reviewing = self._closing = self._ticking = False
        self._refreshed_s = 0.0
        self._timer = QTimer(self, interval=_TICK_MS)
        self._timer.timeout.connect(self._tick)
        self._on_page()

    def sizeHint(self) -> QSize:  # noqa: N802
        return QSize(WIDTH_PX, 640)

    def showEvent(self, event: QShowEvent) -> None:  # noqa: N802
        if self.host is None and (window := main_window(self)):
            self.host = Host(
                self,
                window,
                may_close=self._may_close,
                on_drop=self.open,
                is_ours=lambda path: (self.owns_window and path.is_dir()) or is_readable(path),
                on_drawn=self.live.on_drawn,
            )
            window.addDockWidget(Qt.DockWidgetArea.BottomDockWidgetArea, self.review.playback.dock)
            self.review.playback.dock.hide()
            if self.host.canvas:
                self.canvas.attach(self.host.canvas)
        self._carry_on_if_shown()

    def event(self, event: QEvent) -> bool:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.shut_down()  # napari has removed the dock
            self.canvas.detach()
            self.review.playback.dock.setParent(self.review)
        return super().event(event)

    @property
    def page(self) -> QWidget:
        """The tab in front."""
        return list(self._pages.values())[self.tabs.currentIndex()]

    @property
    def _after_the_experiment(self) -> bool:
        return self.page in (self.plates, self.review)

    def show_page(self, page: QWidget) -> None:
        self.tabs.setCurrentIndex(list(self._pages.values()).index(page))

    def open(self, path: Path) -> None:
        """Review a raw recording, a reconstruction or results, or list a folder's plates."""
        self.review.session.open(path)
        self.show_page(self.review)

    def catch_up(self) -> bool:
        """Draw and refresh without waiting for the timer; say if review has nothing left to do."""
        session = self.review.session
        was_idle = session.idle  # else what has just been worked out may not be drawn yet
        self._refresh_soon()
        self._tick()
        return was_idle and session.idle

    def shut_down(self) -> None:
        """Remember the settings, let the devices go, and wait until all is on disk."""
        if not self._timer.isActive():
            return
        self._timer.stop()
        if self._remember:
            with reported("Saving the settings"):
                self._save_preferences()
        for session in (self.live.session, self.review.session):
            with reported("Closing"):
                session.close()
        dialogs.keep_our_keys(False)
        self._listening.close()
        self.canvas.clear()

    def _listen(self) -> None:
        self._listening.close()
        self._listening.enter_context(logging_to_file())
        self.inbox.listen()
        self._listening.callback(self.inbox.stop_listening)

    def _carry_on_if_shown(self) -> None:
        if self.window().isVisible() and not self._timer.isActive():
            self._listen()
            self._timer.start()

    def _tick(self) -> None:
        if self._ticking:  # napari may process events from within a call of ours
            return
        self._ticking = True
        with reported("Drawing"):
            self._take_over_opened_layers()
            self._choose_mode()
            self.review.session.save_if_due()
            self.canvas.keep_marks_in_scale()
            drew = self.review.draw_next() if self._reviewing else self.live.draw_next()
            # Any repaint makes Qt compose the whole window again, so ours go with the canvas's.
            waited_s = time.monotonic() - self._refreshed_s
            if waited_s > _REFRESH_S * (1 if drew else 2) or (self._reviewing and drew):
                self._refresh()
        self._ticking = False
        if self._closing and self.host and not self.live.session.recordings.busy:
            self._closing = False
            self.host.window.close()

    def _on_page(self) -> None:
        page = self.tabs.currentWidget().layout()
        assert isinstance(page, QBoxLayout)
        page.insertWidget(0, self._camera_buttons)
        self._show_camera_buttons()
        self._refresh_soon()

    def _show_camera_buttons(self) -> bool:
        """They are on the live pages, and on the others too while there is something to stop."""
        session = self.live.session
        wanted = not self._after_the_experiment or session.running or session.recordings.acquiring
        self._camera_buttons.setVisible(wanted)
        return wanted

    def _refresh_soon(self, *_: object) -> None:
        """At the next tick, so that many announcements cost one refresh."""
        self._refreshed_s = 0.0

    def _refresh(self) -> None:
        self._refreshed_s, session = time.monotonic(), self.live.session
        self.live.refresh()
        if self.page is self.plates:
            self.plates.refresh()
        if self._reviewing or self.page is self.review:
            self.review.refresh()
        dialogs.keep_our_keys(session.running or session.jobs.current is not None)
        self.footer.show_metrics(
            status.metrics_line(session) if self._show_camera_buttons() else ""
        )
        self.footer.show_recording(status.recording_state(session.recordings))
        self.footer.show_warnings(self.canvas.scene.quality.warnings if self.canvas.scene else ())
        self.footer.show_work()

    def _choose_mode(self) -> None:
        reviewing = self._after_the_experiment and self.review.session.opened is not None
        if reviewing == self._reviewing or (self._reviewing and self._after_the_experiment):
            return
        self._reviewing = reviewing
        self.review.playback.dock.setVisible(reviewing)
        if not reviewing:
            self.review.leave()
            self.live.resume()

    def _take_over_opened_layers(self) -> None:
        """What File > Open has read through our reader is reviewed, in our own window."""
        if not self.owns_window:
            return
        opened = [layer for layer in self.viewer.layers if SOURCE_KEY in layer.metadata]
        for layer in opened:
            self.viewer.layers.remove(layer)
        if opened:
            self.open(Path(opened[-1].metadata[SOURCE_KEY]))

    def _leave_review(self) -> None:
        if self._after_the_experiment:
            self.show_page(self.live.operate)

    def _on_click(self, y_um: float, x_um: float, keys: set[str]) -> None:
        with reported("The click", USERS_ACTION):
            if self._reviewing:
                self.review.on_click(y_um, x_um, keys)
            elif (animal := self.canvas.animal_at(y_um, x_um)) is not None:
                self.live.preview.chosen = animal
                self.show_page(self.live.preview)
            self._refresh()

    def _may_close(self) -> bool:
        recordings = self.live.session.recordings
        if not recordings.busy:
            if not self._may_leave_review():
                return False
            self.shut_down()
            QTimer.singleShot(0, self, self._carry_on_if_shown)  # napari may yet refuse to close
            return True
        question = "A recording is under way. End it, save its frames, and then close?"
        if not self._closing and dialogs.confirm(self, "Close", question):
            self._closing = True
            recordings.stop()
        return False

    def _may_leave_review(self) -> bool:
        session = self.review.session
        job = session.plates.queue.current or session.jobs.current
        if job and job.name in (QUEUE, ANALYSIS, EXPORT):
            question = f"{job.name} is under way. Stop it and close?"
            later = " Analyse carries on from here another time." if job.name != EXPORT else ""
            if not dialogs.confirm(self, "Close", question + later):
                return False
        if reason := session.why_unsaved():
            question = (
                f"The tables do not show every correction yet: {reason}.\n\nThe corrections are "
                "kept, and reach the tables when these results are next opened. Close anyway?"
            )
            return dialogs.confirm(self, "Close", question)
        return True

    def _save_preferences(self) -> None:
        values = remembering.setup_to_remember(self.live.session) | self.live.remembered()
        if self.owns_window and self.host:
            values |= remembering.layout_to_remember(self.host.window)
        self.preferences = self.preferences.replace(**values)
        save_preferences(self.preferences)
