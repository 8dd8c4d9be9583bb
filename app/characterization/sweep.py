"""One sweep of the focus stage through beads, measured as it goes and not stored."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gapless.app.characterization.levelling import describe_surface
from gapless.drivers import Controls, SensorArray
from gapless.drivers.micromanager.stages import ARRIVED_UM
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.optics.characterization.beads import measure_beads
from gapless.optics.characterization.focus import find_focus
from gapless.optics.wiring import Wiring
from gapless.progress import Progress
from gapless.storage import Frame

_PLANES = 25
_USUAL_BINNING = 4
_STEP_PX = 6  # a third of the depth of field, if the optics blur by a pixel in ten


@dataclass(frozen=True, eq=False)
class FocusSweep:
    """For each sensor, (row, column), with NaN where the sweep did not show it."""

    best_um: NDArray[np.float64]
    depth_um: NDArray[np.float64]
    width_um: NDArray[np.float64]
    """Of the beads in that sensor's sharpest image, at the sample."""

    @property
    def middle_um(self) -> float:
        """The focus that is least wrong for the worst sensor."""
        return round(float(np.nanmin(self.best_um) + np.nanmax(self.best_um)) / 2, 1)

    def arranged(self, instrument: Instrument) -> Self:
        """From the order in which the sensors deliver to their true places."""
        values = self.best_um, self.depth_um, self.width_um
        return type(self)(*map(Wiring.of(instrument).arrange, values))

    def advice(self, instrument: Instrument) -> list[str]:
        """Of a sweep that is `arranged`: which side to raise, and the curvature."""
        return describe_surface(instrument, self.best_um, self.depth_um)


def usual_pixel_um(instrument: Instrument) -> float:
    """At the sample. Less binning than experiments use does not make the optics better."""
    binning = max(instrument.sensor.binning, _USUAL_BINNING)
    return binning * instrument.sensor.pixel_um / instrument.magnification


def bead_measures(instrument: Instrument, frame: Frame) -> NDArray[np.float64]:
    """(row, column, 2), as delivered: the sharpness, and the beads' width in µm at the sample."""
    found = np.full((*frame.pixels.shape[:2], 2), (0, np.nan))
    for sensor in frame.present_sensors():
        place = divmod(int(sensor), frame.pixels.shape[1])
        found[place] = measure_beads(frame.pixels[place])
    return np.asarray(found * (1, instrument.pixel_um / instrument.magnification))


def sweep_focus(array: SensorArray, range_um: float | None, progress: Progress) -> FocusSweep:
    """Sweep round the present focus, within the stage's travel, and go back.

    Args:
        range_um: The whole span. By default it follows the pixel's size.
    """
    instrument, start_um = array.instrument, array.controls.focus_um
    if range_um is None:
        range_um = (_PLANES - 1) * _STEP_PX * usual_pixel_um(instrument)
    if not 0 < range_um < np.inf:
        raise GaplessError(f"the sweep's range is {range_um:g} µm, but it must be above 0")
    low_um, high_um = array.focus_reach_um(start_um - range_um / 2, start_um + range_um / 2)
    if high_um - low_um < min(ARRIVED_UM, range_um / 2):
        raise GaplessError("the focus stage does not move; check that it is switched on")
    planes = {}
    try:
        for done, wanted_um in enumerate(np.linspace(low_um, high_um, _PLANES)):
            progress("Sweeping the focus", done, _PLANES)
            array.apply(Controls(focus_um=float(wanted_um)))
            planes[array.controls.focus_um] = bead_measures(instrument, array.snap())
        progress("Sweeping the focus", _PLANES, _PLANES)
    finally:
        if not array.closed:
            array.apply(Controls(focus_um=start_um))
    z_um = np.array(sorted(planes))
    curves, widths_um = np.moveaxis(np.array([planes[each] for each in z_um]), -1, 0)
    width_um = np.take_along_axis(widths_um, curves.argmax(axis=0)[None], axis=0)[0]
    best_um, depth_um = np.full((2, *width_um.shape), np.nan)
    for row, column in np.argwhere(np.isfinite(width_um)):
        focus = find_focus(z_um, curves[:, row, column])
        best_um[row, column], depth_um[row, column] = focus.best_um, focus.depth_um
    if np.isnan(best_um).all():
        raise GaplessError(
            f"no beads came into focus between {low_um:.0f} and {high_um:.0f} µm; put beads on "
            "the stage and focus them roughly, expose them for longer, or widen the range"
        )
    return FocusSweep(best_um, depth_um, width_um)
