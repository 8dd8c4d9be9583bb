"""The top of the panel, seen in every mode: rates, a recording's state, work in hand, messages.

Its height is fixed, so that no control moves under the pointer when something is said.
"""

import html
import logging
import time
from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QProgressBar, QTextBrowser, QWidget

from gapless.app.desktop.jobs import Job, Jobs
from gapless.app.desktop.messages import Inbox, for_the_window
from gapless.app.gui.relay import follow
from gapless.app.gui.widgets import BAD, CAUTION, GOOD, Note, Readout, button, column, holding, row
from gapless.app.live.status import RecordingState
from gapless.logs import warning_kind

_LINES = 5  # the messages have those that the rest leaves free
_BRIEF_JOB_S = 0.7
_WARNING_S = 3.0  # a frame's warning stays this long, so that one which flickers can be read
_COLOURS = {"OK": GOOD, "at risk": CAUTION, "lost": BAD}


class Header(QWidget):
    def __init__(self, queues: Sequence[Jobs], inbox: Inbox) -> None:
        super().__init__()
        self._queues, self._inbox = queues, inbox
        self._frame_warnings: dict[str, tuple[str, float]] = {}
        self._shown_html = ""
        self.metrics = Readout("", "Rates, and the time from exposure to display")
        self.work = Readout("", "The work in hand")
        self.progress = _bar("%p%", "How far the work has come")
        self.cancel = button("Cancel", "Stop this work", self._cancel)
        self.recording = Note(tip="The recording, and any frames that it lost")
        self.buffer = _bar("Buffer %p%", "The share of the reserved memory that awaits the disk")
        self.messages = QTextBrowser()
        self.messages.setAccessibleName("Messages")
        self.messages.setFrameShape(QFrame.Shape.NoFrame)
        self.messages.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.messages.setStyleSheet("QTextBrowser { background: transparent; padding: 0; }")
        self.messages.setMinimumHeight(1)
        self.messages.document().setDocumentMargin(0)
        self.dismiss = button("✕", "Dismiss the messages", self._dismiss)
        self._lay_out()
        follow(inbox.changed, self.show_messages, self)
        for queue in queues:
            follow(queue.changed, self.show_work, self)

    def _lay_out(self) -> None:
        self._work_row = _text_row(self.work, self.progress, self.cancel)
        self._recording_row = _text_row(self.recording, self.buffer)
        self.cancel.setStyleSheet("padding: 1px 6px;")
        said = _text_row(self.messages, holding(column(self.dismiss, None)))
        layout = column(self.metrics, self._recording_row, self._work_row, said)
        layout.setSpacing(2)
        layout.setStretch(3, 1)
        layout.setContentsMargins(0, 0, 0, 0)
        self.setLayout(layout)
        self.setFixedHeight(_LINES * (self.fontMetrics().lineSpacing() + 5))
        for part in (self._work_row, self._recording_row, self.dismiss):
            part.hide()

    def show_metrics(self, text: str) -> None:
        self.metrics.say(text)
        self.metrics.setVisible(bool(text))

    def show_messages(self) -> None:
        """Errors first, and otherwise the newest."""
        logged = self._inbox.current()
        kinds = {warning_kind(each.text).rstrip(".") for each in logged}
        lines = [(each.text, each.level) for each in logged]
        lines += [
            (text, logging.WARNING)
            for kind, (text, until_s) in self._frame_warnings.items()
            if time.monotonic() < until_s and kind not in kinds
        ]
        lines.sort(key=lambda line: line[1] < logging.ERROR)
        if (text := "".join(_paragraph(*line) for line in lines)) != self._shown_html:
            self._shown_html = text
            self.messages.setHtml(text)
        self.dismiss.setVisible(any(each.level >= logging.WARNING for each in logged))

    def show_warnings(self, warnings: Sequence[str]) -> None:
        """Say why the frame in view should not be trusted."""
        for text in map(for_the_window, warnings):
            until_s = time.monotonic() + _WARNING_S
            self._frame_warnings[warning_kind(text).rstrip(".")] = text, until_s
        self.show_messages()

    def show_recording(self, state: RecordingState | None) -> None:
        self._recording_row.setVisible(state is not None)
        if state:
            self.recording.say(state.text, _COLOURS[state.level])
            self.buffer.setVisible(state.buffer_fill is not None)
            self.buffer.setValue(round(100 * (state.buffer_fill or 0)))

    def show_work(self) -> None:
        job = self._job()
        self._work_row.setVisible(job is not None)
        if job:
            self.work.say(f"{job.stage or job.name}…")
            self.progress.setVisible(job.total > 0)
            self.cancel.setVisible(job.total > 0)
            self.progress.setValue(round(100 * job.done / max(job.total, 1)))

    def _job(self) -> Job | None:
        """Brief jobs pass unseen, so that the line does not flicker at every click."""
        jobs = (queue.current for queue in self._queues)
        return next((job for job in jobs if job and job.age_s > _BRIEF_JOB_S), None)

    def _cancel(self) -> None:
        if job := self._job():
            job.cancel()

    def _dismiss(self) -> None:
        self._inbox.clear()
        self.show_messages()


def _paragraph(text: str, level: int) -> str:
    colour = BAD if level >= logging.ERROR else CAUTION
    style = f"background-color: {colour}; color: white;" if level >= logging.WARNING else ""
    return f'<p style="margin: 0 0 2px 0; {style}">{html.escape(text)}</p>'


def _text_row(text: QWidget, *others: QWidget) -> QWidget:
    layout = row(text, *others)
    layout.setStretch(0, 1)
    return holding(layout)


def _bar(text: str, tip: str) -> QProgressBar:
    bar = QProgressBar()
    bar.setFormat(text)
    bar.setToolTip(tip)
    bar.setFixedWidth(110)
    return bar
