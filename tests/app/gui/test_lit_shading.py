import numpy as np
from qtpy.QtWidgets import QApplication

from gapless.app.gui import window as window_module
from gapless.app.viewing.images import FieldImage
from gapless.optics import Grid
from gapless.storage import TiledImage
from support.window import drag, named

GRID = Grid((3000, 2500), (0.0, 0.0), 1.0)


def specks(seed):
    rng, pixels = np.random.default_rng(seed), np.zeros(GRID.coarser(4).shape, np.float32)
    for y, x in rng.integers(0, pixels.shape, (150, 2)):
        pixels[y : y + 3, x : x + 3] = rng.uniform(2, 10)
    pixels[-1], pixels[:, 0] = 5, 5
    return FieldImage(GRID, TiledImage.from_dense(GRID.coarser(4), pixels))


def screens(window):
    """What is shown as images keep coming, while the user changes the view in every way."""
    viewer, canvas, surface = window.viewer, window.panel.canvas, window.panel.host.canvas
    changes = [
        canvas.fit,
        lambda: canvas.look_at(1000, 1200, side_um=900),
        lambda: drag(window, (1000, 1200), (1200, 1000)),
        lambda: setattr(canvas.field.layer, "colormap", "viridis"),
        lambda: setattr(canvas.field.layer, "colormap", "gray"),
        lambda: named(window.panel, "Layers").click(),
        lambda: setattr(viewer.dims, "order", (1, 0)),
        lambda: setattr(viewer.canvas, "background_color_override", "white"),
    ]
    canvas.field.show(specks(0), 10.0)
    found = []
    for seed, change in enumerate(changes):
        change()
        for _ in range(3):
            canvas.field.show(specks(seed), 10.0)
            QApplication.processEvents()
        view, image = canvas.field.view(), surface.grabFramebuffer()
        found.append((np.array(image.constBits(), np.int16), view))
    return found


def test_the_screen_shows_the_same_when_every_pixel_is_shaded(open_window, monkeypatch):
    window = open_window()
    quick = screens(window)
    window.close()
    monkeypatch.setattr(window_module, "shade_only_the_lit", lambda _: None)
    for (pixels, view), (expected, expected_view) in zip(
        quick, screens(open_window()), strict=True
    ):
        assert view == expected_view
        assert len(np.unique(expected)) > 50
        assert np.abs(pixels - expected).max() <= 3
