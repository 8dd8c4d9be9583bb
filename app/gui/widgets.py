"""Small pieces that every tab is built from."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FileEdit, FloatSpinBox, Widget
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QKeySequence, QPainter, QPaintEvent, QShortcut  # type: ignore[attr-defined]
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QBoxLayout,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from gapless.app.desktop.jobs import reported
from gapless.app.gui.input import KeyEverywhere, NumberEntry, commit_typed, ignore_stray_wheel

GOOD, CAUTION, BAD, ACCENT = "#2e8b57", "#b8730a", "#c62828", "#4fa3e0"
USERS_ACTION = "the user's last action"

_EDGE_PX = 3

_Item = QWidget | QLayout | Widget | None


def button(
    text: str, tip: str, action: Callable[[], object], shortcut: str = "", *, urgent: bool = False
) -> QPushButton:
    """A button that acts on what is shown, and whose errors become messages.

    Args:
        shortcut: Its keys, as in "Ctrl+Y, Ctrl+Shift+Z". They work while it is visible.
        urgent: Act whatever is being typed, and take the key in any window of the program,
            with the button hidden or a dialog open.
    """

    def act() -> None:
        if not urgent:
            commit_typed()
        action()

    made = QPushButton(text)
    made.setToolTip(f"{tip} ({shortcut})" if shortcut else tip)
    made.setProperty("keys", shortcut)
    made.clicked.connect(guarded(text, act))
    for keys in filter(None, shortcut.split(", ")):
        if urgent:
            KeyEverywhere(made, QKeySequence(keys), made.click)
        else:
            QShortcut(QKeySequence(keys), made).activated.connect(made.click)
    return made


def guarded(doing: str, action: Callable[[], object]) -> Callable[..., None]:
    """A slot that ignores its signal's arguments. An error is shown until the next action."""

    def slot(*_: object) -> None:
        with reported(doing, USERS_ACTION):
            action()

    return slot


def field(kind: Callable[..., Any], label: str, tip: str, **options: Any) -> Any:
    """A magicgui control. A number takes effect when it is finished, not at each digit."""
    made = kind(label=label, tooltip=tip, **options)
    made.native.setAccessibleName(label)
    if isinstance(made.native, QDoubleSpinBox):
        NumberEntry(made.native)
    if isinstance(made.native, QAbstractSpinBox | QComboBox):
        ignore_stray_wheel(made.native)
    made.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    return made


def number(
    label: str, tip: str, low: float, high: float, step: float = 1.0, decimals: int = 2
) -> Any:
    made = field(FloatSpinBox, label, tip, min=low, max=high, step=step, value=max(low, 0))
    made.native.setDecimals(decimals)
    return made


def choice(label: str, tip: str, choices: Sequence[object] = ()) -> Any:
    """A list that `offer` can change. magicgui asks for the choices anew whenever it is moved."""
    offered = list(choices)
    made = field(ComboBox, label, tip, choices=lambda _: offered)
    made.offered = offered
    return made


def offer(control: Any, choices: Sequence[object], current: object) -> None:
    """Give a `choice` its entries and its value, without acting on it."""
    control.offered[:] = choices if current in choices else [current, *choices]
    with control.changed.blocked():
        control.reset_choices()
        control.value = current


def tick_box(label: str, tip: str, value: bool = False) -> Any:
    made = field(CheckBox, label, tip, value=value)
    made.native.setText("")  # the form shows the label
    return made


def path_field(label: str, tip: str, **options: Any) -> Any:
    made = field(FileEdit, label, tip, **options)
    made.choose_btn.text = "Browse…"
    made.line_edit.tooltip = made.choose_btn.tooltip = tip
    made.line_edit.native.setAccessibleName(label)
    return made


def set_quietly(control: Any, value: object) -> None:
    """Show a value without acting on it."""
    if control.value != value:
        with control.changed.blocked():
            control.value = value


def form(*controls: Any, label_px: int = 0) -> QFormLayout:
    """Controls under one another, each beside its label. `label_px` lines up several forms."""
    layout = QFormLayout()
    layout.setVerticalSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for control in controls:
        label = QLabel(control.label)
        label.setToolTip(control.tooltip)
        label.setMinimumWidth(label_px)
        layout.addRow(label, control.native)
    return layout


