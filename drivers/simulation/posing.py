"""The simulated camera's specimen, drawn quickly enough to move in every preview.

The full forward model draws each animal, then each copy of that, and takes a tenth of a second for
a plate. Where the optics are sharp, the animals' skins are laid straight onto the sensors instead,
in one call that needs no interpreter's lock.
"""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.drivers.simulation.imaging.light import Light
from gapless.drivers.simulation.imaging.projection import Projector
from gapless.drivers.simulation.imaging.settings import ImagingSettings
from gapless.drivers.simulation.repainting import FIXED_POINT, Exposure
from gapless.drivers.simulation.skinning import make_scratch, paint_bands
from gapless.drivers.simulation.specimens.animals import Animals
from gapless.drivers.simulation.specimens.bodies import SKIN_WIDTHS, Body
from gapless.drivers.simulation.specimens.specimen import StillSpecimen, sample_pixel_um
from gapless.optics import sample_to_sensor, sensor_origins_um

_SHARP_PX = 0.3  # a blur below this cannot be seen
_FINER = 3  # a skin is read at its nearest pixel, so it is kept finer across, where its edges are
_SKIN_ONE = 64  # a skin's mean, as a byte
_STRIDE = 2  # every other point of a midline is enough to follow it within a pixel
_BAND = 200  # rows at most
_UNSEEN = ("exposure_ms", "gain", "illumination", "focus_um")

_packed: WeakKeyDictionary[Animals, NDArray[np.uint8]] = WeakKeyDictionary()


class Poser:
    """A projector's light as exposures, by the quickest way that gives the same image."""

    def __init__(self, projector: Projector) -> None:
        self.projector = projector
        self._last: tuple[Light | None, Exposure] = None, Exposure.of(None, projector.settings)
        self._painter: _BodyPainter | None = None
        specimen = projector.specimen
        if isinstance(specimen, Animals) and specimen.animals and _is_sharp(projector):
            self._painter = _BodyPainter(projector, specimen)

    def exposure(self, t_s: float) -> Exposure:
        """The same object again if nothing has moved."""
        settings = self.projector.settings
        if settings.illumination and self._painter:
            return self._painter.exposure(t_s)
        light = self.projector.light(t_s) if settings.illumination else None
        if light is not self._last[0]:
            self._last = light, Exposure.of(light, settings)
        return self._last[1]


def _is_sharp(projector: Projector) -> bool:
    instrument, settings = projector.instrument, projector.settings
    of_optics = instrument.spectrum or instrument.vignetting.radial or instrument.rolling_shutter
    as_drawn = not (
        of_optics or instrument.placements or instrument.wiring or any(instrument.shading.loss)
    )
    plain = settings == ImagingSettings(**{name: getattr(settings, name) for name in _UNSEEN})
    blur_px = abs(settings.focus_um) * settings.defocus_slope / sample_pixel_um(instrument)
    return as_drawn and plain and blur_px < _SHARP_PX


class _BodyPainter:
    def __init__(self, projector: Projector, animals: Animals) -> None:
        self._instrument, self._settings = projector.instrument, projector.settings
        self._animals = animals
        # Each sensor is painted in bands, which stay in the processor's cache.
        height = self._instrument.sensor_shape[0]
        self._band = next((n for n in range(_BAND, _BAND // 4, -1) if not height % n), height)
        tops_um = np.outer(range(0, height, self._band), (self._instrument.pixel_um, 0))
        origins_um = sensor_origins_um(self._instrument)[:, :, None] + tops_um
        self._origins_px = origins_um.reshape(-1, 2) / self._instrument.pixel_um
        self._skins, self._layout = np.empty(0, np.uint8), np.empty((0, 4), np.int64)
        self._clutter: Exposure | None = None
        self._room = 0, 0

    def exposure(self, t_s: float) -> Exposure:
        instrument, bodies = self._instrument, self._animals.bodies(t_s)
        clutter = self._clutter = self._clutter or self._prepare(bodies)
        midlines_um = np.concatenate([body.midline_um[::_STRIDE] for body in bodies])
        first, points = self._layout[:, 2], self._layout[:, 3]
        # The lenses are as good as linear over one animal.
        anchors_um = midlines_um[first + points // 2]
        nudged_um = sample_to_sensor(instrument, anchors_um[:, None] + np.eye(3, 2, -1))
        nudged_um[:, 1:] -= nudged_um[:, :1]
        looks = np.array([(body.width_um * SKIN_WIDTHS / 2, body.brightness) for body in bodies])
        steps_um = np.hypot(*(midlines_um[first + 1] - midlines_um[first]).T)
        looks = np.column_stack([looks, 1.2 * (points * steps_um / 2 + looks[:, 0])])
        scale = self._settings.signal_scale * FIXED_POINT / _SKIN_ONE
        maps_px = np.ascontiguousarray(nudged_um / instrument.pixel_um)
        while True:
            runs, signal = (
                np.empty((self._room[0], 2), np.int64),
                np.empty(self._room[1], np.uint16),
            )
            run_count, pixel_count = paint_bands(
                (self._skins, self._layout, midlines_um, looks),
                (maps_px, scale * np.array(instrument.doe.weights)),
                self._origins_px,
                self._scratch,
                (clutter.runs, clutter.signal),
                runs,
                signal,
            )
            if run_count <= len(runs) and pixel_count <= len(signal):
                return Exposure(self._settings, runs[:run_count], signal[:pixel_count])
            self._room = run_count * 5 // 4, pixel_count * 5 // 4

    def _prepare(self, bodies: list[Body]) -> Exposure:
        """Pack the skins, and give the light of all that stands still."""
        if self._animals not in _packed:  # a painter is made for each change of the light
            _packed[self._animals] = _pack_skins(bodies)
        self._skins = _packed[self._animals]
        rows = np.array([len(body.skin) for body in bodies])
        points = np.array([len(body.midline_um[::_STRIDE]) for body in bodies])
        self._layout = np.column_stack(
            [rows.cumsum() - rows, rows, points.cumsum() - points, points]
        )
        self._scratch = make_scratch(self._band, self._instrument.sensor_shape[1], points.max())
        still = StillSpecimen(
            sprite for part in self._animals.clutter for sprite in part.sprites(0.0)
        )
        light = (
            Projector(self._instrument, still, self._settings).light() if still.sprites() else None
        )
        return Exposure.of(light, self._settings)


def _pack_skins(bodies: list[Body]) -> NDArray[np.uint8]:
    skins = np.concatenate([body.skin for body in bodies])
    width = skins.shape[1]
    finer = ndimage.zoom(skins, (1, (_FINER * (width - 1) + 1) / width), order=1)
    return np.asarray(np.clip(finer * _SKIN_ONE + 0.5, 0, 255), np.uint8)
