"""A calibration as one figure: the sensors' places and gains, the vignetting and the PSF."""

import numpy as np
from matplotlib import collections, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.optics.geometry import drawn_centres_um, sensor_gains, sensor_poses
from gapless.optics.psf import blur_reach_um, copy_kernels

_LONGEST_ARROW = 0.6  # of the sensors' pitch
_MAP_PX = 120
_KERNEL_HALF_PX = 40
_FAINTEST = 1e-4


def plot_calibration(instrument: Instrument) -> Figure:
    """Show how an instrument differs from its drawing.

    Args:
        instrument: A calibrated instrument, such as `Calibration.instrument`.
    """
    figure = Figure(figsize=(11, 9.5), layout="constrained")
    (places, gains), (vignetting, psf) = figure.subplots(2, 2)
    _draw_places(places, instrument)
    _draw_gains(gains, instrument)
    _draw_vignetting(vignetting, instrument)
    _draw_psf(psf, instrument)
    half_y, half_x = (instrument.hull_um + instrument.array.pitch_um) / 2e3
    for axes in places, gains, vignetting:
        axes.set(xlim=(-half_x, half_x), ylim=(half_y, -half_y))
    for axes in places, gains, vignetting, psf:
        axes.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)")
    return figure


def _draw_places(axes: Axes, instrument: Instrument) -> None:
    poses = sensor_poses(instrument)
    _shade_sensors(axes, instrument, np.rad2deg(poses[:, 2]), "PuOr", "rotation (°)")
    lengths_um = np.hypot(poses[:, 0], poses[:, 1])
    if not lengths_um.any():
        axes.set_title("Sensors: no shifts")
        return
    zoom = _LONGEST_ARROW * min(instrument.array.pitch_um) / lengths_um.max()
    y, x = drawn_centres_um(instrument).T / 1e3
    along_y, along_x = poses[:, :2].T * zoom / 1e3
    axes.quiver(x, y, along_x, along_y, angles="xy", scale_units="xy", scale=1, width=0.006)
    axes.set_title(f"Sensors' shifts: the longest arrow is {lengths_um.max():.3g} µm")


def _draw_gains(axes: Axes, instrument: Instrument) -> None:
    percent = 100 * (sensor_gains(instrument) - 1)
    _shade_sensors(axes, instrument, percent, "RdBu_r", "gain against the mean (%)")
    axes.set_title(
        f"Sensors' gains: {percent.min():+.1f}% to {percent.max():+.1f}%"
        if percent.any()
        else "Sensors' gains: all equal"
    )


def _shade_sensors(
    axes: Axes, instrument: Instrument, values: NDArray[np.float64], palette: str, label: str
) -> None:
    # The scale is wider than the values, so that arrows stand out on the darkest sensor.
    norm = colors.CenteredNorm(halfrange=1.3 * np.abs(values).max() or 1)
    sensors = _sensor_boxes(instrument)
    sensors.set(array=values, cmap=palette, norm=norm, edgecolor="0.5")
    axes.add_collection(sensors)
    axes.figure.colorbar(sensors, ax=axes, label=label, shrink=0.8)


def _sensor_boxes(instrument: Instrument) -> collections.PolyCollection:
    corners_um = np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) * instrument.sensor_size_um / 2
    boxes_mm = (drawn_centres_um(instrument)[:, None] + corners_um)[..., ::-1] / 1e3
    return collections.PolyCollection(list(boxes_mm), linewidths=0.6)


def _draw_vignetting(axes: Axes, instrument: Instrument) -> None:
    half_um = instrument.hull_um / 2
    lines_um = np.linspace(-half_um, half_um, _MAP_PX).T
    points_um = np.stack(np.meshgrid(*lines_um, indexing="ij"), axis=-1)
    percent = 100 * instrument.vignetting.transmission(points_um)
    half_y, half_x = half_um / 1e3
    image = axes.imshow(
        percent,
        cmap="cividis",
        clim=(min(percent.min(), 90), max(percent.max(), 100)),
        extent=(-half_x, half_x, half_y, -half_y),
    )
    axes.figure.colorbar(image, ax=axes, label="light that passes (%)", shrink=0.8)
    sensors = _sensor_boxes(instrument)
    sensors.set(facecolor="none", edgecolor="white")
    axes.add_collection(sensors)
    axes.set_title(
        f"Vignetting: {percent.min():.0f}% at the darkest corner"
        if np.ptp(percent)
        else "Vignetting: none"
    )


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
    blur = f"a band of {band.width_nm:.3g} nm" if band and band.width_nm else "no spectral blur"
    axes.set_title(f"PSF with {blur}" + f"; each spot enlarged {zoom}×" * (zoom > 1))
