"""Set-up's second step: what is watched while screws are turned."""

import math
from functools import partial

import numpy as np
from qtpy.QtWidgets import QWidget

from gapless.app.characterization.gauges import Reading
from gapless.app.gui.live.controls_box import ControlsBox
from gapless.app.gui.live.fields import labelled
from gapless.app.gui.relay import when_done
from gapless.app.gui.widgets import (
    BAD,
    CAUTION,
    GOOD,
    Note,
    button,
    choice,
    column,
    heading,
    leading,
    number,
    row,
)
from gapless.app.live import bring_up
from gapless.app.live.actions import DeviceChoices
from gapless.app.live.session import LiveSession

FOCUS, LEVEL, SATURATION = "Focus", "Level", "Saturation"
_FIRST = "A sweep says which side of the specimen to raise."
_SHARP, _SOFT = 1.2, 1.6  # times the sharpest sensor's width; the first halves the sharpness
_ALIKE, _UNLIKE = 1.5, 3.0  # times the median level, either way
_FEW_SATURATED, _MANY_SATURATED = 1e-4, 1e-3


class AlignStep(QWidget):
    def __init__(self, session: LiveSession) -> None:
        super().__init__()
        self._session, self._has_stage = session, True
        self.controls = ControlsBox(session, for_aligning=True)
        self.shown = choice(
            "Tiles show",
            "The beads' width, their counts, or the saturated share. Green is good",
            [FOCUS, LEVEL, SATURATION],
        )
        self.doe = Note("–", "Measured from the newest frame, whatever the calibration says")
        self.range = number("Z range (µm)", "The sweep's span round the focus", 0, 1e5, 50, 0)
        self.range.native.setSpecialValueText("auto")
        self.sweep = button("Sweep the focus", "Measure the tilt and the curvature", self._sweep)
        self.advice = Note(_FIRST)
        layout = column(
            heading("Image"),
            self.controls.layout,
            row(labelled(self.shown), None, even=True),
            heading("DOE"),
            self.doe,
            heading("Tilt"),
            row(labelled(self.range), leading(self.sweep), even=True),
            self.advice,
            None,
        )
        layout.setContentsMargins(0, 4, 0, 0)
        self.setLayout(layout)

    def forget(self) -> None:
        """What was said is of another microscope."""
        self.doe.say("–")
        self.advice.say(_FIRST)

    def range_um(self) -> float | None:
        return self.range.value or None

    def show_choices(self, choices: DeviceChoices) -> None:
        self._has_stage = choices.has_focus_stage
        self.controls.show_choices(choices)

    def refresh(self) -> None:
        self.controls.refresh()
        self.sweep.setEnabled(self._has_stage and not self._session.recordings.acquiring)

    def show_reading(self, reading: Reading) -> list[tuple[str, str]]:
        """Say how the DOE lies, and return the tiles' captions."""
        if doe := reading.doe:
            lying = f"Its angle is {doe.rotation_deg:.1f}°{', mirrored' * doe.mirrored}."
            blind = reading.blind_warning or f"{reading.blind:.1%} of the field is blind."
            self.doe.say(f"{lying}\n{blind}", CAUTION if reading.blind_warning else GOOD)
        else:
            self.doe.say("Its angle does not show; put beads in focus.")
        return _captions(reading, self.shown.value)

    def _sweep(self) -> None:
        work = partial(bring_up.sweep, self._session, self.range_um())
        sweeping = self._session.jobs.submit("The sweep", work, supersede=True)
        when_done(sweeping, lambda sentences: self.advice.say("\n".join(sentences)), self)


def _captions(reading: Reading, shown: str) -> list[tuple[str, str]]:
    if shown == FOCUS:
        values, form_, limits = reading.width_um, "{:.1f} µm", (_SHARP, _SOFT)
        badness = values / np.nanmin(values, initial=reading.widest_um / _SHARP)
    elif shown == LEVEL:
        values, form_, limits = reading.level, "{:.0f}", (_ALIKE, _UNLIKE)
        known = values[np.isfinite(values)]
        ratios = np.maximum(values, 1) / max(np.median(known) if len(known) else 1, 1)
        badness = np.maximum(ratios, 1 / ratios)
    else:
        values, form_, limits = reading.saturated, "{:.2%}", (_FEW_SATURATED, _MANY_SATURATED)
        badness = values
    return [
        ("–" if math.isnan(value) else form_.format(value), (GOOD, CAUTION, BAD)[grade])
        for value, grade in zip(values, np.searchsorted(limits, badness), strict=True)
    ]
