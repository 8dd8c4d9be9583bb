"""What a characterisation found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gapless.app.characterization.levelling import describe_surface, fit_surface
from gapless.optics import Instrument


@dataclass(frozen=True, eq=False)
class Characterization:
    """Lengths are at the sample, and a figure that could not be measured is NaN."""

    instrument: Instrument
    sensors: pd.DataFrame
    """A row for each sensor: `row`, `column`, `y_um`, `x_um`, `best_focus_um`, `focal_shift_um`
    (best focus without the tilt), `depth_of_field_um`, `astigmatism_um`, `resolution_um` (the full
    pitch) and the `group` and `element` that have it."""
    sharpness: pd.DataFrame
    """`row`, `column`, `z_um` and `sharpness`: the mean square gradient, less that of the noise."""

    def advice(self) -> list[str]:
        """The tilt and the curvature in sentences, which say which side to raise."""
        focus_um, depth_um = self.sensors["best_focus_um"], self.sensors["depth_of_field_um"]
        return describe_surface(self.instrument, focus_um.to_numpy(), depth_um.to_numpy())

    def figures(self) -> dict[str, Any]:
        """The whole field in a few numbers, with None for those not measured.

        `field_curvature_um` is how far the bowl that fits best focus rises from the axis to a
        corner of the array's footprint. The depth of field and the resolution are medians.
        """
        table = self.sensors
        focus_um = table["best_focus_um"].to_numpy()
        (tilt_y, tilt_x), _, curvature_um = fit_surface(self.instrument, focus_um)
        metrics = {
            "best_focus_um": table["best_focus_um"].dropna().median(),
            "tilt_y_um_per_mm": tilt_y * 1e3,
            "tilt_x_um_per_mm": tilt_x * 1e3,
            "field_curvature_um": curvature_um,
            "focal_shift_range_um": table["focal_shift_um"].max() - table["focal_shift_um"].min(),
            "depth_of_field_um": table["depth_of_field_um"].dropna().median(),
            "least_depth_of_field_um": table["depth_of_field_um"].min(),
            "largest_astigmatism_um": table["astigmatism_um"].max(),
            "resolution_um": table["resolution_um"].dropna().median(),
            "worst_resolution_um": table["resolution_um"].max(),
            "sampling_limit_um": 2 * self.instrument.pixel_um / self.instrument.magnification,
        }
        return {"sensors_focused": int(np.isfinite(focus_um).sum())} | {
            name: float(value) if np.isfinite(value) else None for name, value in metrics.items()
        }
