"""The cameras, light and focus stage in a core, operated as one instrument."""

import logging
import math
from collections.abc import Collection, Sequence
from contextlib import suppress

from gapless.drivers.controls import Controls, controlled
from gapless.drivers.micromanager.burst_camera import BurstCamera
from gapless.drivers.micromanager.camera_settings import CAMERA_CONTROLS, CameraSettings
from gapless.drivers.micromanager.core import ArrayCore, Setting, device_errors
from gapless.drivers.micromanager.layout import Place, arrange
from gapless.drivers.micromanager.light import Light
from gapless.drivers.micromanager.paced_camera import PacedCamera
from gapless.drivers.micromanager.stages import Stages
from gapless.errors import GaplessError
from gapless.optics import Camera, Instrument

logger = logging.getLogger(__name__)

TRIGGER_GROUP = "Trigger"
_RATE_TOLERANCE = 0.01


class Devices:
    """Finds each camera's place, and turns `Controls` into the devices' own properties."""

    def __init__(self, core: ArrayCore, instrument: Instrument, cameras: Sequence[str]) -> None:
        self.core = core
        self.design = instrument
        """The instrument as it was described, before any control changed it."""
        self._labels = cameras
        self._taken_fps: float | None = None
        self.light, self.stages = Light(core), Stages(core)
        self.has_trigger = core.isConfigDefined(TRIGGER_GROUP, "Start")
        with device_errors("set the devices up"):
            self.controls = Controls()
            self._read_back()
            rate_fps = math.inf if self.burst_camera else self.cameras.lowest_rate()
            if rate_fps < self.instrument.frame_rate_fps:
                self.controls = self.controls.replace(frame_rate_fps=rate_fps)
            self._set_rate()

    @property
    def instrument(self) -> Instrument:
        """The instrument at the current binning, and at the rate that the cameras took."""
        asked = controlled(self.design, self.controls, self.dtype.itemsize)
        return asked.replace(frame_rate_fps=self._taken_fps) if self._taken_fps else asked

    @property
    def burst_camera(self) -> BurstCamera | None:
        camera = self.core.python_camera(next(iter(self.places)))
        return camera if isinstance(camera, BurstCamera) else None

    @property
    def may_work_in_bursts(self) -> bool:
        """A lone Python camera is told how many frames are wanted, and may wait for them all."""
        camera = self.core.python_camera(next(iter(self.places)))
        return len(self.places) == 1 and camera is not None and not isinstance(camera, PacedCamera)

    @property
    def places_in_use(self) -> dict[str, Place]:
        """The cameras that hold at least one of the chosen sensors."""
        chosen = self.controls.sensors
        return {
            label: place
            for label, place in self.places.items()
            if chosen is None or any(sensor in place.sensors for sensor in chosen)
        }

    def check(self, controls: Controls) -> None:
        """Refuse controls that are known to be impossible, before anything is changed."""
        controlled(self.design, controls, self.dtype.itemsize)
        changed = {name for name, value in controls if value != getattr(self.controls, name)}
        limits = self.cameras.limits() if changed & {*CAMERA_CONTROLS} else {}
        for name, (low, high) in limits.items():
            if name in changed and not low <= (value := getattr(controls, name)) <= high:
                raise GaplessError(f"{name} is {value:g}, but the cameras take {low:g} to {high:g}")
        if "focus_um" in changed and not self.core.getFocusDevice():
            raise GaplessError("there is no focus stage; name one with 'Property,Core,Focus,LABEL'")
        if "illumination" in changed:
            if not self.light.shutter:
                raise GaplessError("there is no light; name one with 'Property,Core,Shutter,LABEL'")
            if not self.light.can_dim and controls.illumination not in (0, 1):
                raise GaplessError(
                    f"the light '{self.light.shutter}' cannot be dimmed; "
                    "use an illumination of 0 or 1"
                )

    def apply(self, controls: Controls, also: Collection[str] = ()) -> None:
        """Send what has changed, and `also` these. If a device refuses, all go back."""
        before = self.controls
        names = {name for name, value in controls if value != getattr(before, name)} | {*also}
        try:
            self._send(controls, names)
        except GaplessError:
            with suppress(GaplessError):
                self._send(before, names)
            self.controls = before
            raise

    def touches_cameras(self, settings: Sequence[Setting]) -> bool:
        return any(device in self.places for device, _, _ in settings)

    def put(self, settings: Sequence[Setting], *, streaming: bool = False) -> None:
        """Set properties, and bring the controls up to date. If that fails, they are put back.

        Args:
            streaming: The cameras run meanwhile, and are left alone.
        """
        controls, before = self.controls, self.core.current_values(settings)
        update = self._read_light_and_focus if streaming else self._read_back
        try:
            with device_errors("read the devices' settings", "choose another value"):
                self.core.apply_settings(settings)
                self.light.follow_core()
                update()
                for device, name, value in settings:
                    if self.cameras.is_rate(device, name):
                        self.controls = self.controls.replace(frame_rate_fps=float(value))
                if not streaming:
                    self._set_rate()
        except GaplessError:
            with suppress(GaplessError):
                self.core.apply_settings(before)
            self.controls = controls
            self.light.follow_core()
            update()
            raise

    def switch_trigger(self, *, on: bool) -> None:
        """Apply the preset that starts or stops the hardware trigger, if the file defines it."""
        preset = "Start" if on else "Stop"
        if self.core.isConfigDefined(TRIGGER_GROUP, preset):
            with device_errors(f"{preset.lower()} the trigger"):
                self.core.setConfig(TRIGGER_GROUP, preset)

    def _read_back(self) -> None:
        """Take the images' format and the controls' values from the devices."""
        placed = {camera.label for camera in self.design.cameras} or set(self._labels)
        formats = {k: self.core.image_format(k) for k in self._labels if k in placed}
        places, binning = arrange(self.design, {k: each.shape for k, each in formats.items()})
        first = next(iter(places))
        for label, each in formats.items():
            if (each.dtype, each.bit_depth) != (formats[first].dtype, formats[first].bit_depth):
                raise GaplessError(
                    f"cameras '{first}' and '{label}' differ in bits per pixel; "
                    "give all cameras the same pixel type and bit depth"
                )
        cameras = CameraSettings(self.core, list(places), self.design.camera_properties)
        for label, stated in cameras.read("binning").items():
            if stated != binning:
                raise GaplessError(
                    f"camera '{label}' is at binning {stated:g}, but its image has the size of the "
                    f"instrument's sensor at binning {binning}; clear its region of interest, or "
                    "correct [sensor] in an --instrument file"
                )
        silent = [label for label in places if not self.core.states_binning(label)]
        if silent and binning not in (1, self.design.sensor.binning):
            raise GaplessError(
                f"camera '{silent[0]}' states no binning, and its image may be cropped or binned "
                f"by {binning}; clear its region of interest, or correct [sensor] in an "
                "--instrument file"
            )
        self.places, self.cameras = places, cameras
        if len(places) > 1 and not self.design.cameras:  # so that messages and files can name them
            columns = self.design.array.columns
            named = [
                Camera(label=label, row=number // columns, column=number % columns)
                for number, label in enumerate(places)
            ]
            self.design = self.design.replace(cameras=named)
        self.dtype, self.bit_depth = formats[first].dtype, formats[first].bit_depth
        found = {name: cameras.read(name).get(first) for name in ("exposure_ms", "gain")}
        values = {name: value for name, value in found.items() if value is not None}
        self.controls = self.controls.replace(binning=binning, **values)
        self._read_light_and_focus()

    def _read_light_and_focus(self) -> None:
        values = {"illumination": self.light.illumination()}
        if stage := self.core.getFocusDevice():
            values["focus_um"] = self.core.getPosition(stage)
        self.controls = self.controls.replace(**values)

    def _send(self, new: Controls, names: Collection[str]) -> None:
        for control in CAMERA_CONTROLS:
            if control in names:
                self.cameras.send(control, getattr(new, control))
        if "illumination" in names:
            self.light.dim(new.illumination)
        if "focus_um" in names:
            new = new.replace(focus_um=self.stages.move_focus(new.focus_um))
        self.controls = new
        if {*names} - {"illumination", "focus_um"}:
            with device_errors("read the cameras' settings"):
                self._read_back()
                if self.controls.binning != new.binning:
                    raise GaplessError(
                        f"the cameras did not take binning {new.binning}; use another"
                    )
                self.controls = self.controls.replace(illumination=new.illumination)
                paced = self._set_rate()
            if "frame_rate_fps" in names and new.frame_rate_fps and not (paced or self.has_trigger):
                logger.warning(
                    "the cameras have no known frame-rate property, so their trigger or exposure "
                    "sets the rate, and the recording will hold the measured one; "
                    "[camera_properties] in an instrument file can name the property"
                )

    def _set_rate(self) -> bool:
        """False if something else sets the cameras' pace."""
        self._taken_fps = None
        asked_fps = self.instrument.frame_rate_fps
        try:
            taken_fps = self.cameras.set_rate(asked_fps, triggered=self.has_trigger)
        except GaplessError:
            # Some cameras state no limit. Unless the user chose this rate, theirs will do.
            own_fps = self.cameras.lowest_rate()
            if self.controls.frame_rate_fps or own_fps >= asked_fps:
                raise
            taken_fps = self.cameras.set_rate(own_fps, triggered=self.has_trigger)
        if taken_fps and not math.isclose(taken_fps, asked_fps, rel_tol=1e-4):
            self._taken_fps = taken_fps
            differs = not math.isclose(taken_fps, asked_fps, rel_tol=_RATE_TOLERANCE)
            if differs and self.controls.frame_rate_fps:
                logger.warning("the cameras took %.4g fps, and not %.4g", taken_fps, asked_fps)
                self.controls = self.controls.replace(frame_rate_fps=min(taken_fps, asked_fps))
        return taken_fps is not None
