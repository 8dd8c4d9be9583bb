"""Everything that is measured on one track, from which the tables are put together."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.tracking.curves import Floats
from gapless.tracking.features.behaviour import Columns, measure, trusted_midlines
from gapless.tracking.features.calcium import delta_f_over_f, measured_steps_s
from gapless.tracking.observations import Rows
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.spool import spooled
from gapless.tracking.timeline import filmed_steps_s


@dataclass(frozen=True, eq=False)
class Measured:
    """Each array has a row for each frame from the track's first to its last."""

    track: Columns
    midlines: NDArray[np.float32]
    on_plate_um: Floats
    """Its position less the plate's drift."""
    steps_s: Floats
    """The filmed time since the row before."""
    light: Floats
    dff: Floats
    pumps_s: Floats
    """NaN in the rows without a pump."""
    trace_steps_s: Floats
    """The same as `steps_s`, but only while its light was measured alone."""

    @classmethod
    def of(
        cls,
        rows: Rows,
        bursts: NDArray[np.int64],
        drift_um: Floats,
        step_s: float,
        settings: TrackingSettings,
    ) -> "Measured":
        times_s, midlines = rows["t_s"], trusted_midlines(rows)
        light = rows["light"] if settings.calcium else np.full(len(rows), np.nan)
        track = measure(rows, midlines, drift_um, step_s, settings) | {"burst": bursts}
        arrays = (
            midlines,
            rows["centre_um"] - drift_um,
            filmed_steps_s(times_s, step_s),
            light,
            delta_f_over_f(times_s, light, step_s),
            rows["pump_t_s"],
            measured_steps_s(times_s, light, step_s, rows["state"]),
        )
        return cls({name: spooled(column) for name, column in track.items()}, *map(spooled, arrays))

    def pump_rate_hz(self, least_s: float) -> float:
        """Of the time in which it lay alone; NaN if that is less than `least_s`."""
        seconds = float(self.trace_steps_s.sum())
        alone = (self.trace_steps_s > 0) | np.roll(self.trace_steps_s > 0, -1)
        return (
            int(np.isfinite(self.pumps_s[alone]).sum()) / seconds if seconds >= least_s else np.nan
        )

    def __getitem__(self, rows: slice) -> "Measured":
        """A part that starts after a gap, such as a burst."""
        track, *arrays = vars(self).values()
        return Measured(
            {n: column[rows] for n, column in track.items()}, *(a[rows] for a in arrays)
        )
