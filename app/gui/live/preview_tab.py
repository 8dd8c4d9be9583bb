"""The Preview tab: what is drawn over the field, and one animal followed closely."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qtpy.QtWidgets import QWidget

from gapless.app.desktop.preferences import Preferences
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.plots import CloseUp, TracePlot
from gapless.app.gui.widgets import (
    Note,
    Readout,
    button,
    choice,
    column,
    form,
    guarded,
    heading,
    number,
    row,
    tick_box,
)
from gapless.app.live.follower import Patch
from gapless.app.live.meter import followed_metrics, why_no_pump_rate
from gapless.app.live.preview import NO_TRACK, Preview
from gapless.app.live.session import LiveSession
from gapless.app.viewing.scene import PREVIEW_LEVEL, ViewRequest
from gapless.tracking import LiveTrace, TrackingSettings
from gapless.tracking.settings import PRESETS

_GAP_S = 0.3
_UNREFINED = {
    "compiling": "Full resolution is being compiled, which is done only once.",
    "too much": "Too much is in view to refine in time; zoom in further.",
}


class PreviewTab(QWidget):
    def __init__(self, session: LiveSession, canvas: Canvas, preferences: Preferences) -> None:
        super().__init__()
        self._session, self._canvas = session, canvas
        self._chosen, self._choice = session.follow, 0
        self.sensors = tick_box(
            "Raw sensors",
            "Show the raw sensors beside the field, at their true positions",
            value=preferences.show_sensors,
        )
        self.trails = number("Trails (s)", "How much of each track is drawn", 0, 60, 5, 0)
        self.trails.value = preferences.tail_s
        given = {"as given" if session.tracking else "auto": session.tracking}
        kinds = given | {name: TrackingSettings.from_options(name, None) for name in PRESETS}
        self.preset = choice("Preset", "The kind of animal; auto suits the instrument", [*kinds])
        self.preset.changed.connect(
            guarded("Changing the preset", lambda: self._track_as(kinds[self.preset.value]))
        )
        self.whole = button("Whole field", "Zoom out to see everything", canvas.fit)
        self.resolution = Note(tip="Zoom in, and what is in view is refined")
        self.close_up = CloseUp(280)
        self.facts = Readout("", "The chosen animal now", lines=14)
        self.deselect = button("Deselect", "Stop following the animal", self._deselect)
        self.trace = TracePlot("The chosen animal's speed, or its calcium and pumps")
        self._patch: Patch | None = None
        shown = row(form(self.sensors), form(self.trails), self.whole, even=True)
        animal = row(self.close_up, column(form(self.preset), self.facts, None, self.deselect))
        layout = column(
            heading("Field"), shown, self.resolution, heading("Animal"), animal, self.trace.widget
        )
        layout.setStretch(layout.count() - 1, 1)
        self.setLayout(layout)

    @property
    def chosen(self) -> int | None:
        """The followed animal's present track ID. Set it to follow another."""
        return self._chosen

    @chosen.setter
    def chosen(self, track_id: int | None) -> None:
        if track_id != self._chosen:
            self._chosen, self._choice = track_id, self._choice + 1

    def request(self) -> ViewRequest:
        view = self._canvas.field.view()
        return ViewRequest(view, self.chosen, self.sensors.value, self.trails.value, self._choice)

    def show_preview(self, preview: Preview) -> None:
        if preview.request.choice == self._choice:
            self._chosen = preview.chosen
        if self.isVisible() and not self._session.running:
            self._patch = None
            self.close_up.show_animal(self.chosen, preview.scene.close_up)

    def show_close_up(self) -> None:
        """Call often. While live, the close-up runs at the pace of the animal's own patches."""
        worker = self._session.worker
        if not (worker and self._session.running and self.isVisible()):
            return
        patch = worker.previewer.follower.patch if self.chosen is not None else None
        if patch is None or patch is not self._patch:
            self._patch = patch
            self.close_up.show_animal(self.chosen, patch.close_up() if patch else None)

    def refresh(self, preview: Preview) -> None:
        self.show_preview(preview)
        self.resolution.say(self._describe_resolution(preview))
        self.deselect.setEnabled(self.chosen is not None)
        worker, history = self._session.worker, preview.history
        trace = worker.previewer.follower.trace if worker else None
        calcium = worker and worker.previewer.tracker.settings.calcium
        facts = "" if preview.chosen is None else _describe_animal(preview)
        if calcium:
            facts += self._show_calcium(trace, preview.scene.t_s)
        elif history is None:
            self.trace.show("Speed (µm/s)", [], [])
        else:
            self.trace.show("Speed (µm/s)", *_with_gaps(history["t_s"], history["speed_um_s"]))
        self.facts.say(facts)

    def _show_calcium(self, trace: LiveTrace | None, now_t_s: float) -> str:
        if trace is None:
            self.trace.show("ΔF/F", [], [])
            return ""
        recent = trace.recent()
        self.trace.show("ΔF/F", *_with_gaps(recent.times_s, recent.dff), recent.pumps_s.tolist())
        metrics = followed_metrics(recent, now_t_s)
        if "pump_rate_hz" not in metrics:
            return "\n\n" + textwrap.fill(f"No pump rate: {why_no_pump_rate(metrics)}.", 24)
        rate_hz, rate_fps = metrics["pump_rate_hz"], metrics["followed_fps"]
        return f"\n\nPump rate: {rate_hz:.2f} Hz\nMeasured: {rate_fps:.0f} times a second"

    def _describe_resolution(self, preview: Preview) -> str:
        view, pixel_um = self._canvas.field.view(), preview.scene.field.grid.pixel_um
        coarse = f"{pixel_um * 2**PREVIEW_LEVEL:.3g} µm a pixel."
        if preview.unrefined:
            return f"{coarse} {_UNREFINED[preview.unrefined]}"
        if view is None or view.level >= PREVIEW_LEVEL:
            return f"{coarse} Zoom in for full resolution."
        return f"Full resolution, {pixel_um:.3g} µm a pixel."

    def _track_as(self, changes: Mapping[str, Any]) -> None:
        self._deselect()
        self._session.track_as(changes)

    def _deselect(self) -> None:
        self.chosen = None


def _with_gaps(times_s: ArrayLike, values: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """With NaN in each pause, so that no line is drawn where nothing was measured."""
    times_s = np.asarray(times_s, float)
    steps_s = np.diff(times_s)
    usual_s = np.median(steps_s) if len(steps_s) else 0.0
    ends = 1 + np.flatnonzero(steps_s > max(_GAP_S, 5 * usual_s))
    values = np.asarray(values, float)
    return np.insert(times_s, ends, times_s[ends]), np.insert(values, ends, np.nan)


def _describe_animal(preview: Preview) -> str:
    if preview.chosen == NO_TRACK:
        return "The animal has no track\njust now."
    if preview.history is None or preview.chosen not in preview.scene.marks.particles:
        return f"Track ID {preview.chosen} is lost.\nClick the animal to\nfollow it again."
    now = preview.history.iloc[-1]
    return (
        f"Track ID {now['particle']}\n\nSpeed: {now['speed_um_s']:.0f} µm/s\n"
        f"Length: {now['length_um']:.0f} µm\nBrightness: {now['brightness']:.1f} counts\n"
        f"y: {now['y_um']:.0f} µm\nx: {now['x_um']:.0f} µm"
    )
