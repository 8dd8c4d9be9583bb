"""The canvas: scenes drawn as napari layers, and clicks on them."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image
from numpy.typing import ArrayLike, NDArray
from qtpy.QtWidgets import QWidget

from gapless.app.gui.canvas.animal_overlay import AnimalOverlay
from gapless.app.gui.canvas.layers import (
    IN_SAMPLE,
    ImageLayer,
    LineLayer,
    OwnedLayer,
    as_displayed,
    is_ours,
)
from gapless.app.gui.canvas.region_layer import RegionLayer
from gapless.app.viewing.marks import Marks, colours_of
from gapless.app.viewing.scene import CanvasScene
from gapless.optics import Grid, Instrument
from gapless.optics.geometry import sensor_outlines_um

_OUTLINE_COLOUR = np.array([0.2, 0.32, 0.45, 1.0])
_NO_MARKS = Marks()
_CLICK_SLOP_PX = 4
_REACH_PX = 16
_VISIBLE_MOVE_PX = 6.0
_MARKS_KEPT_S = 1.0
_TRAIL_OPACITY = (0.7, 0.2)  # at the animal, and at the far end

_Pair = tuple[int | None, int | None]


class Canvas:
    """Owns the layers. The live and review modes take turns to draw on it."""

    def __init__(self, viewer: Viewer) -> None:
        self.scene: CanvasScene | None = None
        self.on_click: Callable[[float, float, set[str]], None] = lambda *_: None
        """Called with y and x in sample µm and the modifier keys held."""
        self.field = ImageLayer(viewer, "Field")
        self.sensors = ImageLayer(viewer, "Raw sensors")
        self.outlines = LineLayer(viewer, "Sensor outlines", width_px=1.0)
        self.trails = LineLayer(viewer, "Trails", width_px=1.4)
        self.animals = LineLayer(viewer, "Animals", width_px=1.6)
        """It is empty, and stands for the overlay in the list of layers, where it can be hidden."""
        self.ids: AnimalOverlay | None = None
        self.regions = RegionLayer(viewer)
        self.projection = OwnedLayer(viewer)
        self._viewer = viewer
        self._outlined: Instrument | None = None
        self._marked: tuple[Marks, _Pair, float] | None = None
        self._scaled_for = math.nan
        self._layers = (
            self.field,
            self.sensors,
            self.outlines,
            self.trails,
            self.animals,
            self.regions,
        )
        viewer.mouse_drag_callbacks.append(self._watch_press)
        # napari loads its table of units with the first layer, which would freeze an open window.
        Image(np.zeros((1, 1)), **IN_SAMPLE)

    def attach(self, surface: QWidget) -> None:
        """Paint the animals' marks over the widget that napari draws in."""
        self.ids = AnimalOverlay(self._viewer, surface, self.animals)
        self._viewer.scene.camera.events.connect(self._follow)

    def show(
        self,
        scene: CanvasScene,
        chosen: int | None,
        other: int | None = None,
        *,
        exact: bool = True,
    ) -> None:
        """Draw a scene, in which `chosen` and `other` stand out.

        Unless `exact`, marks without midlines stay until one would move visibly.
        """
        last, self.scene = self.scene, scene
        had_sensors = self.sensors.present
        self.field.show(scene.field, scene.white)
        if scene.sensors:
            beside_um = 1.02 * scene.field.grid.shape[1] * scene.field.grid.pixel_um
            self.sensors.show(scene.sensors, scene.sensors.white, beside_um)
        else:
            self.sensors.remove()
        moved = last is None or not _same_place(last, scene) or had_sensors != self.sensors.present
        if moved:
            self.fit()
        if scene.instrument is not self._outlined:
            self._show_outlines(scene)
        if (
            exact
            or scene.marks.midlines_um is not None
            or self._marks_are_stale(scene.marks, (chosen, other))
        ):
            self._show_marks(scene, (chosen, other))
        if moved:
            self._viewer.canvas.overlays.scale_bar.visible = True
            if self.field.present and self.has_the_keys:
                self._viewer.layers.selection.active = self.field.layer

    @property
    def has_the_keys(self) -> bool:
        """False while the user draws, or works on a layer of their own, which then has the keys."""
        return not self.regions.tool and all(map(is_ours, self._viewer.layers.selection))

    def fit(self) -> None:
        """Show the whole field. napari's own fit fails beside layers with more dimensions."""
        extents = [each.layer.extent.world for each in (self.field, self.sensors) if each.present]
        if extents:
            low, high = np.min(extents, axis=(0, 1)), np.max(extents, axis=(0, 1))
            self._look((low + high) / 2, 1.01 * (high - low))

    def look_at(self, y_um: float, x_um: float, side_um: float) -> None:
        self._look((y_um, x_um), (side_um, side_um))

    def bring_into_view(self, y_um: float, x_um: float) -> None:
        camera, centre_um = self._viewer.scene.camera, as_displayed(self._viewer, (y_um, x_um))
        off_centre_px = np.abs(camera.center[-2:] - centre_um) * camera.zoom
        if (off_centre_px > 0.45 * np.array(self._viewer.canvas.size)).any():
            camera.center = tuple(centre_um)

    def animal_at(self, y_um: float, x_um: float) -> int | None:
        if self.scene is None:
            return None
        reach_um = max(0.7 * self.scene.body_um, _REACH_PX / self._viewer.scene.camera.zoom)
        return self.scene.marks.nearest(y_um, x_um, reach_um)

    def keep_marks_in_scale(self) -> None:
        """Call often: after a zoom, it restores the lines' width on the screen."""
        self._follow()
        zoom = self._viewer.scene.camera.zoom
        if not math.isclose(zoom, self._scaled_for, rel_tol=0.1):
            self._scaled_for = zoom
            self.regions.rescale()
            if self.scene and self._marked:
                self._show_outlines(self.scene)
                self._show_marks(self.scene, self._marked[1])

    def show_projection(self, rgb: Any, grid: Grid) -> None:
        layer = Image(
            rgb,
            rgb=True,
            name="Time projection",
            scale=(grid.pixel_um,) * 2,
            translate=grid.origin_um,
            interpolation2d="linear",
            blending="additive",
            **IN_SAMPLE,
        )
        self.projection.insert(layer)

    def revive(self) -> None:
        """Bring back, with the next scene, the layers that the user deleted."""
        self._outlined = self._marked = None
        for layer in self._layers:
            layer.revive()

    def clear(self) -> None:
        self.scene = self._outlined = self._marked = None
        with self._viewer.layers.batched_update():
            for layer in (*self._layers, self.projection):
                layer.remove()
        self._follow()

    def detach(self) -> None:
        if self.ids:
            self._viewer.scene.camera.events.disconnect(self._follow)
            self.ids.deleteLater()
            self.ids = None
        if self._watch_press in self._viewer.mouse_drag_callbacks:
            self._viewer.mouse_drag_callbacks.remove(self._watch_press)

    def _look(self, centre_um: ArrayLike, size_um: ArrayLike) -> None:
        camera = self._viewer.scene.camera
        camera.center = tuple(as_displayed(self._viewer, centre_um))
        camera.zoom = float(np.min(self._viewer.canvas.size / as_displayed(self._viewer, size_um)))

    def _show_outlines(self, scene: CanvasScene) -> None:
        self._outlined = scene.instrument
        if scene.from_array:
            self.outlines.show(_sides(sensor_outlines_um(scene.instrument)), _OUTLINE_COLOUR)
        else:
            self.outlines.remove()

    def _show_marks(self, scene: CanvasScene, picked: _Pair) -> None:
        marks = scene.marks
        self._marked = marks, picked, time.monotonic()
        colours = colours_of(marks.segment_particles)
        colours[:, 3] = np.interp(marks.segment_ages, (0, 1), _TRAIL_OPACITY)
        self.trails.show(marks.segments_um, colours)
        self.animals.show(np.zeros((0, 2, 2)), np.zeros((0, 4)))
        self._follow()

    def _follow(self, *_: object) -> None:
        if self.ids:
            self.ids.follow(*(self._marked[:2] if self._marked else (_NO_MARKS, (None, None))))

    def _marks_are_stale(self, marks: Marks, picked: _Pair) -> bool:
        """Redrawing the marks costs more than the image, and most moves are a pixel or two."""
        if self._marked is None:
            return True
        drawn, drawn_picks, drawn_s = self._marked
        move_px = marks.largest_move_um(drawn) * self._viewer.scene.camera.zoom
        too_old = time.monotonic() - drawn_s > _MARKS_KEPT_S
        return picked != drawn_picks or move_px > _VISIBLE_MOVE_PX or too_old

    def _watch_press(self, _: Viewer, event: Any) -> Iterator[None]:
        """napari resumes this at each move and at the release. A drag pans; only a click counts."""
        pressed_at, keys = np.array(event.pos), {key.name for key in event.modifiers}
        y_um, x_um = event.position[-2:]
        active = self._viewer.layers.selection.active
        drawing = active is not None and active.mode != "pan_zoom"  # as on the user's own layer
        is_click = event.button == 1 and not drawing and self._viewer.dims.ndisplay == 2
        yield
        while event.type == "mouse_move":
            is_click &= bool(np.abs(event.pos - pressed_at).max() <= _CLICK_SLOP_PX)
            yield
        if is_click:
            self.on_click(float(y_um), float(x_um), keys)


def _sides(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """The pieces of line that close polygons shaped (..., corner, 2)."""
    return np.stack([corners, np.roll(corners, -1, axis=-2)], axis=-2).reshape(-1, 2, 2)


def _same_place(a: CanvasScene, b: CanvasScene) -> bool:
    """Whether two scenes cover about the same part of the sample, whatever their binning."""
    return bool(np.allclose(a.field.grid.origin_um, b.field.grid.origin_um, rtol=0.05))
