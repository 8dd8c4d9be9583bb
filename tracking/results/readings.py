"""What can be read from results, as against what changes them."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.storage import Record
from gapless.tracking.features.bends import PLACES, curvatures_per_mm
from gapless.tracking.features.regions import Region
from gapless.tracking.features.summary import summarise_population
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.tables import Tables
from gapless.tracking.settings import TrackingSettings


class Readings:
    """The tables and facts of `Results`."""

    _automatic: Automatic
    _tables: Tables

    @property
    def tracks(self) -> pd.DataFrame:
        """A row for each animal in each frame, by frame: position, state and measurements."""
        return self._tables.tracks

    @property
    def midlines(self) -> NDArray[np.float32]:
        """(y, x) in µm of 25 points from head to tail for each row of `tracks`; NaN if unknown."""
        return self._tables.midlines

    @property
    def traces(self) -> pd.DataFrame:
        """`frame`, `t_s`, `particle`, `fluorescence` (counts × µm²) and `dff` of pharynges."""
        return self._tables.traces

    @property
    def pumps(self) -> pd.DataFrame:
        """`particle`, `t_s`, `frame` and `dff` of each calcium peak."""
        return self._tables.pumps

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each animal."""
        return self._tables.summary

    @property
    def population(self) -> dict[str, float]:
        """The number of animals, and means and standard deviations over them."""
        return summarise_population(self.summary)

    @property
    def doubtful_joins(self) -> pd.DataFrame:
        """The possible ID switches."""
        return self._tables.doubtful_joins

    @property
    def settings(self) -> TrackingSettings:
        """What the animals were taken to be like."""
        return self._automatic.settings

    @property
    def instrument(self) -> Instrument:
        """The microscope; only a placeholder if `from_footage`."""
        return self._automatic.instrument

    @property
    def reconstruction_path(self) -> Path | None:
        """Where the images were last known to be."""
        return self._automatic.reconstruction_path

    @property
    def numbers(self) -> NDArray[np.int64]:
        """The source's number of each frame that was tracked."""
        return self._automatic.numbers

    @property
    def times_s(self) -> NDArray[np.float64]:
        """The time of each frame that was tracked."""
        return self._automatic.times_s

    @property
    def notice(self) -> str | None:
        """Why no animal was found, if none was."""
        return self._automatic.notice

    @property
    def bursts(self) -> pd.DataFrame:
        """The summary's columns for each animal in each burst."""
        return self._tables.bursts

    @property
    def responses(self) -> pd.DataFrame:
        """A row for each stimulus or mark and each animal: its behaviour before and after."""
        return self._tables.responses

    @property
    def response_curves(self) -> pd.DataFrame:
        """The animals' mean behaviour over time, from the onsets of the events of each name."""
        return self._tables.response_curves

    @property
    def region_times(self) -> pd.DataFrame:
        """A row for each animal and region: its time there, and its entries."""
        return self._tables.region_times

    @property
    def uncertain_heads(self) -> pd.DataFrame:
        """The stretches in which head and tail may be exchanged, until each is flipped."""
        return self._tables.uncertain_heads

    @property
    def left_out(self) -> pd.DataFrame:
        """How many shapes were not tracked, why, and the setting that would keep them."""
        return self._tables.left_out

    @property
    def regions(self) -> tuple[Region, ...]:
        """The regions of the plate in which time and entries are counted."""
        return self._tables.regions

    @property
    def record(self) -> Record:
        """The recording's date, notes and events."""
        return self._automatic.record

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning of every stage up to tracking."""
        return self._automatic.warnings

    @property
    def caveats(self) -> tuple[str, ...]:
        """What this video cannot tell, and what was allowed for. None of it is a fault."""
        return self._automatic.caveats

    @property
    def images_identity(self) -> str | None:
        """The `identity` of the images that were tracked; None in results of format 1."""
        return self._automatic.images_identity

    @property
    def from_footage(self) -> bool:
        """Whether an ordinary video was tracked, and not a reconstruction."""
        return self._automatic.footage is not None

    def curvature(self, particle: int) -> pd.DataFrame:
        """One animal's signed curvature in 1/mm, with a row for each of its rows in `tracks`.

        The index is `t_s`, and each column is a place between the head at 0 and the tail at 1.

        Args:
            particle: Its track ID.
        """
        animal = self._tables.animal(particle)
        values = curvatures_per_mm(animal.midlines.astype(np.float64))
        return pd.DataFrame(values, pd.Index(animal.track["t_s"], name="t_s"), PLACES.round(3))
