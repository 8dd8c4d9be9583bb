"""The forward model: from a specimen's sprites to the light on the sensors."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gapless.drivers.simulation.imaging.atlas import Atlas, build_atlas
from gapless.drivers.simulation.imaging.light import Light, collect_light
from gapless.drivers.simulation.imaging.painting import Copies, Panels, paint, panels_within
from gapless.drivers.simulation.imaging.settings import ImagingSettings
from gapless.drivers.simulation.specimens.specimen import (
    Specimen,
    Sprite,
    half_hull_um,
    sample_pixel_um,
)
from gapless.optics import Instrument, sensor_origins_um

_Points = NDArray[np.float64]

_WIDEST_BLUR_UM = 50.0  # no animal is recognisable beyond this, and the lit area keeps growing
_REACH_MARGIN = 1.5  # covers the largest distortion that an instrument may have


class Projector:
    """The noise-free light of a specimen. A still one's is computed once."""

    def __init__(
        self, instrument: Instrument, specimen: Specimen, settings: ImagingSettings
    ) -> None:
        self.instrument, self.specimen, self.settings = instrument, specimen, settings
        self._last: tuple[Sequence[Sprite], Light] | None = None

    def light(self, t_s: float = 0.0) -> Light:
        sprites, last = self.specimen.sprites(t_s), self._last
        if last is None or last[0] is not sprites:
            last = self._last = sprites, _project(sprites, self.instrument, self.settings)
        return last[1]


def _project(sprites: Sequence[Sprite], instrument: Instrument, settings: ImagingSettings) -> Light:
    """I(r) = Σ_λ Σ_i weight_i · (Object ⊗ blur_λ)(objective(tube(r) + offset_i · λ / λ₀))."""
    sensors = Panels(
        instrument.frame_shape[:2],
        instrument.sensor_shape,
        sensor_origins_um(instrument)[0, 0],
        np.array(instrument.array.pitch_um),
        instrument.pixel_um,
    )
    layers, atlases = [], dict[float, Atlas]()
    for detuning_nm, share in _spectrum(instrument, settings) if settings.signal_scale else ():
        focus_um = settings.focus_um + settings.chromatic_focus_um_nm * detuning_nm
        if focus_um not in atlases:
            blur = partial(_blur_um, instrument, settings, focus_um)
            atlases[focus_um] = build_atlas(sprites, sample_pixel_um(instrument), blur)
        offsets_um = instrument.doe.offsets_um * (1 + detuning_nm / settings.wavelength_nm)
        weights = np.array(instrument.doe.weights) * share * settings.signal_scale
        layers.append(_copies(atlases[focus_um], instrument, sensors, offsets_um, weights))
    light = collect_light(paint(layers, sensors), instrument.frame_shape, 2**settings.bits - 1)
    if settings.vignetting:
        light.counts[:] *= transmission(instrument, settings).reshape(-1)[light.indices]
    return light


def transmission(instrument: Instrument, settings: ImagingSettings) -> NDArray[np.float32]:
    """The share of the light that vignetting leaves to each pixel of a frame."""
    origins_um, corner_um = sensor_origins_um(instrument), np.hypot(*instrument.hull_um / 2)
    y, x = (
        ((origins_um[..., axis, None] + np.arange(length) * instrument.pixel_um) / corner_um) ** 2
        for axis, length in enumerate(instrument.sensor_shape)
    )
    along_y = (1 - settings.vignetting * y).astype(np.float32)
    return np.asarray(along_y[..., None] - (settings.vignetting * x).astype(np.float32)[:, :, None])


def _blur_um(
    instrument: Instrument, settings: ImagingSettings, focus_um: float, points_um: _Points
) -> _Points:
    radius_squared = (points_um**2).sum(axis=1) / (half_hull_um(instrument) ** 2).sum()
    best_um = settings.field_curvature_um * radius_squared + points_um @ settings.tilt
    split_um = np.outer(settings.astigmatism_um * radius_squared, [0.5, -0.5])
    defocus_um = focus_um - best_um[:, None] - split_um
    blur_um = np.hypot(settings.spot_um, settings.defocus_slope * defocus_um)
    return np.asarray(np.minimum(blur_um, _WIDEST_BLUR_UM))


def _spectrum(instrument: Instrument, settings: ImagingSettings) -> Iterator[tuple[float, float]]:
    """Wavelengths from the band's centre, with their shares, close enough for copies to merge."""
    farthest_um = np.linalg.norm(instrument.doe.offsets_um, axis=1).max() / instrument.magnification
    smear_um_nm = farthest_um / settings.wavelength_nm
    blur_um_nm = abs(settings.chromatic_focus_um_nm) * settings.defocus_slope
    if not settings.bandwidth_nm:
        yield 0.0, 1.0
    edge_nm = 0.0
    while edge_nm < settings.bandwidth_nm / 2:
        step_um = max(sample_pixel_um(instrument) * 0.7, edge_nm * blur_um_nm)
        step_nm = step_um / max(smear_um_nm, blur_um_nm, 1e-9)
        step_nm = min(step_nm, settings.bandwidth_nm / 2 - edge_nm)
        for side in (-1, 1):
            yield side * (edge_nm + step_nm / 2), step_nm / settings.bandwidth_nm
        edge_nm += max(step_nm, 1e-9)


def _copies(
    atlas: Atlas, instrument: Instrument, sensors: Panels, offsets_um: _Points, weights: _Points
) -> Copies:
    """The copies that may touch a sensor, each with the lenses made linear about its centre."""
    tube, objective, scale = instrument.tube_lens, instrument.objective, instrument.magnification
    relay_um = objective.undistort(atlas.centres_um * scale)
    centres_um = tube.undistort(relay_um[:, None] - offsets_um)
    reach_um = atlas.layout[:, 1:3].max(axis=1) / 2 * atlas.pixel_um * scale * _REACH_MARGIN
    _, counts = panels_within(centres_um, reach_um[:, None, None], sensors)
    pictures, spots = np.nonzero(counts.all(axis=2))
    centres_um = centres_um[pictures, spots]
    nudged_um = centres_um[:, None] + np.array([(0, 0), (1, 0), (0, 1)])
    seen_um = objective.distort(tube.distort(nudged_um) + offsets_um[spots, None]) / scale
    slopes = (seen_um[:, 1:] - seen_um[:, :1]).swapaxes(1, 2)
    return Copies(atlas, pictures, centres_um, slopes, weights[spots])
