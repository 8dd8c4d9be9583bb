"""Sparing napari work that a new image in an unchanged view does not need.

The screen shows the same with and without this. It reaches into private parts of napari and VisPy,
so it is used only in our own window, and only with the versions that it was written for.
"""

import time
from typing import Any

import napari
import numpy as np
import vispy
from napari.layers import Image
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gapless.app.gui.canvas.layers import is_ours

_KNOWN_VERSIONS = "0.9.2", "0.17.0"
_LONGEST_UNCHECKED_S = 0.5
_BLOCK_PX = 24
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 0), (1, 1), (0, 1)])  # two triangles, as (x, y)


def versions_are_known() -> bool:
    return (napari.__version__, vispy.__version__) == _KNOWN_VERSIONS


class Shortcuts:
    """Make it before any of our layers is added."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer, self._canvas = viewer, viewer.window._qt_viewer.canvas
        self._has_new_image = False
        self._checked_view: object = None
        self._checked_s = 0.0
        self._check_view, self._canvas.on_draw = self._canvas.on_draw, self._after_drawing
        viewer.layers.events.inserted.connect(self._adopt, position="last")

    def _after_drawing(self, event: object = None) -> None:
        """After every draw, napari works out anew what is in view of each layer."""
        viewer, canvas = self._viewer, self._canvas
        layers, box = list(viewer.layers), canvas.view
        flat = viewer.dims.ndisplay == 2 and not viewer.canvas.grid.enabled
        rect = box.camera.rect if flat else None
        view = rect and (rect.pos, rect.size, box.size, viewer.dims.order, [*map(id, layers)])
        routine = event is not None and self._has_new_image and all(map(is_ours, layers))
        recent = time.monotonic() - self._checked_s < _LONGEST_UNCHECKED_S
        self._has_new_image = False
        if not (view and view == self._checked_view and routine and recent):
            self._checked_view, self._checked_s = view, time.monotonic()
            self._check_view(event)

    def _adopt(self, event: Any) -> None:
        if _is_our_image(layer := event.value):
            visual = self._canvas.layer_to_visual[layer]
            self._keep_placement(layer, visual)
            self._shade_only_the_lit(layer, visual.node)

    def _keep_placement(self, layer: Image, visual: Any) -> None:
        """napari would rebuild the layer's transforms for each image."""
        take_data, placed = visual._on_data_change, None

        def take_image() -> None:
            nonlocal placed
            crop = layer._transforms["tile2data"]
            place = [*crop.scale, *crop.translate, *self._viewer.dims.displayed]
            self._has_new_image, placed = place == placed, place
            if self._has_new_image:
                visual._on_matrix_change = lambda: None
            try:
                take_data()
            finally:
                vars(visual).pop("_on_matrix_change", None)

        visual._on_data_change = take_image

    def _shade_only_the_lit(self, layer: Image, node: Any) -> None:
        """Software OpenGL takes as long over a black pixel as over any other."""
        prepare = node._prepare_draw

        def prepare_lit(view: Any) -> Any:
            node._need_vertex_update = node._data is None or not self._dark_is_unseen(layer)
            if not node._need_vertex_update:
                corners = _lit_corners(node._data)
                node._subdiv_position.set_data(corners)
                node._subdiv_texcoord.set_data(corners / np.array(node.size, np.float32))
            return prepare(view=view)

        node._prepare_draw = prepare_lit

    def _dark_is_unseen(self, layer: Image) -> bool:
        """Whether zeros are drawn black, on a black canvas. Our own images lie side by side."""
        layers = list(self._viewer.layers)
        below = layers[: layers.index(layer)] if layer in layers else layers
        return (
            (layer.colormap.name, layer.blending) == ("gray", "translucent")
            and layer.interpolation2d in ("nearest", "linear")
            and layer.contrast_limits[0] >= 0
            and not self._canvas._scene_canvas.bgcolor.rgb.any()
            and all(_is_our_image(each) for each in below)
        )


def _is_our_image(layer: Any) -> bool:
    return isinstance(layer, Image) and layer.multiscale and is_ours(layer)


def _lit_corners(pixels: NDArray[np.float32]) -> NDArray[np.float32]:
    """The triangles' corners, as (x, y), of the blocks that interpolation can carry light into."""
    lit = np.pad(pixels != 0, (1, _BLOCK_PX))
    for _ in range(2):
        bands = sliding_window_view(lit, _BLOCK_PX + 2, axis=0)[::_BLOCK_PX]
        lit = np.transpose(bands.any(axis=2))
    lit[0, 0] = True  # OpenGL must be given something to draw
    corners = (np.argwhere(lit.T)[:, None] + _SQUARE).reshape(-1, 2) * _BLOCK_PX
    return np.asarray(np.minimum(corners, pixels.shape[::-1]), np.float32)
