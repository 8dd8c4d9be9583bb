"""The microscope as one frozen, validated description.

With r a sensor pixel's centre in image-plane µm from the array's centre, (y, x):

    q_i  = r · M_tube(r) + affine · spot_i
    I(r) = gain · V(r) · S(r) · G ⊗ Σ_i weight_i · (Object ⊗ blur_i)(q_i · M_objective(q_i))

A sensor's `Placement` moves its pixels' r and gives its gain and its own blur G. V is the
vignetting, S the shading within each sensor, and the `Spectrum` gives each copy's blur. Sample
coordinates are the object's, divided by the magnification.
"""

from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from gapless.optics.lens import Lens, Shading, Vignetting
from gapless.optics.spectrum import Spectrum
from gapless.settings import Settings
from gapless.warning import Warnings, WarningText, announce

_Pair = tuple[float, float]
_Weight = Annotated[float, Field(ge=1e-6, le=1e6)]
_Pitch = Annotated[float, Field(gt=0, le=1e6)]
_Shift = Annotated[float, Field(ge=-2000, le=2000)]
_Offset = Annotated[float, Field(ge=-1e6, le=1e6)]

_PUBLISHED_SPOTS_UM = (
    (3300.0, 3000.0), (3000.0, -2500.0), (3100.0, -500.0), (1500.0, 1700.0), (-200.0, -2500.0),
    (3100.0, -2300.0), (2900.0, 2300.0), (-3500.0, -3000.0), (-3000.0, 2700.0), (-2900.0, 700.0),
    (-1700.0, -1900.0), (200.0, 2300.0), (-2900.0, 2100.0), (-3100.0, -2100.0), (0.0, 0.0),
)  # fmt: skip
_MAX_DISTORTION = 0.1
_LEAST_STRETCH = 0.5  # where a lens folds the field, it has no single inverse
_LEAST_TRANSMISSION = 0.02

ADDED_IN_VERSION = {
    "placements": 2, "vignetting": 2, "spectrum": 2, "camera_properties": 2,
    "wiring": 3, "shading": 3, "blur_um": 3, "rolling_shutter": 3,
}  # fmt: skip
"""Fields that are written only when set, so that older releases read all that they can."""


class Array(Settings):
    """The grid of sensors."""

    rows: int = Field(default=8, ge=1, le=64)
    columns: int = Field(default=6, ge=1, le=64)
    pitch_um: tuple[_Pitch, _Pitch] = (9000.0, 9000.0)
    """From one sensor's centre to the next, (y, x). One number stands for both."""
    bandwidth_gb_s: float = Field(default=6.17, gt=0)

    @field_validator("pitch_um", mode="before")
    @classmethod
    def _one_number_stands_for_both(cls, value: Any) -> Any:
        return (value, value) if isinstance(value, int | float) else value


class Sensor(Settings):
    """One sensor. Sizes are those before binning."""

    height_px: int = Field(default=3136, ge=16, le=65536)
    width_px: int = Field(default=4096, ge=16, le=65536)
    pixel_um: float = Field(default=1.1, ge=0.01, le=100)
    binning: int = Field(default=4, ge=1, le=16)
    readout_fps: float = Field(default=30.0, gt=0)
    """The fastest readout without binning. Binning multiplies it."""


class RollingShutter(Settings):
    """Each row of a sensor's image is exposed a little later than the one before."""

    line_us: float = Field(gt=0, le=1000)
    """The delay from one binned row to the next."""
    direction: Literal["down", "up"] = "down"
    """`down` if the first row that a camera delivers is also the first to be exposed."""


