"""Regions of the plate: drawn, named or loaded, with the time that the animals spent in each."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from gapless.app.gui import dialogs
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.relay import when_done
from gapless.app.gui.review.tables import Columns, Table
from gapless.app.gui.widgets import button, column, flat, guarded, holding, row
from gapless.app.review.session import ReviewSession
from gapless.app.review.snapshot import ResultsSnapshot
from gapless.errors import GaplessError
from gapless.tracking import Region, load_regions

_COLUMNS: Columns = {
    "region": ("Region", None),
    "animals": ("Animals", 0),
    "percent": ("Time (%)", 1),
    "entries": ("Entries", 0),
}
_TOOLS = {
    "add_rectangle": ("Box", "Drag a rectangle on the image"),
    "add_ellipse": ("Oval", "Drag an oval on the image; with Shift, a circle"),
    "add_polygon": ("Polygon", "Click each corner on the image, and double-click the last"),
    "select": ("Adjust", "Move, resize or turn regions until this is pressed again"),
}


class RegionsBox:
    def __init__(self, parent: QWidget, session: ReviewSession, canvas: Canvas) -> None:
        self._parent, self._session, self._canvas = parent, session, canvas
        self._regions: tuple[Region, ...] = ()
        self.table = Table(
            "Regions", "The animals that were in it, the mean share of time of all, and the entries"
        )
        self.tools = {
            tool: button(text, tip, partial(self._toggle, tool))
            for tool, (text, tip) in _TOOLS.items()
        }
        for each in self.tools.values():
            each.setCheckable(True)
        self.rename = button("Rename…", "Name the region whose row is selected", self._rename)
        self.remove = button("Remove", "Remove the region whose row is selected", self._remove)
        self.load = button("Load…", "Add regions from a file, such as another plate's", self._load)
        buttons = row(*self.tools.values(), None, *map(flat, (self.rename, self.remove, self.load)))
        layout = column(buttons, self.table)
        layout.setStretch(1, 1)
        self.widget = holding(layout, 2)
        # napari announces a shape while it is still at work on it.
        drawn = guarded("Drawing the region", self._take_drawn)
        canvas.regions.on_change = lambda: QTimer.singleShot(0, self.widget, drawn)

    def show_snapshot(self, snapshot: ResultsSnapshot) -> None:
        self._regions, times = snapshot.regions, snapshot.region_times
        rows = []
        for region in self._regions:
            own = times[times["region"] == region.name]
            rows.append(
                (
                    region.name,
                    (own["time_s"] > 0).sum(),
                    100 * own["share"].mean(),
                    own["entries"].sum(),
                )
            )
        self.table.fill(pd.DataFrame(rows, columns=list(_COLUMNS)), _COLUMNS, range(len(rows)))
        self.draw()

    def draw(self) -> None:
        outlines = [(region.name, np.array(region.points_um)) for region in self._regions]
        self._canvas.regions.show(outlines)

    def finish(self) -> None:
        """Give the mouse back to choosing animals."""
        if self._canvas.regions.tool:
            self._canvas.regions.finish()
        for each in self.tools.values():
            each.setChecked(False)

    def _toggle(self, tool: str) -> None:
        wanted = self.tools[tool].isChecked()
        self.finish()
        if wanted:
            self._session.need_opened().need_snapshot()
            self._canvas.regions.revive()
            self.draw()
            self._canvas.regions.edit(tool)
            self.tools[tool].setChecked(True)

    def _take_drawn(self) -> None:
        layer = self._canvas.regions
        if not layer.present:
            return
        outlines = layer.outlines()
        if layer.tool != "select":
            self.finish()
        try:
            if any(layer.is_a_slip(points) for _, points in outlines[len(self._regions) :]):
                raise GaplessError("that region is too small to be meant; drag out a larger one")
            regions = [Region(name=name, points_um=points.tolist()) for name, points in outlines]
        except GaplessError:
            self.draw()
            raise
        self._set(regions)

    def _set(self, regions: Sequence[Region]) -> None:
        corrections = self._session.need_opened().need_corrections()
        stored = corrections.edit(lambda results: results.set_regions(regions))
        when_done(stored, lambda _: None, self.widget, otherwise=self.draw)

    def _selected(self) -> Region:
        if (place := self.table.selected) is None:
            raise GaplessError("no region is selected; click its row")
        return self._regions[place]

    def _rename(self) -> None:
        old = self._selected()
        if name := dialogs.ask_text(self._parent, "Region", "Its name in the tables:", old.name):
            self._set([old.replace(name=name) if each is old else each for each in self._regions])

    def _remove(self) -> None:
        old = self._selected()
        self._set([each for each in self._regions if each is not old])

    def _load(self) -> None:
        if path := dialogs.ask_file(self._parent, "Regions", "Regions (*.json *.csv)"):
            self._set([*self._regions, *load_regions(path)])
