"""What a live session acquires with."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from gapless.app.desktop.preferences import Preferences
from gapless.drivers import FaultSettings, ReplayArray, SensorArray, open_array
from gapless.drivers.opening import UNPACKED, lasting_name
from gapless.drivers.simulation.specimens.catalogue import default_specimen
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike, load_instrument
from gapless.recon.backends import check_backend_name
from gapless.storage import open_recording


@dataclass(frozen=True)
class Setup:
    """The simulator imaging `specimen`, a Micro-Manager `config`, or a recording to `replay`."""

    instrument: InstrumentLike | None = None
    """None: a replayed recording's own, else darkfield."""
    config: Path | None = None
    replay: Path | None = None
    calibration: Path | None = None
    specimen: str | None = None
    """None: worms in darkfield, pharynges in fluorescence, beads on the unpacked simulator."""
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
            return stack.enter_context(ReplayArray(recording))
        instrument = load_instrument(self.instrument or "darkfield")
        usual = "beads" if self.config == UNPACKED else default_specimen(instrument)
        specimen = self.specimen or usual
        return stack.enter_context(
            open_array(
                instrument, self.config, specimen=specimen, seed=self.seed, faults=self.faults
            )
        )


def remembered_setup(preferences: Preferences) -> Setup:
    config, calibration = preferences.config, preferences.calibration
    return replace(
        Setup(preferences.instrument, backend=preferences.backend),
        config=Path(config) if config else None,
        calibration=Path(calibration) if calibration else None,
    )


def is_remembered(setup: Setup, preferences: Preferences) -> bool:
    """Whether it is the microscope that the window used last."""
    try:
        then = load_instrument(preferences.instrument)
        now = load_instrument(setup.instrument or then)
    except GaplessError:  # the remembered file is gone
        return False
    same_cameras = lasting_name(setup.config) == preferences.config
    return same_cameras and (now.mode, now.array) == (then.mode, then.array)


def with_remembered_optics(setup: Setup, preferences: Preferences) -> Setup:
    """What was measured belongs to its microscope, also when the command line names that."""
    if not is_remembered(setup, preferences):
        return setup
    last = remembered_setup(preferences)
    kept = last.calibration if last.calibration and last.calibration.is_file() else None
    instrument, calibration = setup.instrument or last.instrument, setup.calibration or kept
    return replace(setup, instrument=instrument, calibration=calibration)
