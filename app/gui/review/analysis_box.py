"""The Analyse form: the choices of `gapless analyze`, and the button that runs it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QDialog, QWidget

from gapless import wording
from gapless.app.gui import dialogs
from gapless.app.gui.relay import when_done
from gapless.app.gui.widgets import (
    BAD,
    Note,
    button,
    choice,
    column,
    folded,
    form,
    guarded,
    holding,
    leading,
    number,
    offer,
    path_field,
    row,
    set_quietly,
    tick_box,
)
from gapless.app.review.analysis import AnalysisRequest
from gapless.app.review.experiment import Experiment
from gapless.app.review.session import ANALYSIS, ReviewSession
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.tracking import TrackingSettings
from gapless.tracking.settings import PRESETS

AS_RECORDED, MEASURE, FILE, AUTO = "As recorded", "Measure it", "From a file…", "auto"
LABEL_PX = 100
_LARGEST = 1e9


class AnalysisChoices:
    """Its lists show the session's request. A raw frame is drawn with the optics chosen here."""

    def __init__(self, parent: QWidget, session: ReviewSession) -> None:
        self._parent, self._session = parent, session
        self.instrument = choice(
            "Instrument", "The optics: the recording's own, a preset or a file"
        )
        self.calibration = choice(
            "Calibration", "Measure the optics on this recording, or take them as they are"
        )
        self.regardless = tick_box(
            "Regardless", "Go on even if the optics do not explain the light; expect ghosts", False
        )
        self.background = choice("Background", "The static light to remove; none keeps it all")
        self.backend = choice("Back end", "Where to reconstruct; cuda needs CuPy")
        self.preset = choice("Preset", "The kind of animal; auto suits the instrument")
        self.settings = button("Settings…", "Change the preset's sizes and limits", self._ask)
        self.changes = Note(tip="How the tracking settings differ from the preset")
        self._shown: AnalysisRequest | None = None
        experts = holding(form(self.background, self.backend, self.regardless, label_px=LABEL_PX))
        self._optics = holding(form(self.instrument, self.calibration, label_px=LABEL_PX))
        self._experts = folded("For experts", "The background, the back end and more", experts)
        self.settings.setFixedWidth(90)
        self._tracking = holding(
            column(row(form(self.preset, label_px=LABEL_PX), self.settings), self.changes)
        )
        self.widget = holding(column(self._optics, self._tracking, self._experts))
        for control, choose in (
            (self.instrument, self._choose_instrument),
            (self.calibration, self._choose_calibration),
            (self.regardless, lambda: self._change(regardless=self.regardless.value)),
            (self.background, self._choose_background),
            (self.backend, lambda: self._reopen(backend=self.backend.value)),
            (self.preset, self._choose_preset),
        ):
            control.changed.connect(guarded(f"Choosing the {control.label.lower()}", choose))
        self._show_request()

    def refresh(self) -> None:
        if self._session.request is not self._shown:
            self._show_request()

    def _experiment(self) -> Experiment | None:
        """What the choices are for, unless that is any plate."""
        return None

    def _show_request(self) -> None:
        request = self._shown = self._session.request
        optics = "Custom" if isinstance(request.instrument, Instrument) else request.instrument
        presets = [AS_RECORDED, "darkfield", "fluorescence", FILE]
        offer(self.instrument, presets, Path(optics).name if optics else AS_RECORDED)
        given = Path(request.calibration).name if request.calibration else None
        calibration = given or (MEASURE if request.calibrate else AS_RECORDED)
        offer(self.calibration, [MEASURE, AS_RECORDED, FILE], calibration)
        offer(self.background, [AUTO, "none", FILE], Path(request.background).name)
        offer(self.backend, [AUTO, "cpu", "cuda"], request.backend)
        offer(self.preset, [AUTO, *PRESETS], request.preset or AUTO)
        set_quietly(self.regardless, request.regardless)
        changes = ", ".join(f"{name} {value}" for name, value in wording.rows(request.changes))
        self.changes.say(f"With {changes}.")
        self.changes.setVisible(bool(changes))

    def _change(self, **changes: Any) -> None:
        self._session.request = replace(self._session.request, **changes)
        self._show_request()

    def _reopen(self, **changes: Any) -> None:
        self._change(**changes)
        opened = self._session.opened
        if changes and opened and opened.experiment.recording is not None:
            self._session.open(opened.experiment.path)

    def _reopen_with_file(self, name: str, kinds: str) -> None:
        path = dialogs.ask_file(self._parent, name.capitalize(), kinds)
        self._reopen(**{name: path} if path else {})

    def _choose_instrument(self) -> None:
        if (picked := self.instrument.value) == FILE:
            self._reopen_with_file("instrument", "*.toml")
        else:
            self._reopen(instrument=None if picked == AS_RECORDED else picked)

    def _choose_calibration(self) -> None:
        if (picked := self.calibration.value) == FILE:
            self._reopen_with_file("calibration", "*.toml *.mat")
        elif self._session.request.calibration:
            self._reopen(calibration=None, calibrate=picked == MEASURE)
        else:
            self._change(calibrate=picked == MEASURE)

    def _choose_background(self) -> None:
        if (picked := self.background.value) == FILE:
            self._reopen_with_file("background", "*.npz")
        else:
            self._reopen(background=picked)

    def _choose_preset(self) -> None:
        self._change(preset=None if self.preset.value == AUTO else self.preset.value, changes={})

    def _ask(self) -> None:
        request, experiment = self._session.request, self._experiment()
        dialog = SettingsDialog(self._parent, request.preset_settings(experiment), request.changes)
        dialog.accepted.connect(lambda: self._change(changes=dialog.changes()))
        dialog.finished.connect(dialog.deleteLater)
        dialog.open()


