"""Stepping through the doubtful joins, and correcting tracks and pumps."""

from collections.abc import Callable
from operator import methodcaller

from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.widgets import Note, button, column, row
from gapless.app.review.state import ReviewState

_DOUBT_BODIES = 4  # the width of the view of a doubtful join


class CorrectionsBox:
    """Every edit applies to the chosen animal, at or from the frame in view."""

    def __init__(self, opened: Callable[[], ReviewState], canvas: Canvas) -> None:
        self._opened, self._canvas = opened, canvas
        self.last_doubt = button("◀ Doubt", "The doubtful join before", lambda: self._doubt(-1))
        self.next_doubt = button("Doubt ▶", "The next doubtful join", lambda: self._doubt(1), "N")
        self.doubt = Note(tip="Where a number may have passed to another animal")
        self.picks = Note(tip="Click: choose. Shift-click: the other. Ctrl-click: move it there")
        self.join = button("Join", "Make the other track a part of the chosen one", self._join)
        self.swap = button("Swap", "Exchange the two animals' numbers from here on", self._swap)
        self.split = button("Split", "Give the track a new number from here on", self._split)
        self.flip = button(
            "Flip", "Exchange the head, marked by a diamond, and the tail", self._flip
        )
        self.delete = button("Delete", "Remove the chosen track", self._delete)
        self.pump = button(
            "± Pump",
            "Add a pump at this frame, or remove the one there; or Ctrl-click the trace",
            lambda: self.toggle_pump(opened().t_s, 0),
        )
        self.undo = button("Undo", "Take back the last edit", lambda: self._edit("undo"), "Ctrl+Z")
        self.redo = button("Redo", "Make it again", lambda: self._edit("redo"), "Ctrl+Shift+Z")
        doubts = row(self.last_doubt, self.next_doubt, self.doubt)
        doubts.setStretch(2, 1)
        edits = (self.join, self.swap, self.split, self.flip, self.delete, self.pump)
        self.layout = column(doubts, row(*edits, self.undo, self.redo, even=True), self.picks)

    def refresh(self, opened: ReviewState) -> None:
        if not (snapshot := opened.snapshot):
            self.picks.say("Measuring the tracks…")
            return
        count, edits = len(snapshot.doubtful_joins), snapshot.edits
        self.doubt.say(opened.doubt or f"Doubtful joins: {count or 'none'}")
        self.pump.setVisible(snapshot.calcium)
        if opened.chosen is None:
            picks = "Click an animal."
        elif opened.other is None:
            picks = f"Animal {opened.chosen}. Shift-click another, or Ctrl-click to move it."
        else:
            picks = f"Animal {opened.chosen}, with {opened.other}."
        self.picks.say(f"{picks} Saved edit {len(edits)}: {edits[-1]}" if edits else picks)

    def move(self, y_um: float, x_um: float) -> None:
        opened = self._opened()
        self._edit("move", opened.need_animal(), opened.number, y_um, x_um)

    def toggle_pump(self, t_s: float, reach_s: float) -> None:
        opened = self._opened()
        particle, index = opened.need_animal(), opened.experiment.index_at(t_s)
        pumps_s = opened.snapshot.pump_times_s(particle) if opened.snapshot else []
        nearest_s = min(pumps_s, key=lambda pump_s: abs(pump_s - t_s), default=None)
        if nearest_s is not None and (
            abs(nearest_s - t_s) <= reach_s or opened.experiment.index_at(nearest_s) == index
        ):
            self._edit("remove_pump", particle, nearest_s)
        else:
            self._edit("add_pump", particle, float(opened.experiment.times_s[index]))

    def _edit(self, method: str, *arguments: float) -> None:
        if corrections := self._opened().corrections:
            corrections.edit(methodcaller(method, *arguments))

    def _doubt(self, step: int) -> None:
        opened = self._opened()
        y_um, x_um = opened.step_to_doubt(step)
        assert opened.snapshot
        self._canvas.look_at(y_um, x_um, _DOUBT_BODIES * opened.snapshot.body_um)

    def _join(self) -> None:
        self._edit("join", *self._opened().need_pair())
        self._opened().other = None

    def _swap(self) -> None:
        self._edit("swap", *self._opened().need_pair(), self._opened().number)

    def _split(self) -> None:
        self._edit("split", self._opened().need_animal(), self._opened().number)

    def _flip(self) -> None:
        self._edit("flip", self._opened().need_animal())

    def _delete(self) -> None:
        self._edit("delete", self._opened().need_animal())
        self._opened().chosen = None
