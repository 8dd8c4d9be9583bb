"""Random animals that stay within the array's footprint for ever."""

from typing import Any

import numpy as np

from gapless.drivers.simulation.specimens.animals import Animals
from gapless.drivers.simulation.specimens.gait import Pharynx, Worm
from gapless.drivers.simulation.specimens.specimen import half_hull_um, sample_pixel_um
from gapless.drivers.simulation.specimens.trails import wander
from gapless.optics import Instrument

_BODY_UM = 1000.0
_SMALLEST_ARENA = 2.0  # in body lengths; animals shrink to fit an array that is smaller
_SILENT_EVERY = 5


def worms(instrument: Instrument, count: int, brightness: float, seed: int) -> Animals:
    """Darkfield worms, 5 to 30 counts bright at `brightness` 1."""
    rng = np.random.default_rng([seed, 3])
    animals = []
    for _ in range(count):
        size = _fit(instrument) * rng.uniform(0.88, 1.12)
        animals.append(
            Worm(
                **_motion(instrument, size, rng),
                length_um=_BODY_UM * size,
                width_um=60 * size * rng.uniform(0.94, 1.06),
                brightness=brightness * np.clip(rng.lognormal(np.log(10), 0.4), 5, 30),
            )
        )
    return Animals(animals, seed=seed, pixel_um=sample_pixel_um(instrument))


def foragers(instrument: Instrument, count: int, brightness: float, seed: int) -> Animals:
    """Unevenly bright worms that swing their heads, pause, and back fast into omega turns."""
    rng, animals = np.random.default_rng([seed, 12]), []
    for worm in worms(instrument, count, brightness, seed).animals:
        pause_s, reversal_s = rng.permutation([0, 15]) + rng.uniform(0.5, 9, 2)
        turn_s = reversal_s + rng.uniform(1.5, 4)
        animals.append(
            worm.replace(
                pauses_s=[(pause_s, pause_s + rng.uniform(1.5, 4))],
                reversals_s=[(reversal_s, turn_s)],
                turns_s=[turn_s],
                repeat_s=rng.uniform(30, 50),
                reversal_speed_um_s=worm.speed_um_s * rng.uniform(1.3, 2),
                head_swing_deg=rng.uniform(15, 35),
                shading=rng.uniform(0.6, 1.4, 7).tolist(),
            )
        )
    return Animals(animals, seed=seed, pixel_um=sample_pixel_um(instrument))


def swimmers(instrument: Instrument, count: int, brightness: float, seed: int) -> Animals:
    """Worms in liquid, which bend at about 2 Hz."""
    rng = np.random.default_rng([seed, 13])
    animals = [
        worm.replace(swim_hz=rng.uniform(1.6, 2.3), reversals_s=())
        for worm in worms(instrument, count, brightness, seed).animals
    ]
    return Animals(animals, seed=seed, pixel_um=sample_pixel_um(instrument))


def pharynges(instrument: Instrument, count: int, brightness: float, seed: int) -> Animals:
    """Pharynges that pump at 2 to 5 Hz, with pauses. Every fifth is silent."""
    rng = np.random.default_rng([seed, 4])
    animals = []
    for number in range(1, count + 1):
        size = _fit(instrument) * rng.uniform(0.88, 1.12)
        motion = _motion(instrument, size, rng)
        animals.append(
            Pharynx(
                **motion,
                length_um=140 * size,
                width_um=30 * size,
                brightness=brightness * rng.uniform(5, 12),
                pumps_s=_pumps_s(motion["repeat_s"], rng) if number % _SILENT_EVERY else (),
                pump_gain=rng.uniform(0.6, 1.4),
            )
        )
    return Animals(animals, seed=seed, pixel_um=sample_pixel_um(instrument))


def _fit(instrument: Instrument) -> float:
    return min(1.0, 2 * float(half_hull_um(instrument).min()) / (_SMALLEST_ARENA * _BODY_UM))


def _motion(instrument: Instrument, size: float, rng: np.random.Generator) -> dict[str, Any]:
    spell_s = rng.uniform(25, 50)
    starts_s = (np.arange(3) * spell_s + rng.uniform(0.5, spell_s - 4, 3)).tolist()
    return {
        "path_um": wander(half_hull_um(instrument), _BODY_UM * size, rng),
        "loop": True,
        "speed_um_s": rng.uniform(105, 235) * _fit(instrument),
        "reversals_s": [(start_s, start_s + rng.uniform(1.5, 3.5)) for start_s in starts_s],
        "repeat_s": 3 * spell_s,
    }


def _pumps_s(duration_s: float, rng: np.random.Generator) -> tuple[float, ...]:
    period_s, t_s, times_s = 1 / rng.uniform(2, 5), rng.uniform(0.1, 0.5), []
    while t_s < duration_s - period_s:
        times_s.append(t_s)
        t_s += max(period_s * rng.normal(1, 0.08), 0.2)
        if rng.random() < 0.08:
            t_s += rng.uniform(0.5, 2.5)
    return tuple(times_s)
