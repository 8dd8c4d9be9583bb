"""The automatic result, which edits never change."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.sampling import usual_step_s
from gapless.storage import Record
from gapless.tracking.evidence import LeftOut
from gapless.tracking.features.heads import UncertainHead
from gapless.tracking.footage.footage import FootageSettings
from gapless.tracking.linking.identity import PossibleSwitch
from gapless.tracking.observations import Tracks
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import bursts


@dataclass(frozen=True, eq=False)
class Automatic:
    tracks: Tracks
    switches: tuple[PossibleSwitch, ...]
    numbers: NDArray[np.int64]
    times_s: NDArray[np.float64]
    settings: TrackingSettings
    instrument: Instrument
    reconstruction_path: Path | None
    notice: str | None = None
    images_identity: str | None = None
    footage: FootageSettings | None = None
    """How to open the images, if they are an ordinary video."""
    record: Record = field(default_factory=Record)
    warnings: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    uncertain_heads: tuple[UncertainHead, ...] = ()
    drift_um: NDArray[np.float64] | None = None
    """The plate's in each frame, if it moved."""

    @cached_property
    def step_s(self) -> float:
        return usual_step_s(self.times_s)

    @cached_property
    def bursts(self) -> NDArray[np.int64]:
        return bursts(self.numbers, self.times_s)
