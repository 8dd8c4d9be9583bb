"""The napari window round the panel: its closing, what is dropped on it, and its drawing."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import (  # type: ignore[attr-defined]
    QApplication,
    QMainWindow,
    QOpenGLWidget,
    QWidget,
)


def main_window(widget: QWidget) -> QMainWindow | None:
    """The window that a widget is docked in, also while its dock floats."""
    parent = widget.parentWidget()
    while parent is not None and not isinstance(parent, QMainWindow):
        parent = parent.parentWidget()
    return parent


class Host(QObject):
    """napari has no public signal for any of these, so Qt's own events are watched."""

    def __init__(
        self,
        panel: QWidget,
        window: QMainWindow,
        *,
        may_close: Callable[[], bool],
        on_drop: Callable[[Path], None],
        is_ours: Callable[[Path], bool],
        on_drawn: Callable[[], None],
    ) -> None:
        super().__init__(panel)
        self.window, self._is_ours = window, is_ours
        self._may_close, self._on_drop, self._on_drawn = may_close, on_drop, on_drawn
        centre = window.centralWidget() or window
        self._targets = [each for each in centre.findChildren(QWidget) if each.acceptDrops()]
        for watched in (window, panel, *self._targets):
            watched.installEventFilter(self)
        panel.setAcceptDrops(True)
        self._panel = panel
        self.canvas = centre.findChild(QOpenGLWidget)
        if self.canvas:
            self.canvas.frameSwapped.connect(self._drawn)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:  # noqa: N802
        kind = event.type()
        if kind == QEvent.Type.Close and watched is self.window and not self._may_close():
            event.ignore()
            return True
        if kind in (QEvent.Type.DragEnter, QEvent.Type.Drop) and isinstance(event, QDropEvent):
            paths = [
                Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()
            ]
            # On the canvas, other people's files are left to napari.
            if len(paths) == 1 and (watched is self._panel or self._is_ours(paths[0])):
                event.acceptProposedAction()
                if kind == QEvent.Type.Drop:
                    self._on_drop(paths[0])
                return True
        return False

    def _drawn(self) -> None:
        self._on_drawn()


def compose_apart(window: QMainWindow) -> None:
    """Give the canvas a surface of its own. Call it before the window is shown.

    Otherwise Qt composes the whole window in OpenGL whenever any part of it changes, which without
    a graphics card makes a live close-up cost 15 times as much. It has been tried only on X11.
    """
    canvas = (window.centralWidget() or window).findChild(QOpenGLWidget)
    if canvas and QApplication.platformName() == "xcb":
        QApplication.setAttribute(Qt.ApplicationAttribute.AA_DontCreateNativeWidgetSiblings)
        canvas.setAttribute(Qt.WidgetAttribute.WA_DontCreateNativeAncestors)
        canvas.setAttribute(Qt.WidgetAttribute.WA_NativeWindow)
        window.create()
        window.windowHandle().installEventFilter(_Repainter(window))


class _Repainter(QObject):
    """Round a canvas of its own, Qt leaves the pixels of whatever covered the window."""

    def __init__(self, window: QMainWindow) -> None:
        super().__init__(window)
        self._window = window

    def eventFilter(self, _: QObject, event: QEvent) -> bool:  # noqa: N802
        if event.type() == QEvent.Type.Expose:
            self._window.update()
        return False
