"""Track IDs, trails and outlines as napari layers, drawn alike at every zoom."""

import numpy as np
from napari import Viewer
from napari.layers import Points, Vectors
from numpy.typing import NDArray

from gapless.app.gui.canvas.layers import IN_SAMPLE, OwnedLayer
from gapless.app.viewing.marks import Marks, colours_of

_Floats = NDArray[np.float64]

_LIFT_PX = 17
_PLATE_PX = 30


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
        self._rescale()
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

    def _rescale(self) -> None:
        width_um = self._width_px / self._viewer.scene.camera.zoom
        if width_um != self.layer.edge_width:
            with self.layer.events.set_data.blocker():
                self.layer.edge_width = width_um


class IdLayer(OwnedLayer):
    """Each animal's track ID above it, on a dark plate that keeps it legible on any ground."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(viewer)
        self._particles = np.zeros(0, np.int64)

    def show(self, marks: Marks, bright_um: float) -> None:
        """Plates are drawn only if needed: when what is bright round an animal reaches its ID."""
        if self.deleted:
            return
        if self.layer is None:
            self._create()
        layer, zoom = self.layer, self._viewer.scene.camera.zoom
        places_um = marks.points_um - (_LIFT_PX / zoom, 0)
        if len(layer.data) != len(places_um) or not np.array_equal(
            marks.particles, self._particles
        ):
            self._particles = marks.particles
            with layer.events.set_data.blocker():
                layer.data = places_um
                layer.features = {"track_id": marks.particles}
                if len(places_um):
                    layer.text.color = colours_of(marks.particles)
        layer.data[:] = places_um
        layer.size[:] = _PLATE_PX / zoom if bright_um * zoom > _LIFT_PX else 0
        self._redraw()

    def _create(self) -> None:
        self._particles = np.zeros(0, np.int64)
        layer = Points(
            None,
            ndim=2,
            name="Animals",
            features={"track_id": self._particles},
            text={"string": "{track_id}", "size": 8, "color": "white"},
            size=1.0,
            symbol="hbar",
            face_color="#000000cc",
            border_width=0,
            border_color="transparent",
            canvas_size_limits=(0, 2 * _PLATE_PX),
            blending="translucent_no_depth",
            **IN_SAMPLE,
        )
        self.insert(layer)
