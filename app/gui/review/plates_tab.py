"""The Plates tab: a folder's recordings with their notes, to analyse, open and compare."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
from magicgui.widgets import LineEdit
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QShowEvent
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidgetItem, QWidget

from gapless import wording
from gapless.app.desktop.messages import for_the_window
from gapless.app.gui import dialogs
from gapless.app.gui.relay import follow, when_done
from gapless.app.gui.review.analysis_box import LABEL_PX, AnalysisChoices
from gapless.app.gui.review.tables import Columns, Table
from gapless.app.gui.widgets import (
    ACCENT,
    BAD,
    Note,
    Readout,
    button,
    column,
    field,
    flat,
    folded,
    form,
    guarded,
    holding,
    leading,
    row,
)
from gapless.app.pipelines.plates import Plate, State
from gapless.app.review.session import ReviewSession

_NOTES = {"strain": "Strain", "condition": "Condition", "text": "Notes"}
_STATE_COLOURS: dict[str, str] = {
    State.DONE: "#6cc48c",
    State.RUNNING: ACCENT,
    State.INTERRUPTED: "#e0a542",
    State.FAILED: "#f07878",
}
_INVITATION = "Open the folder of a day's recordings,\nor drop it here."


class PlatesTab(QWidget):
    """Analyse and Compare act on the selected plates if there are several, and else on all."""

    def __init__(self, session: ReviewSession, open_plate: Callable[[Path], None]) -> None:
        super().__init__()
        self._session, self._list, self._open_plate = session, session.plates, open_plate
        self._plates: list[Plate] = []
        self._columns: Columns = {}
        self._shown: object = None
        self.title = Readout(_INVITATION, "The folder", lines=2)
        self.folder = button("Open folder…", "List the recordings in a folder", self._ask_folder)
        self.table = Table("Plates", "Ctrl-click or Shift-click to select several")
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        triggers = QAbstractItemView.EditTrigger
        self.table.setEditTriggers(triggers.DoubleClicked | triggers.EditKeyPressed)
        self.table.verticalHeader().setDefaultSectionSize(26)
        self.table.setStyleSheet(self.table.styleSheet() + "::item { padding-right: 14px; }")
        self.table.itemChanged.connect(self._on_edit)
        self.table.itemDoubleClicked.connect(self._on_double_click)
        self.table.itemSelectionChanged.connect(self.refresh)
        self.about = Note(tip="The selected plate")
        self.analyse = button("Analyse", "Queue the plates that are not done", self._analyse)
        self.review = button("Review", "Open the selected plate", self._review)
        self.compare = button(
            "Compare", "Compare the plates' groups, by their notes", self._compare
        )
        self.choices = AnalysisChoices(self, session)
        self.control = field(
            LineEdit, "Control group", "The group that the others are tested against"
        )
        self.control.native.setPlaceholderText("N2, or one named like a control")
        self.where = Readout("", "Each plate's results lie in a folder of its name within this one")
        self.move_results = flat(button("Change…", "Use another folder", self._ask_results))
        settings = holding(column(self.choices.widget, form(self.control, label_px=LABEL_PX)))
        body = column(
            row(self.where, self.move_results),
            folded("Options", "How plates are analysed and compared", settings),
            row(leading(self.analyse), self.review, self.compare, even=True),
            self.table,
            self.about,
        )
        for each in (self.analyse, self.review, self.compare):
            each.setFixedHeight(28)  # the theme would change it with the button's state
        body.setStretchFactor(self.table, 1)
        self._body = holding(body)
        layout = column(row(self.title, self.folder), self._body)
        layout.setStretchFactor(self._body, 1)
        layout.addStretch()
        layout.setContentsMargins(4, 4, 4, 2)
        self.setLayout(layout)
        self._body.hide()
        follow(self._list.changed, self.refresh, self)

    def showEvent(self, event: QShowEvent) -> None:  # noqa: N802
        """Plates may have been recorded or analysed meanwhile."""
        if self._list.folder and not event.spontaneous():
            self._session.list_plates(self._list.folder)

    def refresh(self) -> None:
        listed, editing = self._list, self.table.state() == QAbstractItemView.State.EditingState
        self.choices.refresh()
        if listed.folder is None:
            return
        plates = listed.plates
        states = [listed.state_of(plate) for plate in plates]
        if (plates, states) != self._shown and not editing:
            self._fill(plates, states)
        done = f"{wording.counted(len(plates), 'plate')}, {states.count(State.DONE)} analysed"
        self.title.say(f"{listed.folder.name}\n{done}")
        self.title.setToolTip(str(listed.folder))
        self.where.say(f"Results in {Path(*listed.results.parts[-2:])}")
        self._body.show()
        selected, meant = self._selected(), self._meant()
        left = len(listed.left_to_analyse(meant))
        self.analyse.setText(f"Analyse {wording.counted(left, 'plate')}" if left else "Analyse")
        self.analyse.setEnabled(left > 0)
        self.review.setEnabled(len(selected) == 1)
        self.compare.setText(
            "Compare all" if len(meant) == len(plates) else f"Compare {len(meant)}"
        )
        self.compare.setEnabled(len(meant) > 1)
        if len(selected) == 1 and (problem := selected[0].problem):
            self.about.say(for_the_window(problem), BAD)
        else:
            self.about.say("Double-click a plate to review it, or a note to correct it.")

    def _fill(self, plates: list[Plate], states: list[str]) -> None:
        selected, table = {plate.results for plate in self._selected()}, self.table
        self._shown, self._plates = (plates, states), plates
        notes = _NOTES | {n: n.capitalize() for p in plates for n in p.notes if n not in _NOTES}
        titles = ["Plate", "State", *notes.values()]
        self._columns = {
            name: (title, None) for name, title in zip(["", " ", *notes], titles, strict=True)
        }
        rows = [
            [plate.name, str(state), *(plate.notes.get(name, "") for name in notes)]
            for plate, state in zip(plates, states, strict=True)
        ]
        table.fill(pd.DataFrame(rows, columns=list(self._columns)), self._columns, range(len(rows)))
        table.blockSignals(True)
        for place in range(len(titles) - 1):
            table.horizontalHeader().setSectionResizeMode(
                place, QHeaderView.ResizeMode.ResizeToContents
            )
        for line in range(table.rowCount()):
            for place in range(len(titles)):
                item = table.item(line, place)
                assert item is not None
                item.setSelected(plates[table.key_in(line)].results in selected)
                if place < 2:
                    item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
                if place == 1 and item.text() in _STATE_COLOURS:
                    item.setForeground(QColor(_STATE_COLOURS[item.text()]))
        table.blockSignals(False)

    def _selected(self) -> list[Plate]:
        keys = {self.table.key_in(item.row()) for item in self.table.selectedItems()}
        return [self._plates[key] for key in sorted(keys)]

    def _meant(self) -> list[Plate]:
        return selected if len(selected := self._selected()) > 1 else self._plates

    def _on_edit(self, item: QTableWidgetItem) -> None:
        def show_what_is_stored(*_: object) -> None:
            self._shown = None
            self.refresh()

        plate, name = self._plates[self.table.key_of(item)], list(self._columns)[item.column()]
        corrected = self._session.correct_notes(plate, {name: item.text()})
        when_done(corrected, show_what_is_stored, self, otherwise=show_what_is_stored)

    def _on_double_click(self, item: QTableWidgetItem) -> None:
        if item.column() < 2:
            guarded("Opening", self._review)()

    def _review(self) -> None:
        for plate in self._selected()[:1]:
            self._open_plate(plate.results if plate.state == State.DONE else plate.recording)

    def _analyse(self) -> None:
        self._list.analyse(self._meant(), self._session.request)

    def _compare(self) -> None:
        compared = self._session.compare(self._meant(), self.control.value.strip() or None)
        when_done(compared, dialogs.show_file, self)

    def _ask_folder(self) -> None:
        if path := dialogs.ask_folder(self, "A folder of recordings"):
            self._session.list_plates(path)

    def _ask_results(self) -> None:
        if self._list.folder and (
            path := dialogs.ask_folder(self, "Where the plates' results lie")
        ):
            self._session.list_plates(self._list.folder, path)
