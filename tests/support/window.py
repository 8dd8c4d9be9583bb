"""Using the window as a person would."""

import logging
import time

import numpy as np
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QDialog, QPushButton, QSplitter, QStackedWidget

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


def bring_forward(widget):
    """Turn to the tab of the review's tables that holds a widget."""
    while parent := widget.parentWidget():
        if isinstance(parent, QStackedWidget) and isinstance(parent.parent().parent(), QSplitter):
            parent.parent().setCurrentWidget(widget)
        widget = parent


def type_key(window, key, modifier=Qt.KeyboardModifier.NoModifier):
    window.qt.activateWindow()
    wait(window, window.qt.isActiveWindow)
    QTest.keyClick(window.qt.windowHandle(), key, modifier)


def named(parent, text):
    """The button with this text."""
    (found,) = (each for each in parent.findChildren(QPushButton) if each.text() == text)
    return found


def dialog(window, title):
    """Wait for the window whose title holds these words."""

    def find():
        shown = (each for each in window.qt.findChildren(QDialog) if each.isVisible())
        return next((each for each in shown if title in each.windowTitle()), None)

    wait(window, find)
    return find()


def press(window, button):
    bring_forward(button)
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
        calm = window.panel.catch_up()
        return calm and review.opened and canvas.scene is review.opened.scene is not None

    wait(window, done)
    return review.opened


def point_at(window, y_um, x_um):
    camera, canvas = window.viewer.scene.camera, window.panel.host.canvas
    y, x = np.subtract((y_um, x_um), camera.center[-2:]) * camera.zoom
    return QPoint(round(canvas.width() / 2 + x), round(canvas.height() / 2 + y))


def click_at(window, y_um, x_um, modifier=Qt.KeyboardModifier.NoModifier):
    point = point_at(window, y_um, x_um)
    QTest.mouseClick(window.panel.host.canvas, Qt.MouseButton.LeftButton, modifier, point)


def drag(window, from_um, to_um):
    canvas, left = window.panel.host.canvas, Qt.MouseButton.LeftButton
    QTest.mousePress(canvas, left, pos=point_at(window, *from_um))
    for place_um in np.linspace(from_um, to_um, 3)[1:]:
        QTest.qWait(30)  # napari thins out the mouse's moves
        QTest.mouseMove(canvas, point_at(window, *place_um))
    QTest.qWait(30)
    QTest.mouseRelease(canvas, left, pos=point_at(window, *to_um))


def drawn_at(window, y_um, x_um, side_um):
    """The brightest grey that the canvas shows round a point of the sample."""
    camera, pixels = window.viewer.scene.camera, window.viewer.screenshot(canvas_only=True)
    centre = np.subtract((y_um, x_um), camera.center[-2:]) * camera.zoom
    half = side_um * camera.zoom / 2
    top, left = np.rint(centre + np.divide(pixels.shape[:2], 2) - half).astype(int)
    size = max(1, round(2 * half))
    return int(pixels[top : top + size, left : left + size, :3].min(axis=2).max())
