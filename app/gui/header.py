"""The top of the panel, seen in every mode: a recording's state, work in hand, and messages."""

import logging
import time
from collections.abc import Sequence

from qtpy.QtWidgets import QProgressBar, QWidget

from gapless.app.desktop.jobs import Jobs
from gapless.app.desktop.messages import Inbox
from gapless.app.gui.widgets import BAD, CAUTION, GOOD, Note, Readout, button, column, holding, row
from gapless.app.live.status import RecordingState

_WARNING_S = 3.0  # a frame's warning stays this long, so that one which flickers can be read
_COLOURS = {"OK": GOOD, "well": GOOD, "at risk": CAUTION, "lost": BAD}


class Header(QWidget):
    def __init__(self, queues: Sequence[Jobs]) -> None:
        super().__init__()
        self._queues = queues
        self._warning_until_s = 0.0
        self.figures = Readout("", "Rates, and the time from exposure to display")
        self.recording = Note(tip="The recording, and any frames that it lost")
        self.buffer = _bar("Buffer %p%", "The share of the reserved memory that awaits the disk")
        self.warning = Note(tip="Why this frame's reconstruction should not be trusted")
        self.problem = Note()
        self.news = Note()
        self.stage = Note()
        self.progress = _bar("%p%", "How far the work has come")
        self.cancel = button("Cancel", "Stop this work", self._cancel)
        self.dismiss = button("Dismiss", "Hide this message", self._dismiss)
        self._recording_row = _text_row(self.recording, self.buffer)
        self._problem_row = _text_row(self.problem, self.dismiss)
        self._work_row = _text_row(self.stage, self.progress, self.cancel)
        parts = (self._recording_row, self._problem_row, self.warning, self._work_row, self.news)
        layout = column(self.figures, *parts)
        layout.setContentsMargins(0, 0, 0, 0)
        self.setLayout(layout)
        for part in parts:
            part.hide()

    def show_notices(self, inbox: Inbox) -> None:
        """Problems stay until they are dismissed or followed by another; other news fades."""
        self._inbox = inbox
        shown = inbox.current()
        problems = [each for each in shown if each.level >= logging.WARNING]
        news = [each for each in shown if each.level < logging.WARNING]
        for each in problems[:1]:
            self.problem.say(each.text, BAD if each.level >= logging.ERROR else CAUTION)
        for each in news[:1]:
            self.news.say(each.text)
        self._problem_row.setVisible(bool(problems))
        self.news.setVisible(bool(news))

    def _dismiss(self) -> None:
        for each in self._inbox.current():
            self._inbox.dismiss(each)
        self._problem_row.hide()

    def show_warnings(self, warnings: Sequence[str]) -> None:
        if warnings:
            self.warning.say(" ".join(warnings), CAUTION)
            self._warning_until_s = time.monotonic() + _WARNING_S
        self.warning.setVisible(time.monotonic() < self._warning_until_s)

    def show_recording(self, state: RecordingState | None) -> None:
        self._recording_row.setVisible(state is not None)
        if state:
            self.recording.say(state.text, _COLOURS[state.level])
            self.buffer.setVisible(state.buffer_fill is not None)
            self.buffer.setValue(round(100 * (state.buffer_fill or 0)))

    def show_work(self) -> None:
        """Brief jobs pass unseen, so that the panel does not jump at every click."""
        jobs = [job for queue in self._queues if (job := queue.current) and job.age_s > 0.7]
        self._work_row.setVisible(bool(jobs))
        for job in jobs[:1]:
            self.stage.say(f"{job.stage or job.name}…")
            self.progress.setVisible(job.total > 0)
            self.cancel.setVisible(job.total > 0)
            self.progress.setValue(round(100 * job.done / max(job.total, 1)))

    def _cancel(self) -> None:
        for queue in [queue for queue in self._queues if queue.current][:1]:
            queue.cancel()


def _text_row(text: Note, *others: QWidget) -> QWidget:
    layout = row(text, *others)
    layout.setStretch(0, 1)
    return holding(layout)


def _bar(text: str, tip: str) -> QProgressBar:
    bar = QProgressBar()
    bar.setFormat(text)
    bar.setToolTip(tip)
    bar.setFixedWidth(110)
    return bar
