"""A simulated microscope as it comes out of its crate: miswired, tilted, and its DOE turned.

Its screws are a device's properties. Like real ones they stay as they were left, so they are kept
in a file among the user's settings.
"""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import Field
from pymmcore_plus.experimental.unicore import GenericDevice

from gapless.drivers.micromanager.core import ArrayCore
from gapless.drivers.simulation import as_built, make_specimen
from gapless.drivers.simulation.devices import SimulatedCamera, load_simulator
from gapless.errors import GaplessError
from gapless.files import atomic_write
from gapless.optics import Instrument
from gapless.optics.instrument import PRESETS
from gapless.optics.wiring import Wiring
from gapless.settings import Settings
from gapless.user_folder import settings_folder

logger = logging.getLogger(__name__)

BENCH = "Bench"
"""The label of the device that has the screws."""
MAGNIFICATION_ERROR = 1.03  # over the preset's

_MOST_SENSORS = 3  # along each side, so that any computer keeps up
_LOW_UM = 45.0, 60.0  # by how much the bottom and the left side lie too low
_CURVATURE_UM = 6.0


class Screws(Settings):
    """As they are on delivery."""

    doe_angle_deg: float = Field(default=25.0, ge=-180, le=180)
    raise_bottom_um: float = Field(default=0.0, ge=-500, le=500)
    raise_left_um: float = Field(default=0.0, ge=-500, le=500)


class SimulatedBench(GenericDevice):
    """The DOE's mount, and the screws that level the specimen."""

    def __init__(self, camera: SimulatedCamera, built: Instrument) -> None:
        super().__init__()
        self._camera, self._built, self._screws = camera, built, Screws()
        self._path = settings_folder() / "unpacked.json"
        with suppress(OSError, ValueError):
            self._screws = Screws.model_validate_json(self._path.read_bytes())
        for name in Screws.model_fields:
            self.register_property(
                name,
                getter=partial(SimulatedBench._read, name=name),
                setter=partial(SimulatedBench._turn, name=name),
                property_type=float,
            )
        self._mount()

    def _read(self, name: str) -> float:
        return float(getattr(self._screws, name))

    def _turn(self, value: float, name: str) -> None:
        self._screws = self._screws.replace(**{name: float(value)})
        self._mount()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._path) as draft:
                draft.write_text(self._screws.model_dump_json(), "utf-8")
        except (OSError, GaplessError) as error:
            logger.warning("the simulator's screws will not be remembered: %s", error)

    def _mount(self) -> None:
        built, screws = self._built, self._screws
        low_um = np.subtract(_LOW_UM, (screws.raise_bottom_um, screws.raise_left_um))
        self._camera.rebuild(
            built.replace(doe=built.doe.mounted(screws.doe_angle_deg)),
            tilt=tuple(((1, -1) * low_um / (built.hull_um / built.magnification)).tolist()),
            field_curvature_um=_CURVATURE_UM,
        )


def load_unpacked(
    core: ArrayCore, instrument: Instrument, specimen: str | Path, seed: int
) -> tuple[Instrument, list[str]]:
    """Load its devices. Return the design, which is all that is known, and the camera."""
    rows, columns = (min(length, _MOST_SENSORS) for length in instrument.frame_shape[:2])
    design = instrument.with_array(rows, columns)
    magnification = MAGNIFICATION_ERROR * PRESETS[design.mode].magnification
    built = _miswiring(rows * columns).on(as_built(design.replace(magnification=magnification)))
    # A slide of beads reaches beyond the footprint, whereas animals are kept within it.
    spread = built.with_array(rows + 1, columns + 1) if specimen == "beads" else built
    camera = SimulatedCamera(design, make_specimen(specimen, spread, seed=seed), seed)
    return design, load_simulator(core, camera, **{BENCH: SimulatedBench(camera, built)})


def _miswiring(sensors: int) -> Wiring:
    """Two cables are exchanged, and the last camera is mounted upside down."""
    sources, flips = np.arange(sensors), np.zeros((sensors, 2), bool)
    sources[[0, sensors // 2 - 1]] = sources[[sensors // 2 - 1, 0]]
    flips[-1] = sensors > 1
    return Wiring(sources, flips)
