"""The automatic result, which edits never change."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.tracking.linking.identity import Doubt
from gapless.tracking.observations import Tracks
from gapless.tracking.settings import TrackingSettings


@dataclass(frozen=True, eq=False)
class Automatic:
    tracks: Tracks
    doubts: tuple[Doubt, ...]
    numbers: NDArray[np.int64]
    times_s: NDArray[np.float64]
    settings: TrackingSettings
    instrument: Instrument
    reconstruction_path: Path | None
    notice: str | None = None