class Doe(Settings):
    """The diffractive element: where it throws copies of the specimen, and how bright they are."""

    spots_um: tuple[tuple[_Offset, _Offset], ...] = Field(
        default=_PUBLISHED_SPOTS_UM, min_length=1, max_length=64
    )
    weights: tuple[_Weight, ...] = (1.0,) * 14 + (18 / 11,)
    affine: tuple[_Pair, _Pair] = ((1.0, 0.0), (0.0, 1.0))
    """The element's scale and rotation as mounted; it acts on (y, x) columns."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.weights) != len(self.spots_um):
            raise ValueError(
                f"there are {len(self.spots_um)} spots but {len(self.weights)} weights; "
                "give one weight for each spot"
            )
        scales = np.linalg.svd(self.affine, compute_uv=False)
        if scales.min() < 0.5 or scales.max() > 2:
            raise ValueError("affine must scale the spots by between 0.5 and 2")
        return self

    @property
    def offsets_um(self) -> NDArray[np.float64]:
        """affine · spot for each spot, shaped (spots, 2)."""
        return np.asarray(np.array(self.spots_um) @ np.array(self.affine).T)

    @property
    def mirrored(self) -> bool:
        """Whether it lies face down against its design."""
        return bool(np.linalg.det(self.affine) < 0)

    @property
    def rotation_deg(self) -> float:
        """From y towards x. A mirrored one has its x reversed first."""
        (yy, yx), (xy, xx) = np.array(self.affine) * (1, 1 - 2 * self.mirrored)
        return float(np.degrees(np.arctan2(xy - yx, yy + xx)))

    @property
    def scale(self) -> float:
        """The spots' distances over those of the design."""
        return float(np.sqrt(abs(np.linalg.det(self.affine))))

    def mounted(self, rotation_deg: float, mirrored: bool = False) -> Self:
        """The same element at the same scale, lying another way."""
        cos, sin = np.cos(np.deg2rad(rotation_deg)), np.sin(np.deg2rad(rotation_deg))
        affine = self.scale * np.array([(cos, -sin), (sin, cos)]) * (1, 1 - 2 * mirrored)
        return self.replace(affine=affine.tolist())


class Camera(Settings):
    """The place in the array of a Micro-Manager camera, and how its image is set upright."""

    label: str = Field(min_length=1)
    row: int = Field(ge=0)
    column: int = Field(ge=0)
    flip_y: bool = False
    flip_x: bool = False


class CameraProperties(Settings):
    """The cameras' names for their properties, where the adapter is not one that gapless knows."""

    frame_rate: str = ""
    frame_rate_enable: str = ""
    """The switch that must be on before the frame rate can be set."""
    gain: str = ""


class _Extended(Settings):
    @model_serializer(mode="wrap")
    def _without_unset_additions(self, serialize: SerializerFunctionWrapHandler) -> Any:
        values = serialize(self)
        for name, field in type(self).model_fields.items():
            if name in ADDED_IN_VERSION and getattr(self, name) == field.default:
                values.pop(name, None)
        return values


class Wire(Settings):
    """Where in each frame a sensor's image arrives, if not upright in the sensor's own place."""

    row: int = Field(ge=0)
    column: int = Field(ge=0)
    from_row: int = Field(ge=0)
    from_column: int = Field(ge=0)
    flip_y: bool = False
    flip_x: bool = False


class Placement(_Extended):
    """How one sensor differs from its drawing."""

    row: int = Field(ge=0)
    column: int = Field(ge=0)
    shift_um: tuple[_Shift, _Shift] = (0.0, 0.0)
    """From where its centre should be to where it is, (y, x)."""
    rotation_deg: float = Field(default=0.0, ge=-3, le=3)
    """About its centre, from y towards x."""
    gain: float = Field(default=1.0, ge=0.1, le=10)
    blur_um: float = Field(default=0.0, ge=0, le=200)
    """The standard deviation of a Gaussian by which it is softer than the sharpest sensors."""


