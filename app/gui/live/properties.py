"""The devices' own Micro-Manager properties, one device at a time."""

from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QDialog, QFormLayout, QLineEdit, QScrollArea, QWidget

from gapless.app.gui.input import ignore_stray_wheel
from gapless.app.gui.relay import follow, when_done
from gapless.app.gui.widgets import column
from gapless.app.live.actions import DeviceChoices, read_choices
from gapless.app.live.session import LiveSession
from gapless.drivers import DeviceProperty

_Editor = QComboBox | QLineEdit


class PropertyDialog(QDialog):
    """Devices answer slowly, so they are read and set on the session's thread."""

    def __init__(self, parent: QWidget, session: LiveSession) -> None:
        super().__init__(parent)
        self.setWindowTitle("Device properties")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(440, 480)
        self.editors: dict[str, _Editor] = {}
        self.device = QComboBox()
        self.device.setAccessibleName("Device")
        self.device.setToolTip("The device whose properties are listed")
        self.device.activated.connect(self._read)
        ignore_stray_wheel(self.device)
        self._session, self._choices = session, DeviceChoices()
        self._shown: dict[str, DeviceProperty] = {}
        self._scroll = QScrollArea(widgetResizable=True)
        self.setLayout(column(self.device, self._scroll))
        follow(session.devices_changed, self._read, self)
        follow(session.changed, self._enable, self)
        self._read()

    def _read(self, *_: object) -> None:
        session, wanted = self._session, self.device.currentText()

        def work() -> tuple[DeviceChoices, str, list[DeviceProperty]]:
            array, _ = session.connected()
            choices = read_choices(session)
            device = wanted if wanted in choices.cameras + choices.others else choices.cameras[0]
            return choices, device, array.properties(device)

        when_done(session.later("Reading the properties", work), self._show, self)

    def _show(self, read: tuple[DeviceChoices, str, list[DeviceProperty]]) -> None:
        self._choices, device, entries = read
        self.device.clear()
        self.device.addItems(self._choices.cameras + self._choices.others)
        self.device.setCurrentText(device)
        if _form_of(entries) != _form_of(list(self._shown.values())):
            self._fill(entries)
        self._shown = {entry.name: entry for entry in entries}
        for name, editor in self.editors.items():
            if isinstance(editor, QComboBox):
                editor.setCurrentText(self._shown[name].value)
            elif not editor.isModified():  # else it is being typed
                editor.setText(self._shown[name].value)
        self._enable()

    def _enable(self) -> None:
        fixed = self._choices.cameras if self._session.recordings.acquiring else ()
        for name, editor in self.editors.items():
            entry = self._shown[name]
            editor.setEnabled(not entry.read_only and entry.device not in fixed)

    def _set(self, name: str, editor: _Editor, *_: object) -> None:
        session, entry = self._session, self._shown.get(name)
        value = editor.currentText() if isinstance(editor, QComboBox) else editor.text()
        if isinstance(editor, QLineEdit):
            editor.setModified(False)
        if entry and editor is self.editors[name] and value != entry.value:
            session.later(
                f"Setting {name} of {entry.device}",
                lambda: session.connected()[0].set_property(entry.device, name, value),
            )
            self._read()  # so that a refused value springs back

    def _fill(self, entries: list[DeviceProperty]) -> None:
        page = QWidget()
        layout = QFormLayout(page)
        self.editors, self._shown = {entry.name: self._editor(entry) for entry in entries}, {}
        for name, editor in self.editors.items():
            layout.addRow(name, editor)
        self._scroll.setWidget(page)

    def _editor(self, entry: DeviceProperty) -> _Editor:
        editor: _Editor
        if entry.choices:
            editor = QComboBox()
            editor.addItems(entry.choices)
            editor.activated.connect(partial(self._set, entry.name, editor))
            ignore_stray_wheel(editor)
        else:
            editor = QLineEdit()
            editor.editingFinished.connect(partial(self._set, entry.name, editor))
        limits = ", from {:g} to {:g}".format(*entry.limits) if entry.limits else ""
        editor.setToolTip(f"{entry.name} of {entry.device}{limits}")
        return editor


def _form_of(entries: list[DeviceProperty]) -> list[tuple[object, ...]]:
    return [(entry.device, entry.name, entry.choices, entry.limits) for entry in entries]
