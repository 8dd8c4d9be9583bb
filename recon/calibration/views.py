"""What each sensor shows of the specimen by itself, wherever it lies and however it is wired."""

import numpy as np

from gapless.optics import Instrument, Lens, Vignetting
from gapless.optics.geometry import sensor_poses, with_sensors
from gapless.optics.wiring import Wiring
from gapless.recon.backends import ChosenBackend
from gapless.recon.backends.interface import TILE
from gapless.recon.calibration.images import Flags, Floats, Images
from gapless.recon.calibration.microscope import Microscope

FLIPS = np.array([(False, False), (True, False), (False, True), (True, True)])

_MARGIN_PX = 4
_ROUNDS = 3  # by then a doubtful piece is still spread over the places that it may come from
_CLEARLY_FEWER = 0.95


class Views:
    """Reconstructs each sensor alone, by moving the sensors too far apart to share anything."""

    def __init__(self, instrument: Instrument, images: Images, backend: ChosenBackend) -> None:
        self._images, pixel_um = images, instrument.pixel_um * images.factor
        offsets_px = instrument.doe.offsets_um / pixel_um
        seen_px = instrument.sensor_size_um / pixel_um + np.ptp(offsets_px, axis=0)
        self._shape = np.ceil(seen_px).astype(int) + _MARGIN_PX
        self._apart = Microscope(_apart(instrument, self._shape * pixel_um), backend)
        self._brightest = np.zeros(self._shape, np.float32)
        """The largest weight with which the sensor sees each point."""
        height, width = images.light.shape[-2:]
        corners = np.rint(offsets_px - offsets_px.min(axis=0)).astype(int)
        for (y, x), weight in zip(corners, instrument.doe.weights, strict=True):
            box = self._brightest[y : y + height, x : x + width]
            np.maximum(box, weight, out=box)

    def objects(self, flips: Flags) -> Floats:
        """Shaped (frame, sensor, y, x), after each sensor's `flips` (sensor, 2)."""
        images = self._images.arranged(Wiring(np.arange(len(flips)), flips))
        (rows, columns), (height, width) = images.light.shape[1:3], self._shape
        found = np.empty((len(images), rows, columns, height, width), np.float32)
        for frame in range(len(images)):
            coarse = self._apart.solve(images, frame, rounds=_ROUNDS)
            table = np.pad(coarse.tiles.table, (0, 1))
            whole = coarse.estimate[table].swapaxes(1, 2).reshape(len(table) * TILE, -1)
            whole = whole[: rows * height, : columns * width]
            found[frame] = whole.reshape(rows, height, columns, width).swapaxes(1, 2)
        return found.reshape(len(images), -1, height, width)

    def upright(self) -> Flags:
        """The flips (sensor, 2) under which the fewest objects explain each sensor's copies.

        A sensor that does not show its own clearly is taken to be flipped as most are.
        """
        sensors = self._images.missing[0].size
        amounts = np.array(
            [
                np.einsum("tsyx,yx->s", self.objects(np.tile(flip, (sensors, 1))), self._brightest)
                for flip in FLIPS
            ]
        )
        usual = amounts.sum(axis=1).argmin()
        doubt = (1 - _CLEARLY_FEWER) * np.sqrt(amounts[usual] * amounts[usual].mean())
        clear = amounts.min(axis=0) < amounts[usual] - doubt
        return np.asarray(FLIPS[np.where(clear, amounts.argmin(axis=0), usual)])


def _apart(instrument: Instrument, pitch_um: Floats) -> Instrument:
    """Only a sensor's rotation and gain show in its own copies."""
    return with_sensors(instrument, sensor_poses(instrument) * (0, 0, 1)).replace(
        array=instrument.array.replace(pitch_um=pitch_um.tolist()),
        tube_lens=Lens(),
        objective=Lens(),
        vignetting=Vignetting(),
    )
