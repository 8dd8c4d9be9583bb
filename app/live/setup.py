"""What a live session films with."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from gapless.drivers import ReplayArray, SensorArray, open_array
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike, load_instrument
from gapless.recon.backends import check_backend_name
from gapless.storage import open_recording


@dataclass(frozen=True)
class Setup:
    """The simulator filming `specimen`, a Micro-Manager `config`, or a recording to `replay`."""

    instrument: InstrumentLike | None = None
    """None: a replayed recording's own, else darkfield."""
    config: Path | None = None
    replay: Path | None = None
    calibration: Path | None = None
    specimen: str | None = None
    """None: worms in darkfield, pharynges in fluorescence."""
    seed: int = 0
    backend: str = "auto"

    def __post_init__(self) -> None:
        if self.config and self.replay:
            raise GaplessError("--config and --replay each name a camera; choose one")
        check_backend_name(self.backend)

    def open(self, stack: ExitStack) -> SensorArray:
        """Open the array; `stack` closes it."""
        if self.replay:
            recording = stack.enter_context(open_recording(self.replay, self.instrument))
            return stack.enter_context(ReplayArray(recording))
        instrument = load_instrument(self.instrument or "darkfield")
        specimen = self.specimen or ("pharynges" if instrument.mode == "fluorescence" else "worms")
        array = open_array(instrument, self.config, specimen=specimen, seed=self.seed)
        return stack.enter_context(array)
