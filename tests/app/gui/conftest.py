import gc
import os
import shutil
import sys
from pathlib import Path

import pytest

from support.experiments import SLOW, write_results


@pytest.fixture(scope="session")
def _napari_without_the_users_settings():
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        pytest.fail("the window needs a screen; run pytest under xvfb-run")
    import napari.settings

    napari.settings._SETTINGS = None
    napari.settings.get_settings(path=None)


@pytest.fixture(autouse=True)
def _own_folders(_napari_without_the_users_settings, qtbot, tmp_path, monkeypatch):
    monkeypatch.setenv("GAPLESS_SETTINGS_DIR", str(tmp_path / "settings"))
    monkeypatch.setattr("platformdirs.user_documents_path", lambda: tmp_path)
    gc.freeze()  # napari collects all garbage whenever a layer is removed
    yield
    gc.unfreeze()
    from qtpy.QtWidgets import QApplication

    # A dialog left open would keep the keyboard from the windows of whichever tests come next.
    while modal := QApplication.activeModalWidget():
        modal.hide()


@pytest.fixture(autouse=True)
def shown_files(monkeypatch):
    """What the desktop was asked to open."""
    from qtpy.QtGui import QDesktopServices

    shown = []
    monkeypatch.setattr(
        QDesktopServices, "openUrl", lambda url: shown.append(Path(url.toLocalFile())) or True
    )
    return shown


@pytest.fixture
def open_window():
    """Opens windows on a small simulated array, and closes them after the test."""
    from gapless.app.gui.window import Window
    from gapless.app.live.session import LiveSession
    from gapless.app.live.setup import Setup

    windows = []

    def open_one(instrument=SLOW, *, remember=False, **setup):
        session = LiveSession(Setup(instrument, backend="cpu", **setup)) if instrument else None
        if session and remember:
            session.connected()
        windows.append(Window(session, remember=remember))
        return windows[-1]

    yield open_one
    for window in windows:
        window.close()


@pytest.fixture
def window(open_window):
    return open_window()


@pytest.fixture
def answer(monkeypatch):
    """Sets what Qt's dialogs will answer, and lists the questions that they ask."""
    from qtpy.QtWidgets import QFileDialog, QMessageBox

    def will_answer(reply):
        def ask(*arguments):
            asked.append(arguments[1:3])
            return reply

        asked = []
        if isinstance(reply, bool):
            reply = QMessageBox.StandardButton.Yes if reply else QMessageBox.StandardButton.No
            monkeypatch.setattr(QMessageBox, "question", ask)
        else:
            monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_, **__: str(reply))
            for name in ("getOpenFileName", "getSaveFileName"):
                monkeypatch.setattr(QFileDialog, name, lambda *_, **__: (str(reply), ""))
        return asked

    return will_answer


@pytest.fixture(scope="session")
def _tracked(tmp_path_factory):
    return write_results(tmp_path_factory.mktemp("tracked") / "results")


@pytest.fixture
def results(_tracked, tmp_path):
    """Three worms over eight frames, to edit freely."""
    return shutil.copytree(_tracked, tmp_path / "results")
