"""Our own napari window, and the runs of it that the commands make."""

import gc
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from napari import Viewer
from napari.utils.notifications import notification_manager
from napari.utils.triangulation_backend import TriangulationBackend, set_backend
from PIL import Image
from qtpy.QtCore import QEvent, QEventLoop, Qt, QTimer
from qtpy.QtWidgets import QApplication, QDockWidget, QMainWindow

from gapless.app.desktop.screenshot import save_screenshot
from gapless.app.gui.canvas.lit_shading import shade_only_the_lit
from gapless.app.gui.help import fill_help_menu
from gapless.app.gui.host import compose_apart, main_window
from gapless.app.gui.panel import WIDTH_PX, Panel
from gapless.app.gui.remembering import restore_docks, restore_geometry
from gapless.app.gui.widgets import button, flat, guarded, holding, row
from gapless.app.live.session import LiveSession
from gapless.app.review.session import ReviewSession
from gapless.errors import GaplessError

_WIDEST_PANEL_PX = 640
_KEYS_THAT_TURN_THE_FIELD = ("Control-Y", "Control-E", "Control-T", "Control-Alt-T", "Control-G")
_DOCKS = ("layer list", "layer controls")
_POLL_MS = 100
_CALM_POLLS = 10
# Every OpenGL call gives up the GIL. At Python's usual 5 ms, getting it back from a busy worker
# would take longer than the drawing.
_SWITCH_INTERVAL_S = 0.0005


