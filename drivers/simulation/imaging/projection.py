"""The forward model: from a specimen's sprites to the light on the sensors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gapless.drivers.simulation.imaging.atlas import Atlas, build_atlas
from gapless.drivers.simulation.imaging.light import Light, Readout, blend_rows, collect_light
from gapless.drivers.simulation.imaging.painting import STRIP, Copies, Panels, paint, panels_within
from gapless.drivers.simulation.imaging.settings import ImagingSettings
from gapless.drivers.simulation.specimens.specimen import (
    Specimen,
    Sprite,
    half_hull_um,
    sample_pixel_um,
)
from gapless.optics import Instrument, Spectrum, sensor_origins_um
from gapless.optics.geometry import (
    row_delays_s,
    sensor_blurs_um,
    sensor_gains,
    sensor_poses,
    to_built,
)
from gapless.optics.wiring import Wiring

_Points = NDArray[np.float64]

_WIDEST_BLUR_UM = 50.0  # no animal is recognisable beyond this, and the lit area keeps growing
_REACH_MARGIN = 1.5  # covers the largest distortion that an instrument may have
_FINE_LINES = 4096
_MOMENTS = 9  # of a rolling shutter; the rows in between are a blend of two


class Projector:
    """The noise-free light of a specimen. A static one's is computed once, if the chip rests."""

    def __init__(
        self, instrument: Instrument, specimen: Specimen, settings: ImagingSettings, seed: int = 0
    ) -> None:
        self.instrument, self.specimen, self.settings = instrument, specimen, settings
        self._seed = seed
        self._sensors = Panels(
            instrument.frame_shape[:2],
            instrument.sensor_shape,
            sensor_origins_um(instrument)[0, 0],
            np.array(instrument.array.pitch_um),
            instrument.pixel_um,
            sensor_poses(instrument) if instrument.placements else None,
        )
        self._readout = Readout(
            sensor_blurs_um(instrument) / instrument.pixel_um,
            _response(instrument, settings),
            Wiring.of(instrument),
        )
        self._last: tuple[Sequence[Sprite], _Points, Light] | None = None

    def lamp(self, t_s: float) -> float:
        """The lamp's brightness at a moment, relative to its mean."""
        return max(1 + self.settings.flicker * float(self._jitter(t_s)[0]), 0)

    def chip_um(self, t_s: float) -> _Points:
        """How far drift and shaking have moved the whole specimen at a moment, (y, x)."""
        settings = self.settings
        settled = -np.expm1(-max(t_s, 0) / settings.drift_time_s)
        shaken_um = settings.shake_um * self._jitter(t_s)[1:]
        return np.asarray(np.array(settings.drift_um) * settled + shaken_um)

    def light(self, t_s: float = 0.0) -> Light:
        chip_um, delays_s = self.chip_um(t_s), row_delays_s(self.instrument).ravel()
        if self.instrument.readout_s:
            moments_s, step_s = np.linspace(delays_s.min(), delays_s.max(), _MOMENTS, retstep=True)
            shares = np.maximum(1 - np.abs(delays_s - moments_s[:, None]) / step_s, 0)
            light = blend_rows((self._at(t_s + each_s, chip_um) for each_s in moments_s), shares)
        else:
            light = self._at(t_s, chip_um)
        if self.settings.flicker:
            return replace(light, counts=light.counts * np.float32(self.lamp(t_s)))
        return light

    def _at(self, t_s: float, chip_um: _Points) -> Light:
        sprites, last = self.specimen.sprites(t_s), self._last
        if last is None or last[0] is not sprites or (last[1] != chip_um).any():
            last = self._last = sprites, chip_um, self._project(sprites, chip_um)
        return last[2]

    def _jitter(self, t_s: float) -> _Points:
        """Three normal values that depend only on the seed and the moment."""
        return np.random.default_rng([self._seed, 3, abs(round(t_s * 1e6))]).standard_normal(3)

    def _project(self, sprites: Sequence[Sprite], chip_um: _Points) -> Light:
        """I(r) = Σ_λ Σ_i weight_i · (Object ⊗ blur_λ)(objective(tube(r) + offset_i · λ / λ₀))."""
        instrument, settings = self.instrument, self.settings
        band = _band(instrument, settings)
        layers, atlases = [], dict[tuple[float, float], Atlas]()
        for detuning_nm, share in _slices(band, instrument, settings):
            focus_um = settings.focus_um + settings.chromatic_focus_um_nm * detuning_nm
            disc_um = abs(detuning_nm) * band.defocus_um_nm / instrument.magnification
            if (focus_um, disc_um) not in atlases:
                blur = partial(_blur_um, instrument, settings, focus_um)
                atlas = build_atlas(sprites, sample_pixel_um(instrument), blur, disc_um)
                atlases[focus_um, disc_um] = replace(atlas, centres_um=atlas.centres_um + chip_um)
            offsets_um = instrument.doe.offsets_um * (1 + detuning_nm / band.reference_nm)
            weights = np.array(instrument.doe.weights) * share * settings.signal_scale
            atlas = atlases[focus_um, disc_um]
            layers.append(_copies(atlas, instrument, self._sensors, offsets_um, weights))
        painted = paint(layers, self._sensors)
        return collect_light(painted, instrument.frame_shape, 2**settings.bits - 1, self._readout)


