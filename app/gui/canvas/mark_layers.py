"""Numbers, trails and outlines as napari layers, drawn alike at every zoom."""

import numpy as np
from napari import Viewer
from napari.layers import Points, Vectors
from numpy.typing import NDArray

from gapless.app.gui.canvas.layers import IN_SAMPLE, OwnedLayer
from gapless.app.viewing.marks import Marks, colours_of

_Floats = NDArray[np.float64]

_LIFT_PX = 17
_RING_BODIES, _LEAST_RING_PX = 1.2, 24


class LineLayer(OwnedLayer):
    """Straight pieces of line, `width_px` wide on the screen.

    A Tracks layer would add a time axis, and is rebuilt whole whenever a point is added.
    """

    def __init__(self, viewer: Viewer, name: str, width_px: float) -> None:
        super().__init__(viewer)
        self._name, self._width_px = name, width_px

    def show(self, segments_um: _Floats, colours: _Floats) -> None:
        """Draw pieces shaped (piece, start and end, y and x), with RGBA for all or for each."""
        if self.deleted:
            return
        count = len(segments_um)
        if self.layer is None:
            layer = Vectors(None, ndim=2, name=self._name, vector_style="line", **IN_SAMPLE)
            layer.opacity, layer.blending = 1.0, "translucent_no_depth"
            self.insert(layer)
            self.rescale()
        # Spare pieces of no length let the count vary without napari resizing its tables.
        if not count <= len(self.layer.data) <= 4 * count + 64:
            self.layer.data = np.zeros((count + count // 2, 2, 2))
        data = self.layer.data
        data[:count, 0] = segments_um[:, 0]
        data[:count, 1] = segments_um[:, 1] - segments_um[:, 0]
        data[count:, 0] = segments_um[0, 0] if count else 0
        data[count:, 1] = 0
        self.layer.edge_color[:count] = colours
        self._redraw()

    def rescale(self) -> None:
        if self.present:
            with self.layer.events.set_data.blocker():
                self.layer.edge_width = self._width_px / self._viewer.scene.camera.zoom
            self._redraw()


class IdLayer(OwnedLayer):
    """Each animal's number above it, and a ring round the chosen one."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(viewer)
        self._particles = np.zeros(0, np.int64)
        self._body_um = 1.0

    def show(self, marks: Marks, chosen: int | None, body_um: float) -> None:
        if self.deleted:
            return
        if self.layer is None or body_um != self._body_um:
            self._body_um = body_um
            self._create()
        layer = self.layer
        if len(layer.data) != len(marks.particles) or not np.array_equal(
            marks.particles, self._particles
        ):
            self._particles = marks.particles
            with layer.events.set_data.blocker():
                layer.data = marks.points_um.copy()
                layer.features = {"animal": marks.particles}
                if len(marks.particles):
                    layer.text.color = colours_of(marks.particles)
        layer.data[:] = marks.points_um
        layer.border_color[:] = np.where((marks.particles == chosen)[:, None], 1.0, 0.0)
        self._redraw()

    def rescale(self) -> None:
        if self.present:
            um_per_px = 1 / self._viewer.scene.camera.zoom
            self.layer.text.translation = (-_LIFT_PX * um_per_px, 0)
            self.layer.current_border_width = self.layer.border_width = min(
                0.5, 1.5 * um_per_px / max(_RING_BODIES * self._body_um, _LEAST_RING_PX * um_per_px)
            )

    def _create(self) -> None:
        self._particles = np.zeros(0, np.int64)
        layer = Points(
            None,
            ndim=2,
            name="Animals",
            features={"animal": self._particles},
            text={"string": "{animal}", "size": 8, "color": "white"},
            size=_RING_BODIES * self._body_um,
            face_color="transparent",
            border_color="transparent",
            canvas_size_limits=(_LEAST_RING_PX, 10000),
            blending="translucent_no_depth",
            **IN_SAMPLE,
        )
        self.insert(layer)
        self.rescale()