class Window:
    def __init__(
        self,
        live: LiveSession | None = None,
        review: ReviewSession | None = None,
        *,
        remember: bool = True,
    ) -> None:
        self.viewer = Viewer(title="gapless", show=False, show_welcome_screen=False)
        # For a few regions it is fast enough; the default would freeze the window to compile.
        set_backend(TriangulationBackend.pure_python)
        shade_only_the_lit(self.viewer)
        self.panel = Panel(self.viewer, live, review, remember=remember)
        self.panel.owns_window = True
        dock = self.viewer.window.add_dock_widget(self.panel, name="gapless", area="right")
        dock.title.close_button.hide()  # it would remove the application from its own window
        window = main_window(self.panel)
        assert window is not None
        self.qt: QMainWindow = window
        window.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
        compose_apart(window)
        self._destroyed = False
        window.destroyed.connect(self._note_destroyed)
        self._add_open_action()
        self.viewer.window.window_menu.addAction(dock.toggleViewAction())
        self._add_layers_button()
        fill_help_menu(self.viewer.window.help_menu, self.panel)
        self._add_stand_ins(dock)
        for keys in _KEYS_THAT_TURN_THE_FIELD:
            self.viewer.bind_key(keys, lambda _: None, overwrite=True)
        self.viewer.events.help.connect(self._offer_no_locked_tools)
        self._place(dock)

    @property
    def closed(self) -> bool:
        return self._destroyed or not self.qt.isVisible()

    def run(self, until: Callable[[], bool] = lambda: False) -> None:
        """Handle events until the window is closed, `until()` holds, or Ctrl-C is pressed."""
        loop, timer, errors = QEventLoop(), QTimer(interval=_POLL_MS), []

        def check() -> None:
            try:
                if self.closed or until():
                    loop.quit()
            except GaplessError as error:
                errors.append(error)
                loop.quit()

        def interrupt() -> None:
            while dialog := QApplication.activeModalWidget():  # whose own loop would go on
                dialog.hide()
            loop.quit()

        timer.timeout.connect(check)
        timer.start()
        with notification_manager, _interrupts_calling(interrupt), _responsive_interpreter():
            loop.exec()
        timer.stop()
        if errors:
            raise errors[0]

    def settle(self) -> None:
        """Handle events until review mode has nothing left to work out or to draw."""
        calm_polls = 0

        def is_calm() -> bool:
            nonlocal calm_polls
            calm_polls = calm_polls + 1 if self.panel.catch_up() else 0
            return calm_polls >= _CALM_POLLS

        self.run(is_calm)

    def save_screenshot(self, path: Path) -> None:
        if self.closed:
            raise GaplessError(f"the window was closed before {path} could be taken; run it again")
        pixels = self.viewer.screenshot(canvas_only=False)
        save_screenshot(Image.fromarray(pixels[..., :3]), path)

    def close(self) -> None:
        """Close without asking; a recording is ended and drained first."""
        if not self._destroyed:
            self.panel.shut_down()
            self.viewer.close()
            self._destroyed = True
        # Left to the end of the process, OpenGL objects would outlive their context.
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    def _note_destroyed(self) -> None:
        self._destroyed = True

    def _offer_no_locked_tools(self) -> None:
        """napari's status bar would name the key that moves a layer, which ours refuse."""
        if (layer := self.viewer.layers.selection.active) is not None and not layer.editable:
            self.viewer.help = ""

    def _place(self, dock: QDockWidget) -> None:
        """Fill the screen, or go where the window was last; in either case with the panel."""
        window, room = self.qt, self.qt.screen().availableGeometry()
        window.move(room.topLeft())  # unlike setGeometry, this keeps the title bar on the screen
        window.resize(room.size())
        if not restore_geometry(window, self.panel.preferences):
            window.setWindowState(Qt.WindowState.WindowMaximized)
        window.show()
        width_px = min(max(WIDTH_PX, window.width() // 3), _WIDEST_PANEL_PX)
        window.resizeDocks([dock], [width_px], Qt.Orientation.Horizontal)
        restore_docks(window, self.panel.preferences)
        dock.show()
        self.panel.review.playback.dock.hide()  # until something is reviewed

    def _add_stand_ins(self, dock: QDockWidget) -> None:
        """While the panel is hidden, the status bar can bring it back and stop the cameras."""
        back = button("Show panel", "Bring the panel back", dock.show)
        stop = button("■ Stop", "As in the panel", self.panel.live.stop.click, urgent=True)
        stand_ins = holding(row(back, stop))
        self.qt.statusBar().addPermanentWidget(stand_ins)
        stand_ins.hide()
        dock.toggleViewAction().toggled.connect(stand_ins.setHidden)

    def _add_layers_button(self) -> None:
        """napari's own two docks start hidden: with ours they leave the field little room."""
        docks = [each for each in self.qt.findChildren(QDockWidget) if each.objectName() in _DOCKS]

        def toggle() -> None:
            hidden = all(dock.isHidden() for dock in docks)
            for dock in docks:
                dock.setVisible(hidden)
            self.qt.resizeDocks(docks, [1] * len(docks), Qt.Orientation.Vertical)

        layers = button("Layers", "Show or hide napari's layers and contrast", toggle)
        self.panel.corner.insertWidget(0, flat(layers))
        for dock in docks:
            dock.hide()

    def _add_open_action(self) -> None:
        def ask() -> None:
            self.panel.show_page(self.panel.review)
            self.panel.review.ask_for_folder()

        menu = self.viewer.window.file_menu
        first, action = menu.actions()[0], menu.addAction("Open Recording, Results or Plates…")
        action.triggered.connect(guarded("Opening", ask))
        menu.insertAction(first, action)


def show_live(session: LiveSession, seconds: float | None, screenshot: Path | None) -> None:
    """Go live in a window, until it is closed or the pipeline has been up for `seconds`."""

    def time_is_up() -> bool:
        if seconds is None:
            return False
        session.raise_faults()
        return session.has_run_for(seconds)

    with closing(Window(session, remember=seconds is None)) as window:
        if session.follow is not None:
            window.panel.show_page(window.panel.live.preview)
        window.panel.live.start.click()
        window.run(time_is_up)
        session.conclude()  # before the screenshot, which takes a moment
        if screenshot:
            window.save_screenshot(screenshot)


def show_review(session: ReviewSession, screenshot: Path | None) -> None:
    """Review in a window, until it is closed or `screenshot` has been taken."""
    with closing(Window(review=session, remember=screenshot is None)) as window:
        window.panel.show_page(window.panel.review if session.opened else window.panel.plates)
        if screenshot is None:
            window.run()
            return
        window.settle()
        if session.opened and session.opened.scene is None:
            raise GaplessError(f"{session.opened.experiment.path} could not be drawn; see above")
        window.save_screenshot(screenshot)


@contextmanager
def _interrupts_calling(action: Callable[[], None]) -> Iterator[None]:
    """Qt would swallow the KeyboardInterrupt of Ctrl-C or a request to terminate."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
            for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
                if signal.getsignal(number) == signal.SIG_IGN:  # as under nohup
                    continue
                stack.callback(signal.signal, number, signal.signal(number, lambda *_: action()))
        yield


@contextmanager
def _responsive_interpreter() -> Iterator[None]:
    before_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.freeze()  # a full collection over napari's objects would stall every thread
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(before_s)
