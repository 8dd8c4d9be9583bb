"""Finding the sensors that are covered or far too bright, from one frame alone.

A sensor is judged by the light that it should show: the background's, or what the other sensors
predict for it. Only points that they see twice count, since light that is seen once could come from
any of its copies. So a sensor with no animal over it is never blamed, and neither is any while the
others disagree with the background or among themselves.
"""

import numpy as np
from numpy.typing import NDArray

from gapless.optics.geometry import sensor_gains
from gapless.recon.backends.interface import TRUSTED
from gapless.recon.solver.coarse import BODY, FAINT, CoarseModel, CoarseSolve
from gapless.recon.solver.descent import settle
from gapless.recon.solver.measurement import Measurement
from gapless.recon.solver.noise import FAR_MORE
from gapless.recon.trust import MISFIT_COARSE, Fault

SUSPICIOUS = 0.001
"""The coarse solve's unexplained light from which it is worth looking for a sensor to blame."""

_TWICE = 1.8  # copies on known pixels
_LEAST_PIXELS = 12
_LEAST_CONFIRMED = 0.3  # the share of the others' light that they must see twice
_NO_LIGHT = 0.2  # of what it should show
_TELLING = (0.15, 0.5)  # the quantiles to judge by; light that was not predicted raises the rest
_ONE_RATIO = 1.5  # from the low ratio to the high one
_ALIKE = 2.0  # animals differ in brightness by less than this factor


class Screening:
    """What the screening of one instrument's frames shares. Sensors go by their true places."""

    def __init__(self, model: CoarseModel, l1: float) -> None:
        self._model, self._l1 = model, l1
        gains = sensor_gains(model.level.instrument)
        self._gains = gains / np.median(gains)

    def at_a_glance(self, measurement: Measurement) -> dict[int, Fault]:
        """What needs no solve: the static light, and the noise."""
        faults, found = {}, measurement.arrival.sighting
        if found is not None:
            lamps, doubts = found.poses[:, 1], found.errors[:, 0]
            judged = np.isfinite(doubts) & ~measurement.arrival.missing.ravel()
            if 2 * (found.shown & (lamps < FAR_MORE)).sum() > judged.sum():
                for sensor in np.flatnonzero(found.fits).tolist():
                    ratio = float(lamps[sensor]) / measurement.arrival.motion.lamp
                    if fault := _verdict(measurement, sensor, ratio, ratio):
                        faults[sensor] = fault
        # Far more noise would fill the field with specks. With as much more light, it is gain.
        noisiness = measurement.arrival.noise.excess.ravel()
        excesses = noisiness / np.maximum(self._gains, 1)
        for sensor in np.flatnonzero(excesses > FAR_MORE).tolist():
            excess = float(excesses[sensor])
            brighter = self._brightness(measurement, sensor) > max(excess / _ALIKE, _ALIKE)
            fault = _brighter(measurement, sensor, excess) if brighter else Fault("noisy", excess)
            faults.setdefault(sensor, fault)
        return faults

    def by_prediction(self, measurement: Measurement, unexplained: float) -> dict[int, Fault]:
        """The sensors without which most of the `unexplained` light goes.

        It costs a coarse solve if any sensor is dark, and one if any is far the brightest.
        """
        most_left = min(unexplained / 2, MISFIT_COARSE)
        lights, faults = measurement.typical_lights / self._gains, dict[int, Fault]()
        sensors = np.arange(len(lights))
        unjudged = ~np.isin(sensors, list(measurement.faults))
        brightest = int(np.argmax(lights * unjudged))
        stands_out = FAR_MORE < self._brightness(measurement, brightest) < np.inf
        for suspects in (lights == 0, (sensors == brightest) & stands_out):
            ratios = self._ratios(measurement.remedied(faults), suspects & unjudged, most_left)
            for sensor, (low, high) in ratios.items():
                if fault := _verdict(measurement, sensor, low, high):
                    faults[sensor] = fault
        return faults

    def _brightness(self, measurement: Measurement, sensor: int) -> float:
        """What is lit on a sensor, over what is lit on the others."""
        lights = measurement.typical_lights / self._gains
        others = np.delete(lights, sensor)
        if not others.any():
            return np.inf if lights[sensor] else 0.0
        return float(lights[sensor] / np.median(others[others > 0]))

    def _ratios(
        self, measurement: Measurement, suspects: NDArray[np.bool_], most_left: float
    ) -> dict[int, tuple[float, float]]:
        """A low and a high ratio of measured to predicted light, for the suspects that have any."""
        if not suspects.any():
            return {}
        level, backend = self._model.level, self._model.level.backend
        left_out = dict.fromkeys(np.flatnonzero(suspects).tolist(), Fault("missing"))
        others = measurement.remedied(left_out)
        trial = CoarseSolve(self._model, others.binned, others.binned_noise, self._l1, None)
        settle(trial, live=True)
        if trial.unexplained > most_left:
            return {}
        seen = level.counting.apply(trial.data.trust, level.sensed, trial.tiles)
        confirmed, (light, trust) = trial.estimate * (seen > _TWICE), level.sensed.pools(2)
        predicted = self._model.copies.forward.apply(confirmed, trial.tiles, level.sensed)
        level.sample(measurement.binned, level.sensed, 1.0, light, trust)
        pools = predicted, light, trust, trial.data.trust
        predicted, light, trust, given = (pool[1:-1] for pool in backend.download(*pools))
        places, transmission = backend.download(level.sensed.places, level.transmission)
        predicted = predicted * transmission[*places.T, None, None]
        lit = light > FAINT * trial.noise
        if (predicted * given)[lit].sum() < _LEAST_CONFIRMED * (light * given)[lit].sum():
            return {}
        plain = (predicted > max(FAINT * trial.noise, BODY * trial.typical)) & (trust > TRUSTED)
        ratios = light[plain] / predicted[plain]
        owners = level.nearest_sensors()[*places[np.nonzero(plain)[0]].T]
        return {
            sensor: tuple(np.quantile(ratios[owners == sensor], _TELLING).tolist())
            for sensor in left_out
            if (owners == sensor).sum() >= _LEAST_PIXELS
        }


def _verdict(measurement: Measurement, sensor: int, low: float, high: float) -> Fault | None:
    """From a low and a high ratio of a sensor's light to what it should show."""
    if high < _NO_LIGHT:
        return Fault("covered")
    if FAR_MORE < low <= high < _ONE_RATIO * low:
        return _brighter(measurement, sensor, (low + high) / 2)
    return None


def _brighter(measurement: Measurement, sensor: int, gain: float) -> Fault:
    """The light can be corrected only if the background was taken with the sensor as it is now."""
    found = measurement.arrival.sighting
    return Fault("bright", gain, corrected=not (found and found.poses[sensor, 1] > gain**0.5))
