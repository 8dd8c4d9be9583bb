"""The stimuli of a recording, a row for each."""

from collections.abc import Callable
from typing import Any

from qtpy.QtWidgets import QComboBox, QLabel, QWidget

from gapless.app.gui.live.fields import count, restore, values_of
from gapless.app.gui.widgets import button, choice, column, holding, number, offer, row
from gapless.app.live.actions import DeviceChoices
from gapless.drivers import Stimulus
from gapless.errors import GaplessError

_HEADINGS = {"Set": 7, "To": 4, "At (s)": 4, "For (s)": 4, "Times": 4, "Every (s)": 4}
_REMOVE_PX = 26

_Target = tuple[str, str]
"""A device and its property, or a group of presets and an empty string."""


class StimulusRow(QWidget):
    def __init__(self, remove: Callable[["StimulusRow"], None]) -> None:
        super().__init__()
        self.target = choice("Set", "A group of presets, or a device's property")
        self.value = choice("To", "The preset or value during the stimulus; it can be typed")
        self.value.native.setEditable(True)
        self.value.native.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        self.start = number("At (s)", "When it begins, after the recording has", 0, 1e7)
        self.duration = number("For (s)", "Then it returns to rest", 0.001, 1e7, decimals=3)
        self.repeats = count("Times (n)", "How often it is given", 10_000)
        self.interval = number("Every (s)", "From one onset to the next", 0, 1e7)
        self.start.value, self.duration.value, self.interval.value = 1, 0.5, 10
        self.remove = button("✕", "Remove this stimulus", lambda: remove(self))
        self.remove.setFixedWidth(_REMOVE_PX)
        self.times = {
            "start_s": self.start,
            "duration_s": self.duration,
            "repeats": self.repeats,
            "interval_s": self.interval,
        }
        for control in self.times.values():
            control.native.setButtonSymbols(control.native.ButtonSymbols.NoButtons)
            control.native.setStyleSheet("min-width: 20px; padding: 1px 2px;")
        self._targets: dict[str, _Target] = {}
        self._values: dict[str, tuple[str, ...]] = {}
        self.setLayout(_columns(self.target, self.value, *self.times.values(), self.remove))
        self.target.changed.connect(self._offer_values)
        self.repeats.changed.connect(self._follow_repeats)
        self._follow_repeats()

    def show_choices(self, choices: DeviceChoices) -> None:
        """A target that these devices lack stays in view, and is refused at Record."""
        self._targets = {group: (group, "") for group in choices.presets}
        self._values = dict(choices.presets)
        for each in choices.settable:
            label = f"{each.device}.{each.name}"
            self._targets[label], self._values[label] = (each.device, each.name), each.choices
        if current := self.target.value or next(iter(self._targets), None):
            offer(self.target, list(self._targets), current)
            self._offer_values(keep=self.value.native.currentText())

    def stimulus(self) -> Stimulus:
        label, value = self.target.value, self.value.native.currentText().strip()
        if label not in self._targets:
            reason = f"these devices have no {label}" if self._targets else "no device is connected"
            raise GaplessError(f"a stimulus cannot be given, as {reason}; press Live, or remove it")
        if not value:
            raise GaplessError(f"the stimulus {label} has no value; fill in To")
        times = values_of(self.times) | {"repeats": round(self.repeats.value)}
        if times["repeats"] == 1:
            del times["interval_s"]
        owner, name = self._targets[label]
        if name:
            return Stimulus(device=owner, property=name, value=value, **times)
        return Stimulus(group=owner, preset=value, **times)

    def remembered(self) -> dict[str, Any]:
        chosen = {"target": self.target.value or "", "value": self.value.native.currentText()}
        return chosen | values_of(self.times)

    def restore(self, remembered: dict[str, Any]) -> None:
        restore(self.times, remembered)
        if target := str(remembered.get("target", "")):
            offer(self.target, [], target)
            self._offer_values(keep=str(remembered.get("value", "")))

    def _offer_values(self, *_: object, keep: str = "") -> None:
        values = self._values.get(self.target.value, ())
        active = next((each for each in values if each.lower() not in ("0", "off")), "")
        offer(self.value, values, keep or active)

    def _follow_repeats(self, *_: object) -> None:
        self.interval.enabled = self.repeats.value > 1


class StimuliBox(QWidget):
    def __init__(self, remembered: object) -> None:
        super().__init__()
        self.rows: list[StimulusRow] = []
        self.add = button("Add a stimulus", "Set a preset or a property for a while", self._add)
        self._choices = DeviceChoices()
        gap = QWidget()
        gap.setFixedWidth(_REMOVE_PX)
        self._headings = holding(_columns(*map(QLabel, _HEADINGS), gap))
        self._headings.hide()
        self._list = column(self._headings)
        self._list.setContentsMargins(0, 0, 0, 0)
        self.setLayout(self._list)
        for values in remembered if isinstance(remembered, list) else ():
            if isinstance(values, dict):
                self._add().restore(values)

    def show_choices(self, choices: DeviceChoices) -> None:
        self._choices = choices
        for each in self.rows:
            each.show_choices(choices)

    def stimuli(self) -> tuple[Stimulus, ...]:
        return tuple(each.stimulus() for each in self.rows)

    def remembered(self) -> list[dict[str, Any]]:
        return [each.remembered() for each in self.rows]

    def _add(self) -> StimulusRow:
        added = StimulusRow(self._remove)
        added.show_choices(self._choices)
        self.rows.append(added)
        self._list.addWidget(added)
        self._headings.show()
        return added

    def _remove(self, removed: StimulusRow) -> None:
        self.rows.remove(removed)
        removed.hide()
        removed.deleteLater()
        self._headings.setVisible(bool(self.rows))


def _columns(*cells: Any) -> Any:
    layout = row(*cells)
    layout.setContentsMargins(0, 0, 0, 0)
    for index, width in enumerate(_HEADINGS.values()):
        layout.setStretch(index, width)
    return layout