class Instrument(_Extended):
    """Everything about the microscope that shapes its images. The defaults are `darkfield`."""

    mode: Literal["darkfield", "fluorescence"] = "darkfield"
    magnification: float = Field(default=250 / 90, ge=0.001, le=1000)
    frame_rate_fps: float = Field(default=120.0, ge=1e-6, le=1e6)
    array: Array = Array()
    sensor: Sensor = Sensor()
    doe: Doe = Doe()
    tube_lens: Lens = Lens()
    objective: Lens = Lens()
    cameras: tuple[Camera, ...] = ()
    """Where each camera sits. If empty, they fill the array row by row."""
    placements: tuple[Placement, ...] = ()
    """The sensors that are not as drawn."""
    vignetting: Vignetting = Vignetting()
    """The tube lens's loss of light away from its axis."""
    spectrum: Spectrum | None = None
    """The band that blurs the copies. If it is not stated, they are taken to be sharp."""
    camera_properties: CameraProperties = CameraProperties()
    wiring: tuple[Wire, ...] = ()
    """The sensors whose images arrive exchanged or flipped."""
    shading: Shading = Shading()
    """Every sensor's loss of light away from its own centre."""
    rolling_shutter: RollingShutter | None = None
    """If it is not stated, all rows are taken to be exposed at once."""

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        places = sorted((wire.row, wire.column) for wire in self.wiring)
        sources = sorted((wire.from_row, wire.from_column) for wire in self.wiring)
        self._check_sensors("wiring names", places)
        if sources != places:
            raise ValueError(
                "wiring must use each image once, so list both sensors of a pair that is exchanged"
            )
        return self

    def _check_sensors(self, naming: str, places: list[tuple[int, int]]) -> None:
        for row, column in places:
            if row >= self.array.rows or column >= self.array.columns:
                raise ValueError(
                    f"{naming} the sensor ({row}, {column}), but the array has "
                    f"{self.array.rows} × {self.array.columns}; count from 0"
                )
        if len(set(places)) < len(places):
            raise ValueError(f"{naming} one sensor twice; keep one of them")

    @model_validator(mode="after")
    def _check_as_built(self) -> Self:
        self._check_sensors("placements name", [(p.row, p.column) for p in self.placements])
        edges_um = np.linspace(-self.hull_um / 2, self.hull_um / 2, 9).T
        least = self.vignetting.transmission(np.stack(np.meshgrid(*edges_um), axis=-1)).min()
        if not least >= _LEAST_TRANSMISSION:
            raise ValueError("vignetting.radial leaves part of the array dark; reduce its terms")
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sensor_size_um > np.array(self.array.pitch_um) * (1 + 1e-9)).any():
            height, width = self.sensor_size_um
            raise ValueError(
                f"sensors of {height:g} × {width:g} µm overlap; increase array.pitch_um"
            )
        reach_um = self.hull_um / 2 + np.abs(self.doe.offsets_um).max(axis=0)
        points_um = np.stack(np.meshgrid(*np.linspace(-reach_um, reach_um, 5).T), axis=-1)
        for name, lens in (("tube_lens", self.tube_lens), ("objective", self.objective)):
            with np.errstate(all="ignore"):
                distortion = np.abs(lens.gain(points_um) - 1).max()
                stretch = lens.stretch(points_um).min()
            if not distortion <= _MAX_DISTORTION:
                raise ValueError(
                    f"{name}.radial distorts the field by {100 * distortion:.3g}%; "
                    f"it must stay within {_MAX_DISTORTION:.0%}"
                )
            if not stretch >= _LEAST_STRETCH:
                raise ValueError(
                    f"{name}.radial nearly folds the field's edge over; reduce its last terms"
                )
        return self

    @property
    def pixel_um(self) -> float:
        """The size of a binned pixel in the image plane."""
        return self.sensor.pixel_um * self.sensor.binning

    @property
    def sensor_shape(self) -> tuple[int, int]:
        """The binned pixels of one sensor, (y, x)."""
        sensor = self.sensor
        return sensor.height_px // sensor.binning, sensor.width_px // sensor.binning

    @property
    def frame_shape(self) -> tuple[int, int, int, int]:
        """(row, column, y, x)."""
        return self.array.rows, self.array.columns, *self.sensor_shape

    @property
    def sensor_size_um(self) -> NDArray[np.float64]:
        return np.array(self.sensor_shape, np.float64) * self.pixel_um

    @property
    def hull_um(self) -> NDArray[np.float64]:
        """The size of the smallest box round all sensors, in the image plane."""
        steps = np.array([self.array.rows - 1, self.array.columns - 1], np.float64)
        return np.asarray(steps * self.array.pitch_um + self.sensor_size_um)

    @property
    def readout_s(self) -> float:
        """How much later than its first row a camera exposes its last. It may be negative."""
        if (shutter := self.rolling_shutter) is None:
            return 0.0
        return (
            shutter.line_us * self.sensor_shape[0] / (1e6 if shutter.direction == "down" else -1e6)
        )

    def sensor_name(self, number: int) -> str:
        """A sensor's camera's label, or else its (row, column) in a frame as delivered.

        Args:
            number: Its number in such a frame, row by row.
        """
        place = divmod(number, self.array.columns)
        labels = {(camera.row, camera.column): camera.label for camera in self.cameras}
        return labels[place] if len(labels) > 1 and place in labels else str(place)

    def with_readout(self, readout_s: float) -> Self:
        """The same instrument with the rolling shutter that gives this `readout_s`."""
        line_us = round(abs(readout_s) * 1e6 / self.sensor_shape[0], 3)
        shutter = {"line_us": line_us, "direction": "down" if readout_s > 0 else "up"}
        return self.replace(rolling_shutter=shutter if line_us else None)

    def with_array(self, rows: int, columns: int) -> Self:
        """The same instrument with another grid of sensors, which lie as drawn."""
        if (rows, columns) == self.frame_shape[:2]:
            return self
        array = self.array.replace(rows=rows, columns=columns)
        return self.replace(array=array, placements=(), wiring=())

    def with_binning(self, binning: int) -> Self:
        """The same instrument with its pixels binned `binning` × `binning`."""
        return self.replace(sensor=self.sensor.replace(binning=binning))

    def calibration_warnings(self, calibrated: "Instrument") -> Warnings:
        """What shows that a calibration was made for another instrument than this one."""
        found, ours, theirs = [], self.frame_shape[:2], calibrated.frame_shape[:2]
        if calibrated.mode != self.mode:
            found.append(
                f"The calibration is of a {calibrated.mode} instrument, and this one is "
                f"{self.mode}; check which instrument is chosen."
            )
        if (calibrated.placements or calibrated.wiring) and ours != theirs:
            found.append(
                f"The calibration is of {theirs[0]} × {theirs[1]} sensors and this array has "
                f"{ours[0]} × {ours[1]}, so its sensors' wiring, places and gains are not used."
            )
        return tuple(WarningText("calibration", text) for text in found)

    def with_calibration(self, calibrated: "Instrument") -> Self:
        """This instrument with all that a calibration measures taken from another."""
        announce(self.calibration_warnings(calibrated))
        same_array = calibrated.frame_shape[:2] == self.frame_shape[:2]
        return self.replace(
            doe=calibrated.doe,
            tube_lens=calibrated.tube_lens,
            objective=calibrated.objective,
            placements=calibrated.placements if same_array else self.placements,
            wiring=calibrated.wiring if same_array else self.wiring,
            vignetting=calibrated.vignetting,
            shading=calibrated.shading,
            spectrum=calibrated.spectrum or self.spectrum,
            rolling_shutter=calibrated.rolling_shutter or self.rolling_shutter,
        )


PRESETS = {
    "darkfield": Instrument(),
    "fluorescence": Instrument(
        mode="fluorescence",
        magnification=250 / 42,
        array=Array(rows=6, columns=6),
        doe=Doe(weights=(1.0,) * 14 + (3.5,)),
    ),
}
