"""The canvas: scenes drawn as napari layers, and clicks on them."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image
from numpy.typing import NDArray

from gapless.app.gui.canvas.layers import IN_SAMPLE, ImageLayer, OwnedLayer
from gapless.app.gui.canvas.mark_layers import IdLayer, LineLayer
from gapless.app.viewing.marks import Marks, colours_of
from gapless.app.viewing.mosaic import sensor_outlines_um
from gapless.app.viewing.scene import Scene
from gapless.optics import Grid, Instrument

_OUTLINE_COLOUR = np.array([0.2, 0.32, 0.45, 1.0])
_HEAD_COLOUR = (1.0, 0.7, 0.3, 1.0)
_DIAMOND = 0.06 * np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])  # in body lengths
_CLICK_SLOP_PX = 4
_REACH_PX = 16
_VISIBLE_MOVE_PX = 6.0
_MARKS_KEPT_S = 1.0
_TRAIL_OPACITY = (0.9, 0.3)  # at the animal, and at the far end


class Canvas:
    """Owns the layers. The live and review modes take turns to draw on it."""

    def __init__(self, viewer: Viewer) -> None:
        self.scene: Scene | None = None
        self.on_click: Callable[[float, float, set[str]], None] = lambda *_: None
        """Called with y and x in sample µm and the modifier keys held."""
        self.field = ImageLayer(viewer, "Field")
        self.sensors = ImageLayer(viewer, "Raw sensors")
        self.outlines = LineLayer(viewer, "Sensor outlines", width_px=1.0)
        self.trails = LineLayer(viewer, "Trails", width_px=1.4)
        self.numbers = IdLayer(viewer)
        self.projection = OwnedLayer(viewer)
        self._viewer = viewer
        self._outlined: Instrument | None = None
        self._marked: tuple[Marks, int | None, float] | None = None
        self._scaled_for = math.nan
        self._layers = (self.field, self.sensors, self.outlines, self.trails, self.numbers)
        viewer.mouse_drag_callbacks.append(self._watch_press)
        # napari loads its table of units with the first layer, which would freeze an open window.
        Image(np.zeros((1, 1)), **IN_SAMPLE)

    def show(self, scene: Scene, chosen: int | None, *, exact: bool = True) -> None:
        """Draw a scene. Unless `exact`, the marks stay until one would move visibly."""
        last, self.scene = self.scene, scene
        had_sensors = self.sensors.present
        self.field.show(scene.field, scene.white)
        if scene.sensors:
            beside_um = 1.02 * scene.field.grid.shape[1] * scene.field.grid.pixel_um
            self.sensors.show(scene.sensors, scene.sensors.white, beside_um)
        else:
            self.sensors.remove()
        if scene.instrument is not self._outlined:
            self._outlined = scene.instrument
            self.outlines.show(_sides(sensor_outlines_um(scene.instrument)), _OUTLINE_COLOUR)
        if exact or self._marks_are_stale(scene.marks, chosen):
            self._marked = scene.marks, chosen, time.monotonic()
            self._show_trails(scene.marks, scene.body_um)
            self.numbers.show(scene.marks, chosen, scene.body_um)
        if last is None or not _same_place(last, scene) or had_sensors != self.sensors.present:
            self._viewer.canvas.overlays.scale_bar.visible = True
            if self.field.present:
                self._viewer.layers.selection.active = self.field.layer
            self.fit()

    def fit(self) -> None:
        """Show the whole field."""
        images = [each.layer for each in (self.field, self.sensors) if each.present]
        if images:
            self._viewer.fit_to_view(layers=images, margin=0.01)

    def look_at(self, y_um: float, x_um: float, side_um: float) -> None:
        camera = self._viewer.scene.camera
        camera.center = (y_um, x_um)
        camera.zoom = min(self._viewer.canvas.size) / side_um

    def bring_into_view(self, y_um: float, x_um: float) -> None:
        camera = self._viewer.scene.camera
        off_centre_px = np.abs(np.subtract(camera.center[-2:], (y_um, x_um))) * camera.zoom
        if (off_centre_px > 0.45 * np.array(self._viewer.canvas.size)).any():
            camera.center = (y_um, x_um)

    def animal_at(self, y_um: float, x_um: float) -> int | None:
        if self.scene is None:
            return None
        reach_um = max(0.7 * self.scene.body_um, _REACH_PX / self._viewer.scene.camera.zoom)
        return self.scene.marks.nearest(y_um, x_um, reach_um)

    def keep_marks_in_scale(self) -> None:
        """Call often: after a zoom, it restores the lines' width on the screen."""
        zoom = self._viewer.scene.camera.zoom
        if not math.isclose(zoom, self._scaled_for, rel_tol=0.1):
            self._scaled_for = zoom
            for marks in (self.outlines, self.trails, self.numbers):
                marks.rescale()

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

    def detach(self) -> None:
        if self._watch_press in self._viewer.mouse_drag_callbacks:
            self._viewer.mouse_drag_callbacks.remove(self._watch_press)

    def _show_trails(self, marks: Marks, body_um: float) -> None:
        segments_um, colours = marks.segments_um, colours_of(marks.segment_particles)
        colours[:, 3] = np.interp(marks.segment_ages, (0, 1), _TRAIL_OPACITY)
        if marks.head_um:
            segments_um = np.concatenate([segments_um, _sides(marks.head_um + body_um * _DIAMOND)])
            colours = np.concatenate([colours, np.tile(_HEAD_COLOUR, (len(_DIAMOND), 1))])
        self.trails.show(segments_um, colours)

    def _marks_are_stale(self, marks: Marks, chosen: int | None) -> bool:
        """Redrawing the marks costs more than the image, and most moves are a pixel or two."""
        if self._marked is None:
            return True
        drawn, drawn_chosen, drawn_s = self._marked
        move_px = marks.largest_move_um(drawn) * self._viewer.scene.camera.zoom
        too_old = time.monotonic() - drawn_s > _MARKS_KEPT_S
        return chosen != drawn_chosen or move_px > _VISIBLE_MOVE_PX or too_old

    def _watch_press(self, _: Viewer, event: Any) -> Iterator[None]:
        """napari resumes this at each move and at the release. A drag pans; only a click counts."""
        pressed_at, keys = np.array(event.pos), {key.name for key in event.modifiers}
        y_um, x_um = event.position[-2:]
        is_click = event.button == 1
        yield
        while event.type == "mouse_move":
            is_click &= bool(np.abs(event.pos - pressed_at).max() <= _CLICK_SLOP_PX)
            yield
        if is_click:
            self.on_click(float(y_um), float(x_um), keys)


def _sides(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """The pieces of line that close polygons shaped (..., corner, 2)."""
    return np.stack([corners, np.roll(corners, -1, axis=-2)], axis=-2).reshape(-1, 2, 2)


def _same_place(a: Scene, b: Scene) -> bool:
    """Whether two scenes cover about the same part of the sample, whatever their binning."""
    return bool(np.allclose(a.field.grid.origin_um, b.field.grid.origin_um, rtol=0.05))
