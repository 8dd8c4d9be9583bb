"""Drawing only the lit blocks of our images: software OpenGL takes as long over a black pixel.

The screen shows the same without it, and a preview of the whole field then costs a quarter more.
It reaches into private parts of napari and VisPy, so it is used only in our own window, and only
with the versions that it was written for.
"""

from typing import Any

import napari
import numpy as np
import vispy
from napari.layers import Image
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gapless.app.gui.canvas.layers import is_ours

_KNOWN_VERSIONS = "0.9.2", "0.17.0"
_BLOCK_PX = 24
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 0), (1, 1), (0, 1)])  # two triangles, as (x, y)


def shade_only_the_lit(viewer: napari.Viewer) -> None:
    """Call it before any of our layers is added."""

    def adopt(event: Any) -> None:
        if _is_our_image(layer := event.value):
            _draw_in_blocks(viewer, layer)

    if (napari.__version__, vispy.__version__) == _KNOWN_VERSIONS:
        viewer.layers.events.inserted.connect(adopt, position="last")


def _draw_in_blocks(viewer: napari.Viewer, layer: Image) -> None:
    node = viewer.window._qt_viewer.canvas.layer_to_visual[layer].node
    prepare = node._prepare_draw

    def prepare_lit(view: Any) -> Any:
        node._need_vertex_update = node._data is None or not _dark_is_unseen(viewer, layer)
        if not node._need_vertex_update:
            corners = _lit_corners(node._data)
            node._subdiv_position.set_data(corners)
            node._subdiv_texcoord.set_data(corners / np.array(node.size, np.float32))
        return prepare(view=view)

    node._prepare_draw = prepare_lit


def _dark_is_unseen(viewer: napari.Viewer, layer: Image) -> bool:
    """Whether zeros are drawn black, on a black canvas. Our own images lie side by side."""
    layers = list(viewer.layers)
    below = layers[: layers.index(layer)] if layer in layers else layers
    return (
        (layer.colormap.name, layer.blending) == ("gray", "translucent")
        and layer.interpolation2d in ("nearest", "linear")
        and layer.contrast_limits[0] >= 0
        and not viewer.window._qt_viewer.canvas._scene_canvas.bgcolor.rgb.any()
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
