from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QMainWindow

from gapless.app.gui.host import FreePainting


def test_a_window_is_painted_without_python_and_still_hears_what_napari_needs(qtbot):
    heard = []

    class Listening(QMainWindow):
        def event(self, event):
            heard.append(event.type())
            return super().event(event)

    qtbot.addWidget(window := Listening())
    window.show()
    FreePainting(window)
    heard.clear()
    QApplication.sendEvent(window, QEvent(QEvent.Type.UpdateRequest))
    assert window.close()
    assert QEvent.Type.Close in heard
    assert QEvent.Type.UpdateRequest not in heard
