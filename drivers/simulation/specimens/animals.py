"""Crawling worms and pumping pharynges, and the truth about them."""

import copy
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.drivers.simulation.specimens.bodies import (
    SEGMENTS_PER_SPRITE,
    Body,
    bend,
    pharynx_skin,
    worm_skin,
)
from gapless.drivers.simulation.specimens.gait import Gait, Pharynx, Worm, recurring
from gapless.drivers.simulation.specimens.specimen import Specimen, Sprite
from gapless.errors import GaplessError

_Points = NDArray[np.float64]

_CALCIUM_RISE_S = 0.02
_PIXELS_ACROSS = 48  # the skin holds no finer detail
_TRUTH_COLUMNS = [
    "y_um", "x_um", "length_um", "speed_um_s", "forward_um_s", "head_y_um", "head_x_um", "width_um",
    "bend_frequency_hz",
]  # fmt: skip


class Animals:
    """A specimen of animals.

    Args:
        animals: They are numbered in this order.
        clutter: Static objects among them.
        seed: Chooses their texture, and how each responds to being startled.
        pixel_um: The pixels that they are drawn with.
    """

    def __init__(
        self,
        animals: Iterable[Worm],
        clutter: Iterable[Specimen] = (),
        *,
        seed: int = 0,
        pixel_um: float = 1.5,
    ) -> None:
        self.animals, self.clutter = tuple(animals), tuple(clutter)
        self._pixel_um = pixel_um
        rng = np.random.default_rng([seed, 2])
        self._crawlers = [
            _Crawler(animal, rng, Gait(animal, [seed, 11, number]))
            for number, animal in enumerate(self.animals)
        ]

    def among(self, *clutter: Specimen) -> "Animals":
        """The same animals with more clutter."""
        animals = copy.deepcopy(self, {id(self.clutter): self.clutter})
        animals.clutter += clutter
        return animals

    def startle(self, t_s: float, chance: float = 1.0) -> None:
        """Make the animals back away fast for 2 to 4 s, after which most make an omega turn.

        Nothing before that time changes, and another thread may be drawing meanwhile.

        Args:
            t_s: The time of the stimulus. Each animal starts 0.1 to 0.4 s later.
            chance: The chance that each responds.
        """
        if not (math.isfinite(t_s) and 0 <= chance <= 1):
            raise GaplessError(
                f"a stimulus at {t_s} s with a chance of {chance} is impossible; "
                "give a time in seconds, and a chance from 0 to 1"
            )
        for crawler in self._crawlers:
            crawler.gait.startle(t_s, chance)

    def sprites(self, t_s: float = 0.0) -> Sequence[Sprite]:
        """The animals and the clutter at a moment."""
        drawn = [
            bend(*body, max(self._pixel_um, body.width_um / _PIXELS_ACROSS))
            for body in self.bodies(t_s)
        ]
        still = [part.sprites(t_s) for part in self.clutter]
        return [sprite for part in (*drawn, *still) for sprite in part]

    def bodies(self, t_s: float) -> list[Body]:
        """The animals at a moment, before they are drawn."""
        return [crawler.body(t_s) for crawler in self._crawlers]

    def midlines(self, t_s: float, points: int = 65) -> _Points:
        """Evenly spaced points from head to tail, in sample µm, shaped (animal, points, 2)."""
        lines = [crawler.gait.midline(t_s, points) for crawler in self._crawlers]
        return np.array(lines).reshape(-1, points, 2)

    def truth(self, t_s: float) -> pd.DataFrame:
        """A row for each animal.

        `y_um` and `x_um` are the midline's centroid and `speed_um_s` is that point's speed.
        `forward_um_s` is the speed along the wavy midline, negative in a reversal.
        `bend_frequency_hz` is how often a whole wave passes along the body.
        """
        rows = np.array([crawler.truth(t_s) for crawler in self._crawlers], np.float64)
        table = pd.DataFrame(rows.reshape(-1, len(_TRUTH_COLUMNS)), columns=_TRUTH_COLUMNS)
        return table.rename_axis("animal").reset_index()

    def pumps(self, duration_s: float) -> pd.DataFrame:
        """`animal` and `t_s` of every calcium peak from time 0 up to `duration_s`."""
        rows = [
            (animal, t_s)
            for animal, crawler in enumerate(self._crawlers)
            for t_s in crawler.pumps_between(0, duration_s)
        ]
        return pd.DataFrame(rows, columns=["animal", "t_s"]).astype({"animal": int, "t_s": float})


class _Crawler:
    """One animal's looks, laid along its midline."""

    def __init__(self, animal: Worm, rng: np.random.Generator, gait: Gait) -> None:
        self._animal, self.gait, slenderness = animal, gait, animal.length_um / animal.width_um
        if isinstance(animal, Pharynx):
            skin = pharynx_skin(slenderness, rng)
            pumps_s, self._pump_gain = animal.pumps_s, animal.pump_gain
        else:
            skin, pumps_s, self._pump_gain = worm_skin(slenderness, rng), (), 0.0
        steps = np.linspace(0, len(animal.shading) - 1, len(skin))
        shading = np.interp(steps, np.arange(len(animal.shading)), animal.shading)
        self._skin = skin * shading.astype(np.float32)[:, None]
        self._pumps_s = np.sort(np.array(pumps_s, np.float64))
        self._points = SEGMENTS_PER_SPRITE * math.ceil(slenderness / 2.2) + 1

    def body(self, t_s: float) -> Body:
        animal = self._animal
        brightness = animal.brightness * (1 + self._pump_gain * self._calcium(t_s))
        midline_um = self.gait.midline(t_s, self._points)
        return Body(self._skin, midline_um, animal.width_um, brightness)

    def truth(self, t_s: float) -> list[float]:
        step_s, gait = 1e-3, self.gait
        now, next_ = gait.midline(t_s, 129), gait.midline(t_s + step_s, 129)
        speed_um_s = math.hypot(*(next_ - now).mean(axis=0)) / step_s
        forward_um_s = round((gait.distance_um(t_s + step_s) - gait.distance_um(t_s)) / step_s, 6)
        return [
            *now.mean(axis=0), self._animal.length_um, speed_um_s, forward_um_s, *now[0],
            self._animal.width_um, gait.bend_frequency_hz(forward_um_s),
        ]  # fmt: skip

    def pumps_between(self, start_s: float, end_s: float) -> _Points:
        return recurring(self._pumps_s, self._animal.repeat_s, start_s, end_s)

    def _calcium(self, t_s: float) -> float:
        if not isinstance(self._animal, Pharynx) or not len(self._pumps_s):
            return 0.0
        decay_s = self._animal.decay_s
        ages_s = t_s - self.pumps_between(t_s - max(1, 10 * decay_s), t_s + 0.2)
        rising = (ages_s / _CALCIUM_RISE_S) ** 2 / 2
        return float(np.exp(-np.where(ages_s < 0, rising, ages_s / decay_s)).sum())
