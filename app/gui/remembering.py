"""Between the window and the settings that it remembers."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import QByteArray
from qtpy.QtWidgets import QMainWindow

from gapless.app.desktop.preferences import Preferences
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import remembered_setup as remembered_setup
from gapless.drivers.opening import lasting_name
from gapless.optics import Instrument

# Not the focus: a stage must not move because a window opened.
_CONTROLS = {"exposure_ms", "gain", "binning", "frame_rate_fps", "illumination"}


def setup_to_remember(session: LiveSession) -> dict[str, Any]:
    """Nothing for a set-up that never opened, a replay, or an instrument that is in no file."""
    setup = session.setup
    if session.array is None or setup.replay or isinstance(setup.instrument, Instrument):
        return {}
    instrument = str(setup.instrument or "darkfield")
    return {
        "instrument": str(Path(instrument).resolve()) if Path(instrument).is_file() else instrument,
        "config": lasting_name(setup.config),
        "calibration": str(setup.calibration.resolve()) if setup.calibration else "",
        "backend": setup.backend,
        "controls": session.array.controls.model_dump(include=_CONTROLS, exclude_none=True),
    }


def layout_to_remember(window: QMainWindow) -> dict[str, str]:
    return {
        "geometry": bytes(window.saveGeometry().toBase64().data()).decode(),
        "docks": bytes(window.saveState().toBase64().data()).decode(),
    }


def restore_geometry(window: QMainWindow, preferences: Preferences) -> bool:
    """Say whether there was one to restore. Qt keeps the window on a screen."""
    return window.restoreGeometry(QByteArray.fromBase64(preferences.geometry.encode()))


def restore_docks(window: QMainWindow, preferences: Preferences) -> None:
    """Qt ignores a layout that it cannot read."""
    window.restoreState(QByteArray.fromBase64(preferences.docks.encode()))