def row(*items: _Item, even: bool = False) -> QBoxLayout:
    """Items side by side, with `even` all equally wide. None is a stretch."""
    return _fill(QHBoxLayout(), items, int(even))


def column(*items: _Item) -> QBoxLayout:
    return _fill(QVBoxLayout(), items, 0)


def holding(layout: QLayout, margin: int = 0) -> QWidget:
    holder = QWidget()
    holder.setLayout(layout)
    layout.setContentsMargins(margin, margin, margin, margin)
    return holder


def heading(text: str) -> QLabel:
    label = QLabel(text)
    label.setStyleSheet(f"font-weight: bold; color: {ACCENT}; padding-top: 3px;")
    return label


def flat(control: QPushButton) -> QPushButton:
    """For what is at hand but seldom needed: it looks like a button only under the pointer."""
    control.setStyleSheet("QPushButton:!hover { background: transparent; border: 0; }")
    return control


def leading(control: QPushButton) -> QPushButton:
    """For the one action that a page is there for."""
    control.setStyleSheet("QPushButton:enabled { background: #2f6fb0; color: white; }")
    return control


def folded(title: str, tip: str, content: QWidget) -> QWidget:
    """Controls that stay out of sight until their title is clicked."""

    def toggle() -> None:
        content.setVisible(content.isHidden())
        handle.setText(f"{'▸' if content.isHidden() else '▾'} {title}")

    handle = flat(button(f"▸ {title}", tip, toggle))
    holder = holding(column(row(handle, None), content))
    content.hide()
    return holder


class Note(QLabel):
    """Plain text that wraps, tinted when it needs attention, and never widens the panel."""

    def __init__(self, text: str = "", tip: str = "") -> None:
        super().__init__(text)
        self._colour: str | None = None
        self.setToolTip(tip)
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = self.sizePolicy()
        policy.setHorizontalPolicy(QSizePolicy.Policy.Ignored)
        self.setSizePolicy(policy)

    def say(self, text: str, colour: str | None = None) -> None:
        self.setText(text)
        if colour != self._colour:
            self._colour = colour
            self.setStyleSheet(f"QLabel {{ {_tinted(colour)} }}" if colour else "")


class Readout(QWidget):
    """Lines of text that change often.

    A label would have the window laid out and composed twice more for each change, which in
    software OpenGL costs as much as drawing the field.
    """

    def __init__(self, text: str, tip: str, lines: int = 1) -> None:
        super().__init__()
        self._text, self._alarm = text, False
        self.setToolTip(tip)
        self.setFixedHeight(lines * (self.fontMetrics().lineSpacing() + 1) + 4)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def text(self) -> str:
        return self._text

    def say(self, text: str, *, alarm: bool = False) -> None:
        if (text, alarm) != (self._text, self._alarm):
            self._text, self._alarm = text, alarm
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:  # noqa: N802
        with QPainter(self) as painter:
            if self._alarm:
                painter.fillRect(self.rect(), _tint(BAD))
                painter.fillRect(0, 0, _EDGE_PX, self.height(), QColor(BAD))
            metrics, cut = self.fontMetrics(), Qt.TextElideMode.ElideRight
            lines = (
                metrics.elidedText(each, cut, self.width() - 4) for each in self._text.split("\n")
            )
            painter.drawText(self.rect().adjusted(4, 2, 0, 0), "\n".join(lines))


def _tint(colour: str) -> QColor:
    tint = QColor(colour)
    tint.setAlpha(45)
    return tint


def _tinted(colour: str) -> str:
    ground = _tint(colour).name(QColor.NameFormat.HexArgb)
    return f"background: {ground}; border-left: {_EDGE_PX}px solid {colour}; padding: 3px;"


def _fill(layout: QBoxLayout, items: tuple[_Item, ...], stretch: int) -> QBoxLayout:
    layout.setSpacing(5)
    for item in items:
        if item is None:
            layout.addStretch(1)
        elif isinstance(item, QLayout):
            layout.addLayout(item, stretch)
        else:
            layout.addWidget(item.native if isinstance(item, Widget) else item, stretch)
    return layout
