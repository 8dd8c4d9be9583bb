"""Stepping through what the tracker was unsure of, and correcting tracks and pumps."""

from operator import methodcaller

import pandas as pd
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSizePolicy

from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.review.tables import Columns, Table
from gapless.app.gui.widgets import Note, Readout, button, column, flat, guarded, holding, row
from gapless.app.review.session import ReviewSession
from gapless.app.review.snapshot import Check, ResultsSnapshot
from gapless.app.review.state import ReviewState
from gapless.tracking.styling import track_colour

_CHECK_BODIES = 4  # the width of the view of a stretch to check
_TITLES = ("No animal chosen", "Track", "Tracks")
_HINTS = (
    "Click an animal in the image or in the strip below it. The dot on its line is its head.",
    "Shift-click another animal to swap or join. Ctrl-click moves this one. "
    "Drag along the strip to select a range.",
    "A swap holds from this frame on.",
)
_COLUMNS: Columns = {
    "t_s": ("Time (s)", 2),
    "particle": ("Track ID", 0),
    "other": ("Other", 0),
    "reason": ("Why", None),
}


class CorrectionsBox:
    """Every edit applies to the chosen animal, in the range or at the frame in view."""

    def __init__(self, session: ReviewSession, canvas: Canvas) -> None:
        self._session, self._canvas = session, canvas
        self._listed: list[Check] = []
        self.checks = Table("To check", "Possible ID switches and uncertain heads; click to go")
        self.checks.picked.connect(guarded("Going there", self._go_to_row))
        self.last_check = button("◀", "The place to check before", lambda: self._step(-1), "B")
        self.next_check = button("Check", "The next place to check", lambda: self._step(1), "N")
        self.title = QLabel()
        self.hint = Note(tip="What to do next")
        self.hint.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.hint.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.join = button("Join tracks", "Make the other track a part of the chosen", self._join)
        self.swap = button("Swap IDs", "Exchange the two track IDs from this frame on", self._swap)
        self.split = button("Split here", "Give the track a new ID from this frame on", self._split)
        self.flip = button("Flip", "Exchange head and tail, in the range or else all", self._flip)
        self.delete = button(
            "Delete", "Remove the track, or its frames in the range", self._delete, "Del"
        )
        self.pump = button(
            "Add pump",
            "Add a pump at this frame, or remove the one there; or Ctrl-click the trace",
            lambda: self.toggle_pump(self._paused().t_s, 0),
        )
        self.undo = button("Undo", "Take back the last edit", lambda: self._edit("undo"), "Ctrl+Z")
        self.redo = button(
            "Redo", "Make the edit again", lambda: self._edit("redo"), "Ctrl+Y, Ctrl+Shift+Z"
        )
        self.saved = Readout("", "The last edit, which is saved")
        self._of_two = holding(row(self.swap, self.join, even=True))
        self._of_one = holding(
            column(row(self.flip, self.split, even=True), row(self.pump, None, flat(self.delete)))
        )
        self._stepping = holding(row(flat(self.last_check), self.next_check))
        self.layout = column(
            row(self.title, None, self._stepping),
            self.hint,
            self._of_two,
            self._of_one,
            row(self.saved, flat(self.undo), flat(self.redo)),
        )
        self.layout.setStretchFactor(self.hint, 1)

    def show_snapshot(self, snapshot: ResultsSnapshot) -> None:
        self._listed = snapshot.checks
        table = pd.DataFrame(snapshot.checks, columns=Check._fields)
        self.checks.fill(table, _COLUMNS, range(len(table)))
        self.pump.setVisible(snapshot.calcium)
        self.undo.setEnabled(bool(snapshot.edits))
        self.saved.say(f"{len(edits)}: {edits[-1]}" if (edits := snapshot.edits) else "")

    def refresh(self, opened: ReviewState) -> None:
        """Offer only the edits that what is picked allows."""
        snapshot, check = opened.snapshot, opened.check
        picked = [each for each in (opened.chosen, opened.other) if snapshot and each is not None]
        names = [f'<span style="color: {track_colour(each)}">{each}</span>' for each in picked]
        self.title.setText(f"<b>{_TITLES[len(picked)]} {' and '.join(names)}</b>")
        self.redo.setEnabled(opened.need_corrections().can_redo)
        self._of_one.setVisible(len(picked) == 1)
        self._of_two.setVisible(len(picked) == 2)
        self._stepping.setVisible(bool(snapshot and snapshot.checks))
        place = next(
            (n for n, each in enumerate(self._listed) if check and each.order == check.order), None
        )
        self.checks.highlight(place)
        self.next_check.setText(
            "Check ▶" if place is None else f"{place + 1}/{len(self._listed)} ▶"
        )
        hint = _HINTS[len(picked)] if snapshot else "Measuring the tracks…"
        spans_s = snapshot.partial_spans_s(opened.chosen) if snapshot and len(picked) == 1 else ()
        if any(first_s < opened.t_s < last_s for first_s, last_s in spans_s):
            hint = "It is partly out of view here, so its shape and speed are not measured."
        self.hint.say(f"{check.reason}." if check else hint)
        part = "range" if opened.range else "track"
        self.flip.setText(f"Flip {part}")
        self.delete.setText(f"Delete {part}")
        if snapshot and snapshot.calcium:
            pumps = map(opened.experiment.index_at, snapshot.pump_times_s(opened.chosen))
            self.pump.setText("Remove pump" if opened.index in pumps else "Add pump")

    def move(self, y_um: float, x_um: float) -> None:
        opened, scene = self._paused(), self._canvas.scene
        self._edit(
            "move", opened.need_animal(), scene.number if scene else opened.number, y_um, x_um
        )

    def toggle_pump(self, t_s: float, reach_s: float) -> None:
        opened = self._paused()
        particle, index = opened.need_animal(), opened.experiment.index_at(t_s)
        pumps_s = opened.need_snapshot().pump_times_s(particle)
        nearest_s = min(pumps_s, key=lambda pump_s: abs(pump_s - t_s), default=None)
        if nearest_s is not None and (
            abs(nearest_s - t_s) <= reach_s or opened.experiment.index_at(nearest_s) == index
        ):
            self._edit("remove_pump", particle, nearest_s)
        else:
            self._edit("add_pump", particle, float(opened.experiment.times_s[index]))

    def _paused(self) -> ReviewState:
        self._session.pause()
        return self._session.need_opened()

    def _edit(self, method: str, *arguments: float) -> None:
        self._session.need_opened().need_corrections().edit(methodcaller(method, *arguments))

    def _step(self, step: int) -> None:
        self._go_to(self._paused().next_check(step))

    def _go_to_row(self) -> None:
        if (place := self.checks.selected) is not None:
            self._go_to(self._listed[place])

    def _go_to(self, check: Check) -> None:
        opened = self._paused()
        opened.go_to_check(check)
        self._canvas.look_at(check.y_um, check.x_um, _CHECK_BODIES * opened.need_snapshot().body_um)

    def _join(self) -> None:
        opened = self._paused()
        self._edit("join", *opened.need_pair())
        opened.other = None

    def _swap(self) -> None:
        opened = self._paused()
        self._edit("swap", *opened.need_pair(), opened.number)

    def _split(self) -> None:
        opened = self._paused()
        self._edit("split", opened.need_animal(), opened.number)

    def _flip(self) -> None:
        opened = self._paused()
        self._edit("flip", opened.need_animal(), *opened.range_frames)

    def _delete(self) -> None:
        opened = self._paused()
        self._edit("delete", opened.need_animal(), *opened.range_frames)
        if not opened.range:
            opened.chosen = None
