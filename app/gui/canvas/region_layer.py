"""The plate's regions as a Shapes layer, in which napari's own tools draw and adjust them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Shapes
from numpy.typing import NDArray

from gapless.app.gui.canvas.layers import IN_SAMPLE, OwnedLayer

Outline = tuple[str, NDArray[np.float64]]
"""A region's name, and its corners (y, x) in µm."""

_COLOUR = "#35c46a"
_WIDTH_PX, _SLIP_PX = 1.5, 5
_ELLIPSE_CORNERS = 48


class RegionLayer(OwnedLayer):
    """It can be changed only between `edit` and `finish`, and is absent while there are none."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(viewer)
        self.on_change: Callable[[], None] = lambda: None
        """Called when the user has added, changed or removed a shape."""
        self.tool: str | None = None
        self._filling = False

    def show(self, outlines: Sequence[Outline]) -> None:
        if not outlines and not self.tool:
            self.remove()
            return
        if self.layer is None:
            self._create()
        if self.deleted:
            return
        named = list(self.layer.features["name"]) == [name for name, _ in outlines]
        if named and _same(outlines, self.outlines()):
            return
        self._filling = True
        try:
            self.layer.data = []
            self.layer.add_polygons([corners for _, corners in outlines])
            self.layer.features = {"name": [name for name, _ in outlines]}
            self.layer.feature_defaults = {"name": ""}
            self.layer.selected_data = set()
        finally:
            self._filling = False
        self.rescale()

    def outlines(self) -> list[Outline]:
        """What is drawn. A new shape gets the first name that is free."""
        names = [str(name) for name in self.layer.features["name"]]
        taken: set[str] = set()
        free = (name for n in itertools.count(1) if (name := f"Region {n}") not in names)
        outlines = []
        for name, kind, points in zip(names, self.layer.shape_type, self.layer.data, strict=True):
            own = name if name and name not in taken else next(free)  # napari copies the last
            taken.add(own)
            outlines.append(
                (own, _ellipse(points) if kind == "ellipse" else np.array(points, float))
            )
        return outlines

    def is_a_slip(self, points_um: NDArray[np.float64]) -> bool:
        """napari makes a speck of a shape from a click without a drag."""
        return bool(np.ptp(points_um, axis=0).max() * self._viewer.scene.camera.zoom < _SLIP_PX)

    def edit(self, tool: str) -> None:
        """Hand the mouse to one of napari's tools, such as "add_polygon" or "select"."""
        self.tool = tool
        self.revive()
        if self.layer is None:
            self._create()
        self.layer.visible = self.layer.editable = True
        self._viewer.layers.selection.active = self.layer
        self.layer.mode = tool

    def finish(self) -> None:
        self.tool = None
        if self.present:
            self._hold_in_place()
            self.layer.mode, self.layer.selected_data = "pan_zoom", set()

    def remove(self) -> None:
        self.tool = None
        super().remove()

    def rescale(self) -> None:
        if self.present:
            width_um = _WIDTH_PX / self._viewer.scene.camera.zoom
            self.layer.current_edge_width = width_um
            self.layer.edge_width = [width_um] * self.layer.nshapes

    def _create(self) -> None:
        layer = Shapes(
            None,
            ndim=2,
            name="Regions",
            features={"name": np.zeros(0, object)},
            feature_defaults={"name": ""},
            text={"string": "{name}", "size": 9, "color": _COLOUR, "anchor": "upper_left"},
            edge_color=_COLOUR,
            face_color="transparent",
            opacity=1.0,
            blending="translucent_no_depth",
            **IN_SAMPLE,
        )
        tool = self.tool
        self.insert(layer)
        self.tool = tool
        layer.events.data.connect(self._on_data)
        self.rescale()

    def _hold_in_place(self) -> None:
        if not self.tool:
            super()._hold_in_place()

    def _on_data(self, event: Any) -> None:
        if not self._filling and str(event.action) in ("added", "changed", "removed"):
            self.on_change()


def _ellipse(box: NDArray[np.float64]) -> NDArray[np.float64]:
    """napari gives an ellipse as the corners of its box."""
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)[:, None]
    first, second = (box[1] - box[0]) / 2, (box[3] - box[0]) / 2
    return np.asarray(box.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second, float)


def _same(a: Sequence[Outline], b: Sequence[Outline]) -> bool:
    return len(a) == len(b) and all(
        one[0] == two[0] and one[1].shape == two[1].shape and np.allclose(one[1], two[1], atol=0.01)
        for one, two in zip(a, b, strict=True)
    )
