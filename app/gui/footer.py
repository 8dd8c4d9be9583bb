"""The foot of the panel, seen in every mode: messages, work in hand, a recording's state, rates.

It grows upwards into the room that pages leave free, so no control moves when something is said.
"""

import logging
import textwrap
import time
from collections.abc import Sequence
from itertools import accumulate

from qtpy.QtWidgets import QProgressBar, QWidget

from gapless.app.desktop.jobs import Job, Jobs
from gapless.app.desktop.messages import Inbox
from gapless.app.gui import dialogs
from gapless.app.gui.relay import follow
from gapless.app.gui.widgets import (
    BAD,
    CAUTION,
    GOOD,
    Note,
    Readout,
    button,
    column,
    flat,
    holding,
    row,
)
from gapless.app.live.status import RecordingState
from gapless.warning import Warnings

_MOST_SHOWN, _MOST_LETTERS = 2, 320  # the other messages are a click away
_BRIEF_JOB_S = 0.7
_WARNING_S = 3.0  # a frame's warning stays this long, so that one which flickers can be read
_COLOURS = {"OK": GOOD, "at risk": CAUTION, "lost": BAD}


class Footer(QWidget):
    def __init__(self, queues: Sequence[Jobs], inbox: Inbox) -> None:
        super().__init__()
        self._queues, self._inbox = queues, inbox
        self._frame_warnings: dict[str, tuple[str, float]] = {}
        self._lines: list[tuple[str, int]] = []
        self.metrics = Readout("", "Rates, and the time from exposure to display")
        self.work = Readout("", "The work in hand")
        self.progress = _bar("%p%", "How far the work has come")
        self.cancel = button("Cancel", "Stop this work", self._cancel)
        self.recording = Note(tip="The recording, and any frames that it lost")
        self.buffer = _bar("Buffer %p%", "The share of the reserved memory that awaits the disk")
        self.messages = [Note() for _ in range(_MOST_SHOWN)]
        self.more = flat(button("More…", "Read every message", self._show_all))
        self.dismiss = flat(button("✕", "Dismiss the messages", self._dismiss))
        self._lay_out()
        follow(inbox.changed, self.show_messages, self)
        for queue in queues:
            follow(queue.changed, self.show_work, self)

    def _lay_out(self) -> None:
        self._work_row = _text_row(self.work, self.progress, self.cancel)
        self._recording_row = _text_row(self.recording, self.buffer)
        self.cancel.setStyleSheet("padding: 1px 6px;")
        texts = holding(column(*self.messages, row(self.more, None)))
        self._said = _text_row(texts, holding(column(self.dismiss, None)))
        layout = column(self._said, self._work_row, self._recording_row, self.metrics)
        layout.setSpacing(3)
        layout.setContentsMargins(0, 0, 0, 0)
        self.setLayout(layout)
        for part in (self._said, self._work_row, self._recording_row):
            part.hide()

    def show_metrics(self, text: str) -> None:
        self.metrics.say(text)
        self.metrics.setVisible(bool(text))

    def show_messages(self) -> None:
        """Errors first, and otherwise the newest."""
        logged = self._inbox.current()
        lines = [(each.text, each.level) for each in logged]
        lines += [
            (text, logging.WARNING)
            for text, until_s in self._frame_warnings.values()
            if time.monotonic() < until_s and (text, logging.WARNING) not in lines
        ]
        lines.sort(key=lambda line: line[1] < logging.ERROR)
        if lines == self._lines:
            return
        self._lines = lines
        lengths = accumulate(len(text) for text, _ in lines[:_MOST_SHOWN])
        shown = max(sum(length <= _MOST_LETTERS for length in lengths), bool(lines))
        for place, note in enumerate(self.messages):
            note.setVisible(place < shown)
            if place < shown:
                text, level = lines[place]
                colour = BAD if level >= logging.ERROR else CAUTION
                brief = textwrap.shorten(text, _MOST_LETTERS, placeholder=" …")
                note.say(brief, colour if level >= logging.WARNING else None)
        self.more.setText(f"{len(lines) - shown} more…" if len(lines) > shown else "Read all…")
        self.more.setVisible(len(lines) > shown or any(len(t) > _MOST_LETTERS for t, _ in lines))
        self._said.setVisible(bool(lines))

    def show_warnings(self, warnings: Warnings) -> None:
        """Say why the frame in view should not be trusted."""
        for warning in warnings:
            self._frame_warnings[warning.kind] = warning, time.monotonic() + _WARNING_S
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

    def _show_all(self) -> None:
        dialogs.show_text(self, "Messages", "\n\n".join(text for text, _ in self._lines))

    def _dismiss(self) -> None:
        self._inbox.clear()
        self._frame_warnings.clear()
        self.show_messages()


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
