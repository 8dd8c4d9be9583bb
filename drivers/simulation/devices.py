"""The simulated array as Micro-Manager devices: a tiled camera, a light, stages and an LED."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pymmcore_plus.experimental.unicore import (
    Device,
    GenericDevice,
    ShutterDevice,
    StageDevice,
    XYStageDevice,
    pymm_property,
)

from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.micromanager.core import ArrayCore
from gapless.drivers.micromanager.paced_camera import TIME_TAG, PacedCamera
from gapless.drivers.simulation import Animals, ImagingSettings, Specimen
from gapless.drivers.simulation.imaging.projection import Projector
from gapless.drivers.simulation.posing import Poser
from gapless.drivers.simulation.repainting import Exposure, Repainter
from gapless.optics import Instrument

_FRESH_PIXELS_PER_S = 200e6
_MOVING_SHARE = 0.12  # of one core, for drawing the specimen in its next position
_WATCHED_SHARE = 0.6  # the most that it takes when it is asked for each
_LONGEST_CATCH_UP_S = 0.5
_TRAVEL_UM = 5000.0
_CAMERA = "Array"


class SimulatedCamera(PacedCamera):
    """Images a specimen through the forward model, moving it as often as time allows."""

    def __init__(self, instrument: Instrument, specimen: Specimen, seed: int) -> None:
        super().__init__(instrument)
        self.set_property_limits("Exposure", (0.01, 10_000))
        self.set_property_limits("Gain", (0.1, 16))
        self._built = instrument
        self._poser = Poser(Projector(instrument, specimen, ImagingSettings()))
        self._repainter = Repainter(seed, instrument.array.rows * instrument.array.columns)
        self._rate_fps = instrument.frame_rate_fps
        self._drawing = threading.Lock()
        self._move_wanted = threading.Event()
        self._born_s = time.perf_counter()
        self._exposure = Exposure.of(None, self._poser.projector.settings)
        self.adjust()  # compiles the kernels before any clock runs

    def adjust(self, **changes: object) -> None:
        """Draw the specimen as it is now, with some of the `ImagingSettings` changed."""
        with self._drawing:
            old = self._poser.projector
            settings = old.settings.replace(**changes) if changes else old.settings
            if (old.instrument, old.settings) != (self._built, settings):
                self._poser = Poser(Projector(self._built, old.specimen, settings))
            self._exposure = self._poser.exposure(time.perf_counter() - self._born_s)

    def rebuild(self, built: Instrument, **changes: object) -> None:
        """Film through other optics than those that the software is told of."""
        self._built = built.with_binning(self.get_binning())
        self.adjust(**changes)

    def move_soon(self) -> None:
        """Someone has taken a frame to look at, so let the next that they take differ from it."""
        self._move_wanted.set()

    def flash(self) -> None:
        """Startle the specimen now, if it is alive."""
        if isinstance(specimen := self._poser.projector.specimen, Animals):
            specimen.startle(time.perf_counter() - self._born_s)

    def dtype(self) -> DTypeLike:
        return np.uint8

    def get_exposure(self) -> float:
        return self._exposure.settings.exposure_ms

    def set_exposure(self, exposure: float) -> None:
        self.adjust(exposure_ms=float(exposure))

    def get_gain(self) -> float:
        return self._exposure.settings.gain

    def set_gain(self, gain: float) -> None:
        self.adjust(gain=float(gain))

    def set_binning(self, binning: int | str) -> None:
        if self._exposure.settings.illumination:
            raise RuntimeError("the binning can change only while the light is off")
        self.instrument = self.instrument.with_binning(int(binning))
        self._built = self._built.with_binning(int(binning))

    @pymm_property(name="FrameRate", property_type=float, limits=(1e-3, 1e6))
    def rate_fps(self) -> float:
        return self._rate_fps

    @rate_fps.setter
    def _set_rate(self, rate_fps: float) -> None:
        self._rate_fps = float(rate_fps)

    def prepare(self, pixels: Pixels) -> None:
        self._repainter.adopt(pixels, self._exposure.settings)

    def start_sequence(
        self, n: int | None, get_buffer: Callable[[Sequence[int], DTypeLike], Pixels]
    ) -> Iterator[Mapping[str, Any]]:
        shape, period_s = self.shape(), 1 / self._rate_fps
        fresh_pixels = round(_FRESH_PIXELS_PER_S * period_s)
        exposed_s = time.perf_counter()
        with self._moving(period_s):
            for _ in itertools.count() if n is None else range(n):
                if not self.wait_until(exposed_s + self.get_exposure() / 1000):
                    return
                if time.perf_counter() - exposed_s > _LONGEST_CATCH_UP_S + period_s:
                    exposed_s = time.perf_counter()  # the computer is too busy: the rate drops
                self._repainter.paint(get_buffer(shape, np.uint8), self._exposure, fresh_pixels)
                yield {TIME_TAG: exposed_s}
                exposed_s += period_s

    @contextmanager
    def _moving(self, period_s: float) -> Iterator[None]:
        ended = threading.Event()
        mover = threading.Thread(
            target=self._keep_moving, args=[ended, period_s], name="gapless-simulator", daemon=True
        )
        mover.start()
        try:
            yield
        finally:
            ended.set()
            self._move_wanted.set()
            mover.join()

    def _keep_moving(self, ended: threading.Event, period_s: float) -> None:
        earliest_s = latest_s = time.perf_counter() + 0.8 * period_s
        while not ended.wait(earliest_s - time.perf_counter()):
            self._move_wanted.wait(latest_s - time.perf_counter())
            self._move_wanted.clear()
            if ended.is_set():
                return
            began_s, cpu_s = time.perf_counter(), time.thread_time()
            self.adjust()
            cpu_s = time.thread_time() - cpu_s
            earliest_s = began_s + max(cpu_s / _WATCHED_SHARE, period_s)
            latest_s = began_s + cpu_s / _MOVING_SHARE


class SimulatedLight(ShutterDevice):
    """A light that can be dimmed."""

    def __init__(self, camera: SimulatedCamera) -> None:
        super().__init__()
        self._camera, self._open, self._percent = camera, False, 100.0

    def get_open(self) -> bool:
        return self._open

    def set_open(self, open: bool) -> None:
        self._open = bool(open)
        self._camera.adjust(illumination=self._open * self._percent / 100)

    @pymm_property(name="Intensity", property_type=float, limits=(0.0, 100.0))
    def percent(self) -> float:
        return self._percent

    @percent.setter
    def _set_percent(self, percent: float) -> None:
        self._percent = float(percent)
        self.set_open(self._open)


class SimulatedStage(StageDevice):
    """A focus stage. The specimen is sharp where it starts."""

    def __init__(self, camera: SimulatedCamera) -> None:
        super().__init__()
        self._camera, self._from_sharp_um, self._origin_um = camera, 0.0, 0.0

    def get_position_um(self) -> float:
        return self._from_sharp_um - self._origin_um

    def set_position_um(self, val: float) -> None:
        if abs(val + self._origin_um) > _TRAVEL_UM:
            raise ValueError(f"it travels {_TRAVEL_UM:g} µm either way")
        self._from_sharp_um = val + self._origin_um
        self._camera.adjust(focus_um=self._from_sharp_um)

    def set_origin(self) -> None:
        self._origin_um = self._from_sharp_um

    def home(self) -> None:
        self.set_position_um(-self._origin_um)

    def stop(self) -> None:
        """It is never under way: a move has ended when the call returns."""


class SimulatedXyStage(XYStageDevice):
    """It carries the specimen, and stops without a word at the end of its travel."""

    def __init__(self, camera: SimulatedCamera) -> None:
        super().__init__()
        self._camera, self._at_um, self._origin_um = camera, np.zeros(2), np.zeros(2)

    def get_position_um(self) -> tuple[float, float]:
        y_um, x_um = (self._at_um - self._origin_um).tolist()
        return x_um, y_um

    def set_position_um(self, x: float, y: float) -> None:
        self._at_um = np.clip(np.add((y, x), self._origin_um), -_TRAVEL_UM, _TRAVEL_UM)
        # A move is a drift that is over at once. At home the settings are the quick defaults.
        time_s = 1e-6 if self._at_um.any() else ImagingSettings().drift_time_s
        self._camera.adjust(drift_um=tuple(self._at_um.tolist()), drift_time_s=time_s)

    def set_origin_x(self) -> None:
        self._origin_um[1] = self._at_um[1]

    def set_origin_y(self) -> None:
        self._origin_um[0] = self._at_um[0]

    def home(self) -> None:
        self.set_position_um(*-self._origin_um[::-1])

    def stop(self) -> None:
        """It is never under way: a move has ended when the call returns."""


class SimulatedLed(GenericDevice):
    """A blue LED, from which worms back away. Its own light is filtered out of the image."""

    def __init__(self, camera: SimulatedCamera) -> None:
        super().__init__()
        self._camera, self._state = camera, "0"

    @pymm_property(name="State", property_type=str, allowed_values=("0", "1"))
    def state(self) -> str:
        return self._state

    @state.setter
    def _set_state(self, state: str) -> None:
        if state > self._state:
            self._camera.flash()
        self._state = state


def load_simulator(core: ArrayCore, camera: SimulatedCamera, **others: Device) -> list[str]:
    """Load the simulated devices into a core, and return the cameras' labels."""
    devices = {
        _CAMERA: camera,
        "Light": SimulatedLight(camera),
        "Focus": SimulatedStage(camera),
        "XY": SimulatedXyStage(camera),
        "LED": SimulatedLed(camera),
    }
    core.load_devices(devices | others)
    for preset, state in (("Off", "0"), ("On", "1")):
        core.defineConfig("Stimulus", preset, "LED", "State", state)
    core.setShutterDevice("Light")
    core.setFocusDevice("Focus")
    core.setXYStageDevice("XY")
    return [_CAMERA]


def simulated_camera(core: ArrayCore) -> SimulatedCamera | None:
    """The simulator's camera, if that is what a core holds."""
    camera = core.python_camera(_CAMERA) if _CAMERA in core.getLoadedDevices() else None
    return camera if isinstance(camera, SimulatedCamera) else None
