"""What a live session acquires with."""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gapless.drivers import FaultSettings, ReplayArray, SensorArray, open_array
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike, load_instrument
from gapless.recon.backends import check_backend_name
from gapless.storage import Frame, Recording, open_recording


class WatchedReplay(ReplayArray):
    """A replay that notes when it begins again. It takes the recording's `read` over."""

    def __init__(self, recording: Recording) -> None:
        super().__init__(recording)
        self.pass_began_t_s = -math.inf
        """Later than the last pass's last frame, and no later than this pass's first."""
        read, last_index, last_t_s = recording.read, len(recording), 0.0

        def noting(index: int, out: Any = None) -> Frame:
            nonlocal last_index, last_t_s
            now_t_s = time.perf_counter() - self.ring.clock_origin_s
            if index <= last_index:
                self.pass_began_t_s = last_t_s
            last_index, last_t_s = index, now_t_s
            return read(index, out)

        recording.read = noting  # type: ignore[method-assign]


@dataclass(frozen=True)
class Setup:
    """The simulator imaging `specimen`, a Micro-Manager `config`, or a recording to `replay`."""

    instrument: InstrumentLike | None = None
    """None: a replayed recording's own, else darkfield."""
    config: Path | None = None
    replay: Path | None = None
    calibration: Path | None = None
    specimen: str | None = None
    """None: worms in darkfield, pharynges in fluorescence."""
    seed: int = 0
    backend: str = "auto"
    faults: FaultSettings = field(default_factory=FaultSettings)
    """A replay has no camera to fail, and ignores them."""

    def __post_init__(self) -> None:
        if self.config and self.replay:
            raise GaplessError("--config and --replay each name a camera; choose one")
        check_backend_name(self.backend)

    def has_cameras_of(self, other: "Setup") -> bool:
        """Whether the two differ at most in what an open array can take on."""
        kept = {name: getattr(other, name) for name in ("calibration", "backend", "faults")}
        return replace(self, **kept) == other

    def open(self, stack: ExitStack) -> SensorArray:
        """Open the array; `stack` closes it."""
        if self.replay:
            recording = stack.enter_context(open_recording(self.replay, self.instrument))
            return stack.enter_context(WatchedReplay(recording))
        instrument = load_instrument(self.instrument or "darkfield")
        specimen = self.specimen or ("pharynges" if instrument.mode == "fluorescence" else "worms")
        return stack.enter_context(
            open_array(
                instrument, self.config, specimen=specimen, seed=self.seed, faults=self.faults
            )
        )
