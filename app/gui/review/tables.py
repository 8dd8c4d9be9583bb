"""The sortable tables of review mode."""

import html
import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from qtpy.QtCore import Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QAbstractItemView,
    QHeaderView,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
)

from gapless.tracking.styling import track_colour

Columns = dict[str, tuple[str, int | None]]
"""For each column shown: its title, and its decimals, which are None for text."""

_BOTH: Columns = {"particle": ("Track\nID", 0), "duration_s": ("Tracked\n(s)", 1)}
CRAWLING = _BOTH | {
    "length_um": ("Length\n(µm)", 0),
    "speed_um_s": ("Speed\n(µm/s)", 0),
    "bend_frequency_hz": ("Bends\n(Hz)", 2),
    "reversals": ("Reversals", 0),
    "turns": ("Turns", 0),
}
PUMPING = _BOTH | {
    "speed_um_s": ("Speed\n(µm/s)", 0),
    "pumps": ("Pumps", 0),
    "pump_rate_hz": ("Rate\n(Hz)", 2),
    "pauses": ("Pauses", 0),
}
PARTLY_OUT: Columns = {"partial_percent": ("Partly\nout (%)", 0)}

_KEY = Qt.ItemDataRole.UserRole


class Table(QTableWidget):
    """Rows are known by whole-number keys, which stay with them when they are sorted."""

    picked = Signal(int)

    def __init__(self, name: str, tip: str) -> None:
        super().__init__()
        self.setAccessibleName(name)
        self.setToolTip(tip)
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setWordWrap(False)
        self.setShowGrid(False)
        self.setStyleSheet(
            "QHeaderView::section { background: transparent; border: 0; font-weight: normal;"
            " color: #9aa3ad; padding: 2px; }"
        )
        self.horizontalHeader().setHighlightSections(False)
        self.setMinimumHeight(70)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(20)
        self.horizontalHeader().setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        self.itemSelectionChanged.connect(self._announce)

    def fill(self, table: pd.DataFrame, columns: Columns, keys: Sequence[int]) -> None:
        """Text has the room that the numbers leave; without any, they share it."""
        scrolled = self.verticalScrollBar().value()
        self.blockSignals(True)
        self.setSortingEnabled(False)
        self.clear()
        self.setRowCount(len(table))
        self.setColumnCount(len(columns))
        self.setHorizontalHeaderLabels([title for title, _ in columns.values()])
        has_text = any(decimals is None for _, decimals in columns.values())
        for place, (name, (_, decimals)) in enumerate(columns.items()):
            narrow = name == "particle" or (has_text and decimals is not None)
            self.horizontalHeader().setSectionResizeMode(
                place, QHeaderView.ResizeMode.Fixed if narrow else QHeaderView.ResizeMode.Stretch
            )
            title = self.horizontalHeaderItem(place)
            if title and decimals is None:
                title.setTextAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
            if narrow:
                self.setColumnWidth(place, self.horizontalHeader().sectionSizeHint(place))
            for row, (key, value) in enumerate(zip(keys, table[name].tolist(), strict=True)):
                item = _cell(key, value, decimals)
                if name in ("particle", "other") and item.text():
                    item.setForeground(QColor(track_colour(value)))
                self.setItem(row, place, item)
        self.setSortingEnabled(True)
        self.blockSignals(False)
        self.verticalScrollBar().setValue(scrolled)

    def key_in(self, row: int) -> int:
        return int(self.model().index(row, 0).data(_KEY))

    def key_of(self, item: QTableWidgetItem) -> int:
        return int(item.data(_KEY))

    @property
    def selected(self) -> int | None:
        return next((int(item.data(_KEY)) for item in self.selectedItems()), None)

    def highlight(self, key: int | None) -> None:
        if key == self.selected:
            return
        self.blockSignals(True)
        self.clearSelection()
        for row in range(self.rowCount()):
            if self.key_in(row) == key:
                self.selectRow(row)
        self.blockSignals(False)

    def _announce(self) -> None:
        if (key := self.selected) is not None:
            self.picked.emit(key)


class _Number(QTableWidgetItem):
    """Shown with fixed decimals, and sorted by its value. An empty one comes first."""

    def __init__(self, value: float | None, decimals: int) -> None:
        self.value = value if value is not None and math.isfinite(value) else -math.inf
        super().__init__(f"{self.value:.{decimals}f}" if math.isfinite(self.value) else "")
        self.setTextAlignment(Qt.AlignmentFlag.AlignCenter)

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return isinstance(other, _Number) and self.value < other.value


def _cell(key: int, value: Any, decimals: int | None) -> QTableWidgetItem:
    if decimals is None:
        item = QTableWidgetItem(value)
        item.setToolTip(f"<p>{html.escape(value)}</p>" if value else "")
    else:
        item = _Number(value, decimals)
    item.setData(_KEY, int(key))
    return item
