"""Using the window as a person would."""

import logging
import time

import numpy as np
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

PATIENCE_S = 240  # the first preview may have to compile, on a busy machine


def wait(window, condition):
    """Let the window run until something holds. A timeout shows what it was saying."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s, f"timed out; the window says {problem(window)!r}"
        QApplication.processEvents()
        time.sleep(0.01)


def problem(window):
    said = [] if window.closed else window.panel.inbox.current()
    return "\n".join(each.text for each in said if each.level >= logging.WARNING)


def press(window, button):
    wait(window, lambda: button.isVisible() and button.isEnabled())
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def previews(window, count=1):
    """Wait for more previews to reach the screen."""
    session = window.panel.live.session
    for _ in range(count):
        wait(window, lambda last=session.last: session.last not in (None, last))
    return session.last


def reviewed(window):
    """Wait until the frame asked for is on the canvas, with every edit made."""
    review, canvas = window.panel.review.session, window.panel.canvas

    def done():
        window.panel._tick()
        return review.idle and review.opened and canvas.scene is review.opened.scene is not None

    wait(window, done)
    window.panel._refresh()
    return review.opened


def click_at(window, y_um, x_um, modifier=Qt.KeyboardModifier.NoModifier):
    camera, canvas = window.viewer.scene.camera, window.panel.host.canvas
    y, x = np.subtract((y_um, x_um), camera.center[-2:]) * camera.zoom
    point = QPoint(round(canvas.width() / 2 + x), round(canvas.height() / 2 + y))
    QTest.mouseClick(canvas, Qt.MouseButton.LeftButton, modifier, point)


def drawn_at(window, y_um, x_um, side_um):
    """The brightest grey that the canvas shows round a point of the sample."""
    camera, pixels = window.viewer.scene.camera, window.viewer.screenshot(canvas_only=True)
    centre = np.subtract((y_um, x_um), camera.center[-2:]) * camera.zoom
    half = side_um * camera.zoom / 2
    top, left = np.rint(centre + np.divide(pixels.shape[:2], 2) - half).astype(int)
    size = max(1, round(2 * half))
    return int(pixels[top : top + size, left : left + size, :3].min(axis=2).max())
