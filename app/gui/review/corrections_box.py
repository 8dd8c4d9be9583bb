"""Stepping through what the tracker was unsure of, and correcting tracks and pumps."""

from operator import methodcaller

import pandas as pd

from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.review.tables import Columns, Table
from gapless.app.gui.widgets import Readout, button, column, guarded, row
from gapless.app.review.session import ReviewSession
from gapless.app.review.snapshot import Check, ResultsSnapshot
from gapless.app.review.state import ReviewState

_CHECK_BODIES = 4  # the width of the view of a stretch to check
_COLUMNS: Columns = {
    "t_s": ("Time (s)", 2),
    "particle": ("Track ID", 0),
    "other": ("Other", 0),
    "reason": ("Why", None),
}


class CorrectionsBox:
    """Every edit applies to the chosen animal, at or from the frame in view."""

    def __init__(self, session: ReviewSession, canvas: Canvas) -> None:
        self._session, self._canvas = session, canvas
        self._listed: list[Check] = []
        self.checks = Table("To check", "Possible ID switches and uncertain heads; click to go")
        self.checks.picked.connect(guarded("Going there", self._go_to_row))
        self.last_check = button("◀", "The stretch to check before", lambda: self._step(-1), "B")
        self.next_check = button("Check ▶", "The next stretch to check", lambda: self._step(1), "N")
        self.picks = Readout("", "Click: choose. Shift-click: the other. Ctrl-click: move", lines=2)
        self.join = button("Join", "Make the other track a part of the chosen one", self._join)
        self.swap = button("Swap", "Exchange the two track IDs from this frame on", self._swap)
        self.split = button("Split", "Give the track a new ID from this frame on", self._split)
        self.flip = button(
            "Flip", "Exchange head and tail in the stretch being checked, or else all", self._flip
        )
        self.flip_on = button("Flip ▸", "Exchange head and tail from this frame on", self._flip_on)
        self.delete = button("Delete", "Remove the chosen track", self._delete, "Del")
        self.pump = button(
            "± Pump",
            "Add a pump at this frame, or remove the one there; or Ctrl-click the trace",
            lambda: self.toggle_pump(self._paused().t_s, 0),
        )
        self.undo = button("Undo", "Take back the last edit", lambda: self._edit("undo"), "Ctrl+Z")
        self.redo = button(
            "Redo", "Make the edit again", lambda: self._edit("redo"), "Ctrl+Y, Ctrl+Shift+Z"
        )
        edits = (self.join, self.swap, self.split, self.flip, self.flip_on, self.delete, self.pump)
        self.layout = column(
            row(self.last_check, self.next_check, self.picks),
            row(*edits, self.undo, self.redo, even=True),
        )

    def show_snapshot(self, snapshot: ResultsSnapshot) -> None:
        self._listed = snapshot.checks
        table = pd.DataFrame(snapshot.checks, columns=Check._fields)
        self.checks.fill(table, _COLUMNS, range(len(table)))
        self.pump.setVisible(snapshot.calcium)

    def refresh(self, opened: ReviewState) -> None:
        if not (snapshot := opened.snapshot):
            self.picks.say("Measuring the tracks…")
            return
        if opened.chosen is None:
            picks = "Click an animal to correct it."
        elif opened.other is None:
            picks = f"Track {opened.chosen}. Shift-click another, or Ctrl-click to move it."
        else:
            picks = f"Track {opened.chosen}, with {opened.other}."
        check, edits = opened.check, snapshot.edits
        place = next(
            (n for n, each in enumerate(self._listed) if check and each.order == check.order), None
        )
        if check and place is not None:
            picks = f"{place + 1} of {len(self._listed)}. {check.reason}"
        self.checks.highlight(place)
        self.picks.say(f"{picks}\nSaved edit {len(edits)}: {edits[-1]}" if edits else picks)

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
        check = opened.check
        frames = (check.frame, check.last_frame) if check and check.last_frame is not None else ()
        self._edit("flip", opened.need_animal(), *frames)

    def _flip_on(self) -> None:
        opened = self._paused()
        self._edit("flip", opened.need_animal(), opened.number)

    def _delete(self) -> None:
        opened = self._paused()
        self._edit("delete", opened.need_animal())
        opened.chosen = opened.other = None