class AnalysisBox(AnalysisChoices):
    """The choices for what is open, and the button that analyses it."""

    def __init__(self, parent: QWidget, session: ReviewSession) -> None:
        super().__init__(parent, session)
        self.folder = path_field("Results folder", "Where the results will be saved", mode="d")
        self.analyse = button(
            "Analyse",
            "Calibrate, reconstruct, track and open the report; after Cancel it carries on",
            self._analyse,
        )
        self._run = holding(column(form(self.folder, label_px=LABEL_PX), leading(self.analyse)))
        self.widget = holding(column(self.widget, self._run, None), 4)
        self.show_experiment(None)

    def show_experiment(self, experiment: Experiment | None, *, same: bool = False) -> None:
        """With nothing open the optics can be chosen, since some files do not open without."""
        self._optics.setVisible(experiment is None or experiment.recording is not None)
        self._experts.setVisible(experiment is not None and experiment.recording is not None)
        for part in (self._tracking, self._run):
            part.setVisible(experiment is not None)
        if experiment and not same:
            self.folder.value = self._session.results_folder(experiment.path)
        if experiment:
            self.analyse.setText("Track again" if experiment.results else "Analyse")

    def refresh(self) -> None:
        super().refresh()
        job = self._session.jobs.current
        self.widget.setEnabled(job is None or job.name != ANALYSIS)

    def _experiment(self) -> Experiment:
        return self._session.need_opened().experiment

    def _analyse(self) -> None:
        typed = self.folder.line_edit.value.strip()
        if not typed:
            raise GaplessError("Results folder is empty; choose one")
        analysis = self._session.analyse(self._experiment().path.parent / Path(typed).expanduser())
        when_done(analysis, dialogs.show_file, self._parent)
        self.refresh()


class SettingsDialog(QDialog):
    """A control for each of the tracking settings, whatever they are."""

    def __init__(
        self, parent: QWidget, preset: TrackingSettings, changes: Mapping[str, Any]
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("Tracking settings")
        self._preset = preset
        values = preset.model_dump() | dict(changes)
        self.controls = {name: _control(name, value) for name, value in values.items()}
        self._at_first = {name: control.value for name, control in self.controls.items()}
        self._values = values
        self.problem = Note()
        self.ok = button("OK", "Use these settings", self._accept)
        self.ok.setDefault(True)
        buttons = row(
            None, button("Cancel", "Leave the settings as they were", self.reject), self.ok
        )
        self.setLayout(column(form(*self.controls.values()), self.problem, buttons))
        self.setMinimumWidth(360)

    def changes(self) -> dict[str, Any]:
        """A control rounds what it shows, so only one that was touched is read."""
        touched = {
            name: control.value
            for name, control in self.controls.items()
            if control.value != self._at_first[name]
        }
        values = self._values | touched
        return {
            name: value for name, value in values.items() if value != getattr(self._preset, name)
        }

    def _accept(self) -> None:
        try:
            self._preset.replace(**self.changes())
        except GaplessError as error:
            self.problem.say(str(error), BAD)
        else:
            self.accept()


def _control(name: str, value: Any) -> Any:
    label = wording.heading(name)
    label = label[0].upper() + label[1:]
    tip = " ".join((TrackingSettings.model_fields[name].description or label).split())
    if isinstance(value, bool):
        return tick_box(label, tip, value)
    control = number(label, tip, 0, _LARGEST, step=max(abs(value) / 10, 0.01))
    control.value = value
    return control