def _response(instrument: Instrument, settings: ImagingSettings) -> NDArray[np.float32] | None:
    """Gain, vignetting and shading, as (sensor, y, x) every `STRIP` pixels. None if all are 1."""
    gains = sensor_gains(instrument)
    losses = settings.vignetting, *instrument.vignetting.radial, *instrument.shading.loss
    if not (any(losses) or (gains != 1).any()):
        return None
    knots = np.indices([length // STRIP + 2 for length in instrument.sensor_shape])
    knots_um = np.moveaxis(knots, 0, -1) * STRIP * instrument.pixel_um
    response = np.empty((len(gains), *knots.shape[1:]), np.float32)
    for sensor, origin_um in enumerate(sensor_origins_um(instrument).reshape(-1, 2)):
        points_um = to_built(instrument, sensor, origin_um + knots_um)
        radius_squared = (points_um**2).sum(axis=-1) / ((instrument.hull_um / 2) ** 2).sum()
        response[sensor] = gains[sensor] * instrument.vignetting.transmission(points_um)
        response[sensor] *= np.maximum(1 - settings.vignetting * radius_squared, 0)
    across = (2 * knots_um + instrument.pixel_um) / instrument.sensor_size_um - 1
    response *= np.maximum(instrument.shading.transmission(across), 0)
    return response


def _blur_um(
    instrument: Instrument, settings: ImagingSettings, focus_um: float, points_um: _Points
) -> _Points:
    radius_squared = (points_um**2).sum(axis=1) / (half_hull_um(instrument) ** 2).sum()
    best_um = settings.field_curvature_um * radius_squared + points_um @ settings.tilt
    split_um = np.outer(settings.astigmatism_um * radius_squared, [0.5, -0.5])
    defocus_um = focus_um - best_um[:, None] - split_um
    blur_um = np.hypot(settings.spot_um, settings.defocus_slope * defocus_um)
    return np.asarray(np.minimum(blur_um, _WIDEST_BLUR_UM))


def _band(instrument: Instrument, settings: ImagingSettings) -> Spectrum:
    if settings.bandwidth_nm or instrument.spectrum is None:
        return Spectrum(centre_nm=settings.wavelength_nm, width_nm=settings.bandwidth_nm)
    return instrument.spectrum


def _slices(
    band: Spectrum, instrument: Instrument, settings: ImagingSettings
) -> list[tuple[float, float]]:
    """Wavelengths from the focused one, with their shares, close enough for copies to merge.

    They thin out as their blur widens, so their number grows only with the width's logarithm.
    """
    if not settings.signal_scale:
        return []
    farthest_um = np.linalg.norm(instrument.doe.offsets_um, axis=1).max() / instrument.magnification
    smear_um_nm = farthest_um / band.reference_nm
    blur_um_nm = abs(settings.chromatic_focus_um_nm) * settings.defocus_slope
    disc_um_nm = band.defocus_um_nm / instrument.magnification
    detunings_nm, shares = band.lines(_FINE_LINES if band.width_nm else 1)
    edges_nm = [0.0]
    while edges_nm[-1] < np.abs(detunings_nm).max():
        # A disc has a sharp rim, and needs closer neighbours than a Gaussian does.
        merging_um = edges_nm[-1] * max(blur_um_nm, disc_um_nm / 4)
        step_um = max(sample_pixel_um(instrument) * 0.7, merging_um)
        edges_nm.append(edges_nm[-1] + step_um / max(smear_um_nm, blur_um_nm, disc_um_nm, 1e-9))
    signed = np.searchsorted(edges_nm, np.abs(detunings_nm)) * np.sign(detunings_nm)
    _, slices = np.unique(signed, return_inverse=True)
    totals = np.bincount(slices, shares)
    centres_nm = np.bincount(slices, shares * detunings_nm) / totals
    return list(zip(centres_nm.round(6).tolist(), totals.tolist(), strict=True))


def _copies(
    atlas: Atlas, instrument: Instrument, sensors: Panels, offsets_um: _Points, weights: _Points
) -> Copies:
    """The copies that may touch a sensor, each with the lenses made linear about its centre."""
    tube, objective, scale = instrument.tube_lens, instrument.objective, instrument.magnification
    relay_um = objective.undistort(atlas.centres_um * scale)
    centres_um = tube.undistort(relay_um[:, None] - offsets_um)
    reach_um = atlas.layout[:, 1:3].max(axis=1) / 2 * atlas.pixel_um * scale * _REACH_MARGIN
    _, counts = panels_within(centres_um, reach_um[:, None, None], sensors)
    images, spots = np.nonzero(counts.all(axis=2))
    centres_um = centres_um[images, spots]
    nudged_um = centres_um[:, None] + np.array([(0, 0), (1, 0), (0, 1)])
    seen_um = objective.distort(tube.distort(nudged_um) + offsets_um[spots, None]) / scale
    slopes = (seen_um[:, 1:] - seen_um[:, :1]).swapaxes(1, 2)
    return Copies(atlas, images, centres_um, slopes, weights[spots])
