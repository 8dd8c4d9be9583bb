"""napari layers that are redrawn many times a second, and that the user may rename or delete."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Vectors
from numpy.typing import ArrayLike, NDArray

from gapless.app.viewing.images import Box, View, ZoomableImage
from gapless.app.viewing.pyramid import lazy_levels
from gapless.optics import Bounds, Grid

IN_SAMPLE: dict[str, Any] = {"units": ("um", "um"), "axis_labels": ("y", "x")}

_OURS = "gapless_canvas"
_GAMMA = 0.7  # dim animals, a pixel wide on the screen, stay visible beside bright ones


def is_ours(layer: Any) -> bool:
    return _OURS in layer.metadata


def as_displayed(viewer: Viewer, y_and_x: ArrayLike) -> NDArray[np.float64]:
    """Pairs in the order of the screen's rows and columns, which the user may have transposed."""
    first, second = viewer.dims.displayed[-2:]
    return np.asarray(y_and_x, np.float64)[..., :: 1 if first < second else -1]


class OwnedLayer:
    """Holds a layer by identity, so that renaming is harmless. Deleted, it stays so until reset."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layer: Any = None

    @property
    def present(self) -> bool:
        return any(layer is self.layer for layer in self._viewer.layers)

    @property
    def deleted(self) -> bool:
        return self.layer is not None and not self.present

    def revive(self) -> None:
        """Let a layer that the user deleted come back with the next image."""
        if self.deleted:
            self.layer = None

    def remove(self) -> None:
        if self.present:
            self._viewer.layers.remove(self.layer)
        self.layer = None

    def insert(self, layer: Any, *, below: bool = False) -> None:
        self.remove()
        self.layer, selection = layer, self._viewer.layers.selection
        selected, layer.metadata[_OURS] = selection.active, True
        layer.events.editable.connect(self._hold_in_place)  # napari frees it with any new data
        self._hold_in_place()
        self._viewer.layers.append(layer)
        if below:  # inserted there at once, it would confuse napari's list of layers
            self._viewer.layers.move(len(self._viewer.layers) - 1, 0)
        if selected is not None and not is_ours(selected):
            selection.active = selected

    def _hold_in_place(self) -> None:
        """A layer that was dragged or edited would no longer lie on what it marks."""
        if self.layer is not None:
            self.layer.editable = False

    def _redraw(self) -> None:
        """Show data that was changed in place. Assigning it would cost several times as much."""
        self.layer.refresh(extent=False, thumbnail=False, highlight=False)


class ImageLayer(OwnedLayer):
    """A multiscale image of which napari takes only the window in view, at the screen's scale."""

    def __init__(self, viewer: Viewer, name: str) -> None:
        super().__init__(viewer)
        self._name = name
        self._image: ZoomableImage | None = None
        self._thumbnail = np.zeros((1, 1), np.float32)
        self._white: float | None = None

    def show(self, image: ZoomableImage, white: float | None, shift_x_um: float = 0.0) -> None:
        """Draw an image, with `white` counts as white unless the user has set the contrast."""
        if self.deleted:
            return
        last, self._image = self._image, image
        if self.layer is None or last is None or last.grid != image.grid:
            self._create(image.grid, shift_x_um)
        self._thumbnail[:] = image.window(
            len(self.layer.data) - 1, Box(0, 0, *self._thumbnail.shape)
        )
        if white:
            self._adjust_contrast(white)
        self._redraw()

    def view(self) -> View | None:
        """What napari is showing of this layer."""
        if self._image is None or not self.present or not self.layer.visible:
            return None
        level = int(self.layer.data_level)
        edges = self.layer.corner_pixels + np.array([[-0.5], [0.5]])
        corners_um = self._image.grid.coarser(2**level).to_um(edges)
        return View(Bounds(*corners_um.ravel().tolist()), level)

    def _create(self, grid: Grid, shift_x_um: float) -> None:
        *levels, coarsest = (video[0] for video in lazy_levels(grid, 1, self._shown))
        # napari keeps the coarsest level once it has read it, so that one is rewritten in place.
        self._thumbnail = np.zeros(coarsest.shape, np.float32)
        self._white = None
        layer = Image(
            [*levels, self._thumbnail],
            name=self._name,
            multiscale=True,
            rgb=False,
            contrast_limits=(0, 1),
            gamma=_GAMMA,
            interpolation2d="linear",
            scale=(grid.pixel_um,) * 2,
            translate=(grid.origin_um[0], grid.origin_um[1] + shift_x_um),
            **IN_SAMPLE,
        )
        self.insert(layer, below=True)

    def _shown(self, _: int) -> ZoomableImage:
        assert self._image is not None
        return self._image

    def _adjust_contrast(self, white: float) -> None:
        if self._white is not None:
            set_by_user = not np.allclose(self.layer.contrast_limits, (0, self._white))
            if set_by_user or 2 / 3 < white / self._white < 3 / 2:
                return
        self._white = white
        self.layer.contrast_limits_range = (0, 4 * white)
        self.layer.contrast_limits = (0, white)


class LineLayer(OwnedLayer):
    """Straight pieces of line, `width_px` wide on the screen.

    A Tracks layer would add a time axis, and is rebuilt whole whenever a point is added.
    """

    def __init__(self, viewer: Viewer, name: str, width_px: float) -> None:
        super().__init__(viewer)
        self._name, self._width_px = name, width_px
        self._count = 0

    def show(self, segments_um: NDArray[np.float64], colours: NDArray[np.float64]) -> None:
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
        if count or self._count:
            self._redraw()
        self._count = count

    def _rescale(self) -> None:
        width_um = self._width_px / self._viewer.scene.camera.zoom
        if width_um != self.layer.edge_width:
            with self.layer.events.set_data.blocker():
                self.layer.edge_width = width_um
