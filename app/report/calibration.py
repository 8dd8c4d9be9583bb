"""A calibration as one figure: the sensors' places, gains and blurs, the light lost, the PSF."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import collections, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.optics.geometry import drawn_centres_um, sensor_blurs_um, sensor_gains, sensor_poses
from gapless.optics.psf import blur_reach_um, copy_kernels
from gapless.optics.wiring import Wiring

_LONGEST_ARROW = 0.6  # of the sensors' pitch
_MAP_PX = 120
_KERNEL_HALF_PX = 40
_FAINTEST = 1e-4
_FLIPS = {(False, False): "", (True, False): "↕", (False, True): "↔", (True, True): "↕↔"}


class _Known(NamedTuple):
    """What a calibration measured. Anything else is drawn as it was given, or not at all."""

    groups: list[str]
    unplaced: list[int]

    def title(self, group: str, name: str, value: str | None) -> str:
        if value is None:
            return f"{name}: not measured"
        return f"{name}: {value}" + ("" if group in self.groups else ", as given")


def plot_calibration(instrument: Instrument, figures: Mapping[str, Any]) -> Figure:
    """Show how an instrument differs from its drawing. Hatched sensors were not measured.

    Args:
        instrument: A calibrated instrument, such as `Calibration.instrument`.
        figures: Its `Calibration.figures`, as far as they are known.
    """
    known = _Known(figures.get("measured", []), figures.get("unplaced", []))
    figure = Figure(figsize=(15, 9.5), layout="constrained")
    (places, gains, blurs), (vignetting, shading, psf) = figure.subplots(2, 3)
    _draw_places(places, instrument, known)
    _draw_gains(gains, instrument, known)
    _draw_blurs(blurs, instrument, known)
    _draw_vignetting(vignetting, instrument, known)
    _draw_shading(shading, instrument, known)
    _draw_psf(psf, instrument)
    half_y, half_x = (instrument.hull_um + instrument.array.pitch_um) / 2e3
    for axes in places, gains, blurs, vignetting:
        axes.set(xlim=(-half_x, half_x), ylim=(half_y, -half_y))
    for axes in places, gains, blurs, vignetting, shading, psf:
        axes.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)")
    return figure


def _draw_places(axes: Axes, instrument: Instrument, known: _Known) -> None:
    poses, (y, x) = sensor_poses(instrument), drawn_centres_um(instrument).T / 1e3
    _shade_sensors(axes, instrument, np.rad2deg(poses[:, 2]), known, "PuOr", "rotation (°)")
    wiring, below = Wiring.of(instrument), instrument.sensor_size_um[0] / 2e3
    for place in wiring.changed:
        source = divmod(int(wiring.sources[place]), instrument.array.columns)
        words = f"{source}{_FLIPS[tuple(wiring.flips[place].tolist())]}"
        axes.text(x[place], y[place] + below, words, color="tab:red", size=7, ha="center", va="top")
    longest_um, value = np.hypot(poses[:, 0], poses[:, 1]).max(), None
    if longest_um:
        along_y, along_x = poses[:, :2].T * _LONGEST_ARROW * min(instrument.array.pitch_um) / 1e3
        axes.quiver(
            x, y, along_x, along_y, angles="xy", scale_units="xy", scale=longest_um, width=0.006
        )
        value = f"up to {longest_um:.3g} µm"
    rewired = "\nin red, where an image arrives" * bool(instrument.wiring)
    axes.set_title(known.title("shifts", "Sensors' shifts", value) + rewired)


def _draw_gains(axes: Axes, instrument: Instrument, known: _Known) -> None:
    percent = 100 * (sensor_gains(instrument) - 1)
    _shade_sensors(axes, instrument, percent, known, "RdBu_r", "gain against the mean (%)")
    value = f"{percent.min():+.1f}% to {percent.max():+.1f}%" if percent.any() else None
    axes.set_title(known.title("gains", "Sensors' gains", value))


def _draw_blurs(axes: Axes, instrument: Instrument, known: _Known) -> None:
    blurs_um = sensor_blurs_um(instrument)
    _shade_sensors(axes, instrument, blurs_um, known, "Oranges", "blur beyond the sharpest (µm)")
    value = f"up to {blurs_um.max():.2g} µm" if blurs_um.any() else None
    axes.set_title(known.title("blurs", "Sensors' blurs", value))


def _shade_sensors(
    axes: Axes,
    instrument: Instrument,
    values: NDArray[np.float64],
    known: _Known,
    palette: str,
    label: str,
) -> None:
    unknown = np.isin(np.arange(len(values)), known.unplaced) & (values == 0) | (not values.any())
    hatched = _sensor_boxes(instrument)
    hatched.set_verts([path.vertices for path in np.array(hatched.get_paths())[unknown]])
    hatched.set(facecolor="white", edgecolor="0.6", hatch="////")
    if values.any():
        # The scale is wider than the values, so that arrows stand out on the darkest sensor.
        most = 1.3 * np.abs(values).max()
        norm = colors.Normalize(0 if palette == "Oranges" else -most, most)
        sensors = _sensor_boxes(instrument)
        sensors.set(array=values, cmap=palette, norm=norm, edgecolor="0.5")
        axes.add_collection(sensors)
        axes.figure.colorbar(sensors, ax=axes, label=label, shrink=0.8)
    axes.add_collection(hatched)


def _sensor_boxes(instrument: Instrument) -> collections.PolyCollection:
    corners_um = np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) * instrument.sensor_size_um / 2
    boxes_mm = (drawn_centres_um(instrument)[:, None] + corners_um)[..., ::-1] / 1e3
    return collections.PolyCollection(list(boxes_mm), linewidths=0.6)


def _draw_vignetting(axes: Axes, instrument: Instrument, known: _Known) -> None:
    passed = instrument.vignetting.transmission(_across() * instrument.hull_um / 2)
    value = _draw_light(axes, passed, instrument.hull_um)
    sensors = _sensor_boxes(instrument)
    sensors.set(facecolor="none", edgecolor="white" if value else "0.6")
    axes.add_collection(sensors)
    axes.set_title(known.title("vignetting", "Vignetting", value))


def _draw_shading(axes: Axes, instrument: Instrument, known: _Known) -> None:
    value = _draw_light(axes, instrument.shading.transmission(_across()), instrument.sensor_size_um)
    axes.set_title(known.title("shading", "Shading in a sensor", value))


def _across() -> NDArray[np.float64]:
    return np.moveaxis(np.indices((_MAP_PX, _MAP_PX)), 0, -1) / (_MAP_PX - 1) * 2 - 1


def _draw_light(
    axes: Axes, passed: NDArray[np.float64], size_um: NDArray[np.float64]
) -> str | None:
    """A map of the light that passes, and its least in words; or hatching, if all does."""
    percent, (half_y, half_x) = 100 * passed, size_um / 2e3
    axes.set(xlim=(-half_x, half_x), ylim=(half_y, -half_y))
    if not np.ptp(percent):
        axes.fill_between((-half_x, half_x), -half_y, half_y, fc="white", ec="0.8", hatch="//")
        return None
    image = axes.imshow(
        percent,
        cmap="cividis",
        clim=(min(percent.min(), 90), max(percent.max(), 100)),
        extent=(-half_x, half_x, half_y, -half_y),
    )
    axes.figure.colorbar(image, ax=axes, label="light that passes (%)", shrink=0.8)
    return f"{percent.min():.0f}% at the darkest corner"


def _draw_psf(axes: Axes, instrument: Instrument) -> None:
    """The image of a point, with each copy's blur enlarged so that it can be seen."""
    doe, band = instrument.doe, instrument.spectrum
    reach_um = max(blur_reach_um(instrument), 2 * instrument.pixel_um)
    pixel_um = max(reach_um / _KERNEL_HALF_PX, instrument.pixel_um / 4)
    kernels = copy_kernels(instrument, pixel_um)[:, ::-1, ::-1] * np.reshape(
        doe.weights, (-1, 1, 1)
    )
    field_um = 1.3 * max(np.abs(doe.offsets_um).max(), reach_um)
    zoom = max(round(field_um / 6 / reach_um), 1)
    side, half = kernels.shape[1], int(field_um / zoom / pixel_um) + kernels.shape[1] // 2
    image = np.zeros((2 * half + 1,) * 2)
    corners = np.rint(-doe.offsets_um / zoom / pixel_um).astype(int) + half - side // 2
    for (top, left), kernel in zip(corners, kernels, strict=True):
        image[top : top + side, left : left + side] += kernel
    half_mm = (half + 0.5) * zoom * pixel_um / 1e3
    shown = axes.imshow(
        np.maximum(image / image.max(), 1e-9),
        cmap="magma",
        norm=colors.LogNorm(_FAINTEST, 1),
        extent=(-half_mm, half_mm, half_mm, -half_mm),
    )
    axes.figure.colorbar(shown, ax=axes, label="intensity against the peak", shrink=0.8)
    blur = f"a band of {band.width_nm:.3g} nm" if band and band.width_nm else "no band measured"
    axes.set_title(f"PSF with {blur}" + f"; each spot enlarged {zoom}×" * (zoom > 1))
