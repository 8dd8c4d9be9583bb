"""A sortable table with a row for each animal."""

import math

import pandas as pd
from qtpy.QtCore import Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import (
    QAbstractItemView,
    QHeaderView,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
)

# For each column of the summary: its title, and the decimals shown.
_BOTH = {"particle": ("Animal", 0), "duration_s": ("Tracked\n(s)", 1)}
_CRAWLING = _BOTH | {
    "length_um": ("Length\n(µm)", 0),
    "speed_um_s": ("Speed\n(µm/s)", 0),
    "reversals": ("Reversals", 0),
    "turns": ("Turns", 0),
}
_PUMPING = _BOTH | {
    "speed_um_s": ("Speed\n(µm/s)", 0),
    "pumps": ("Pumps", 0),
    "pump_rate_hz": ("Rate\n(Hz)", 2),
    "pauses": ("Pauses", 0),
}


class AnimalTable(QTableWidget):
    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.setAccessibleName("Animals")
        self.setToolTip("Click a row to go to that animal, or a title to sort")
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setMinimumHeight(90)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(20)
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.horizontalHeader().setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        self.itemSelectionChanged.connect(self._announce)

    def fill(self, summary: pd.DataFrame, calcium: bool) -> None:
        columns = _PUMPING if calcium else _CRAWLING
        self.blockSignals(True)
        self.setSortingEnabled(False)
        self.clear()
        self.setRowCount(len(summary))
        self.setColumnCount(len(columns))
        self.setHorizontalHeaderLabels([title for title, _ in columns.values()])
        for place, (name, (_, decimals)) in enumerate(columns.items()):
            for row, value in enumerate(summary[name].tolist()):
                item = QTableWidgetItem()
                item.setTextAlignment(Qt.AlignmentFlag.AlignCenter)
                if math.isfinite(value):  # stored as a number, so that it sorts as one
                    item.setData(Qt.ItemDataRole.DisplayRole, round(value, decimals or None))
                self.setItem(row, place, item)
        self.setSortingEnabled(True)
        self.blockSignals(False)

    def particle_in(self, row: int) -> int:
        return int(self.model().index(row, 0).data())

    def highlight(self, particle: int | None) -> None:
        self.blockSignals(True)
        self.clearSelection()
        for row in range(self.rowCount()):
            if self.particle_in(row) == particle:
                self.selectRow(row)
        self.blockSignals(False)

    def _announce(self) -> None:
        for item in self.selectedItems()[:1]:
            self.picked.emit(self.particle_in(item.row()))
