"""The devices' own Micro-Manager properties, one device at a time."""

from functools import partial

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QComboBox, QDialog, QFormLayout, QLineEdit, QScrollArea, QWidget

from gapless.app.gui.widgets import column
from gapless.app.live.session import LiveSession
from gapless.drivers import DeviceProperty


class PropertyDialog(QDialog):
    """Devices answer slowly, so they are read and set on the session's thread."""

    def __init__(self, parent: QWidget, session: LiveSession) -> None:
        super().__init__(parent)
        self.setWindowTitle("Device properties")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(440, 480)
        self.editors: dict[str, QComboBox | QLineEdit] = {}
        self.device = QComboBox()
        self.device.setAccessibleName("Device")
        self.device.setToolTip("The device whose properties are listed")
        self.device.activated.connect(self._fill)
        self._session = session
        self._read: list[DeviceProperty] = []
        self._shown = self._read
        self._scroll = QScrollArea(widgetResizable=True)
        self.setLayout(column(self.device, self._scroll))
        timer = QTimer(self, interval=200)
        timer.timeout.connect(self._refresh)
        timer.start()
        session.later("Reading the properties", self._read_all)

    def _read_all(self) -> None:
        self._read = self._session.connected()[0].properties()

    def _set(self, entry: DeviceProperty, editor: QComboBox | QLineEdit, *_: object) -> None:
        value = editor.currentText() if isinstance(editor, QComboBox) else editor.text()

        def work() -> None:
            try:
                self._session.connected()[0].set_property(entry.device, entry.name, value)
            finally:
                self._read_all()

        if value != entry.value:
            self._session.later(f"Setting {entry.name} of {entry.device}", work)

    def _refresh(self) -> None:
        if self._read is not self._shown:
            self._shown, chosen = self._read, self.device.currentText()
            self.device.clear()
            self.device.addItems(list(dict.fromkeys(entry.device for entry in self._shown)))
            self.device.setCurrentText(chosen)
            self._fill()

    def _fill(self) -> None:
        page = QWidget()
        layout = QFormLayout(page)
        entries = [entry for entry in self._shown if entry.device == self.device.currentText()]
        self.editors = {entry.name: self._editor(entry) for entry in entries}
        for name, editor in self.editors.items():
            layout.addRow(name, editor)
        self._scroll.setWidget(page)

    def _editor(self, entry: DeviceProperty) -> QComboBox | QLineEdit:
        editor: QComboBox | QLineEdit
        if entry.choices:
            editor = QComboBox()
            editor.addItems(entry.choices)
            editor.setCurrentText(entry.value)
            editor.activated.connect(partial(self._set, entry, editor))
        else:
            editor = QLineEdit(entry.value)
            editor.editingFinished.connect(partial(self._set, entry, editor))
        limits = ", from {:g} to {:g}".format(*entry.limits) if entry.limits else ""
        editor.setToolTip(f"{entry.name} of {entry.device}{limits}")
        editor.setEnabled(not entry.read_only)
        return editor
