"""The Preview tab: what is drawn over the field, and one animal followed closely."""

from qtpy.QtWidgets import QWidget

from gapless.app.desktop.preferences import Preferences
from gapless.app.gui.canvas.stage import Stage
from gapless.app.gui.plots import CloseUp, TracePlot
from gapless.app.gui.widgets import (
    Note,
    Readout,
    button,
    column,
    form,
    heading,
    number,
    row,
    tick_box,
)
from gapless.app.live.preview import Preview
from gapless.app.viewing.scene import PREVIEW_LEVEL


class PreviewTab(QWidget):
    def __init__(self, stage: Stage, preferences: Preferences) -> None:
        super().__init__()
        self._stage = stage
        self.chosen: int | None = None
        self.sensors = tick_box(
            "Raw sensors",
            "Show the raw sensors beside the field, at their true positions",
            value=preferences.show_sensors,
        )
        self.tail = number("Tails (s)", "How much of each track is drawn", 0, 60, 5, 0)
        self.tail.value = preferences.tail_s
        self.whole = button("Whole field", "Zoom out to see everything", stage.fit)
        self.resolution = Note(tip="Zoom in, and what is in view is refined")
        self.close_up = CloseUp(280)
        self.facts = Readout("", "The chosen animal now", lines=7)
        self.release = button("Let go", "Stop following the animal", self._let_go)
        self.trace = TracePlot("The chosen animal's last half minute")
        shown = row(form(self.sensors), form(self.tail), self.whole, even=True)
        animal = row(self.close_up, column(self.facts, None, self.release))
        layout = column(
            heading("Field"), shown, self.resolution, heading("Animal"), animal, self.trace.widget
        )
        layout.setStretch(layout.count() - 1, 1)
        self.setLayout(layout)

    def show_preview(self, preview: Preview) -> None:
        self.close_up.show_animal(self.chosen, preview.scene.close_up)

    def refresh(self, preview: Preview) -> None:
        self.show_preview(preview)
        self.resolution.say(self._describe_resolution(preview))
        self.release.setEnabled(self.chosen is not None)
        calcium = preview.scene.instrument.mode == "fluorescence"
        label = "ΔF/F" if calcium else "Speed (µm/s)"
        trace = preview.trace
        if trace is None or trace.empty:
            self.facts.say("")
            self.trace.show(label, [], [])
            return
        values = trace["speed_um_s"]
        if calcium:
            values = trace["brightness"] / trace["brightness"].quantile(0.2) - 1
        self.trace.show(label, trace["t_s"], values)
        now = trace.iloc[-1]
        self.facts.say(
            f"Animal {now['particle']}\n\nSpeed: {now['speed_um_s']:.0f} µm/s\n"
            f"Length: {now['length_um']:.0f} µm\nBrightness: {now['brightness']:.1f} counts\n"
            f"y: {now['y_um']:.0f} µm\nx: {now['x_um']:.0f} µm"
        )

    def _describe_resolution(self, preview: Preview) -> str:
        view, pixel_um = self._stage.field.view(), preview.scene.field.grid.pixel_um
        coarse = f"{pixel_um * 2**PREVIEW_LEVEL:.3g} µm a pixel."
        if preview.too_much_to_refine:
            return f"{coarse} Too much is in view to refine in time; zoom in further."
        if view is None or view.level >= PREVIEW_LEVEL:
            return f"{coarse} Zoom in for full resolution."
        return f"Full resolution, {pixel_um:.3g} µm a pixel."

    def _let_go(self) -> None:
        self.chosen = None
