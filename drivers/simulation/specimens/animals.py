"""Crawling worms and pumping pharynges, and the truth about them."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field, model_validator

from gapless.drivers.simulation.specimens import bodies
from gapless.drivers.simulation.specimens.specimen import Specimen, Sprite
from gapless.drivers.simulation.specimens.trails import Trail
from gapless.settings import Settings

_Pair = tuple[float, float]
_Points = NDArray[np.float64]

_CALCIUM_RISE_S = 0.02
_CALCIUM_DECAY_S = 0.07
_PHARYNX_SHARE = 0.14  # of the body's length
_PIXELS_ACROSS = 48  # the skin holds no finer detail
_TRUTH_COLUMNS = [
    "y_um", "x_um", "length_um", "speed_um_s", "forward_um_s", "head_y_um", "head_x_um", "width_um",
]  # fmt: skip


class Worm(Settings):
    """One animal. Its middle is at the first point of its path at time 0."""

    path_um: Annotated[tuple[_Pair, ...], Field(min_length=2)]
    """Points (y, x) in sample µm. After the last it crawls straight on, unless it loops."""
    loop: bool = False
    speed_um_s: float = Field(default=150.0, ge=0)
    """Along the path. At 0 it rests."""
    length_um: float = Field(default=1000.0, gt=0)
    width_um: float = Field(default=60.0, gt=0)
    brightness: float = Field(default=10.0, ge=0)
    """The body's mean, in counts."""
    reversals_s: tuple[_Pair, ...] = ()
    """The start and end of each spell of crawling backwards."""
    pauses_s: tuple[_Pair, ...] = ()
    repeat_s: float | None = Field(default=None, gt=0)
    """The period after which reversals, pauses and pumps recur, if they do."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(first == second for first, second in pairwise(self.path_um)):
            raise ValueError("path_um repeats a point; to rest, give a direction and speed_um_s=0")
        spells = sorted(self.reversals_s + self.pauses_s)
        times_s = [0.0, *(t_s for spell in spells for t_s in spell), self.repeat_s or math.inf]
        if times_s != sorted(times_s):
            raise ValueError(
                "reversals and pauses must lie between 0 and repeat_s, and not overlap"
            )
        return self


class Pharynx(Worm):
    """A worm of which only the pharynx glows, more brightly at each pump."""

    length_um: float = Field(default=140.0, gt=0)
    width_um: float = Field(default=30.0, gt=0)
    pumps_s: tuple[float, ...] = ()
    """The times of the calcium peaks."""
    pump_gain: float = Field(default=1.0, ge=0)
    """ΔF/F at the peak of a lone pump."""


class Animals:
    """A specimen of animals, numbered in the order given, among optional still `clutter`.

    They are drawn with pixels of `pixel_um`; `seed` chooses their texture.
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
        self._seed, self._pixel_um = seed, pixel_um
        rng = np.random.default_rng([seed, 2])
        self._crawlers = [_Crawler(animal, rng) for animal in self.animals]

    def among(self, *clutter: Specimen) -> "Animals":
        """The same animals with more clutter."""
        return Animals(
            self.animals, self.clutter + clutter, seed=self._seed, pixel_um=self._pixel_um
        )

    def sprites(self, t_s: float = 0.0) -> Sequence[Sprite]:
        drawn = [crawler.sprites(t_s, self._pixel_um) for crawler in self._crawlers]
        still = [part.sprites(t_s) for part in self.clutter]
        return [sprite for part in (*drawn, *still) for sprite in part]

    def midlines(self, t_s: float, points: int = 65) -> _Points:
        """Evenly spaced points from head to tail, in sample µm, shaped (animal, points, 2)."""
        lines = [crawler.midline(t_s, points) for crawler in self._crawlers]
        return np.array(lines).reshape(-1, points, 2)

    def truth(self, t_s: float) -> pd.DataFrame:
        """A row for each animal.

        `y_um` and `x_um` are the midline's centroid and `speed_um_s` is that point's speed.
        `forward_um_s` is the speed along the wavy midline, negative in a reversal.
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
    """One animal as a function of time."""

    def __init__(self, animal: Worm, rng: np.random.Generator) -> None:
        self._animal, slenderness = animal, animal.length_um / animal.width_um
        if isinstance(animal, Pharynx):
            self._skin = bodies.pharynx_skin(slenderness, rng)
            body_um, pumps_s, self._pump_gain = (
                animal.length_um / _PHARYNX_SHARE,
                animal.pumps_s,
                animal.pump_gain,
            )
        else:
            self._skin = bodies.worm_skin(slenderness, rng)
            body_um, pumps_s, self._pump_gain = animal.length_um, (), 0.0
        self._pumps_s = np.sort(np.array(pumps_s, np.float64))
        self._trail = Trail(animal.path_um, body_um, animal.loop)
        self._points = bodies.SEGMENTS_PER_SPRITE * math.ceil(slenderness / 2.2) + 1

    def midline(self, t_s: float, points: int) -> _Points:
        half_um = self._animal.length_um / 2
        return self._trail.at(self._distance_um(t_s) + np.linspace(half_um, -half_um, points))

    def sprites(self, t_s: float, pixel_um: float) -> list[Sprite]:
        animal = self._animal
        brightness = animal.brightness * (1 + self._pump_gain * self._calcium(t_s))
        pixel_um = max(pixel_um, animal.width_um / _PIXELS_ACROSS)
        midline_um = self.midline(t_s, self._points)
        return bodies.bend(self._skin, midline_um, animal.width_um, brightness, pixel_um)

    def truth(self, t_s: float) -> list[float]:
        step_s = 1e-3
        now, next_ = self.midline(t_s, 129), self.midline(t_s + step_s, 129)
        speed_um_s = math.hypot(*(next_ - now).mean(axis=0)) / step_s
        forward_um_s = (self._distance_um(t_s + step_s) - self._distance_um(t_s)) / step_s
        length_um, width_um = self._animal.length_um, self._animal.width_um
        return [*now.mean(axis=0), length_um, speed_um_s, forward_um_s, *now[0], width_um]

    def pumps_between(self, start_s: float, end_s: float) -> _Points:
        times_s, repeat_s = self._pumps_s, self._animal.repeat_s
        if repeat_s:
            cycles = np.arange(start_s // repeat_s, end_s // repeat_s + 1)
            times_s = np.add.outer(cycles * repeat_s, times_s).ravel()
        return times_s[(times_s >= start_s) & (times_s < end_s)]

    def _calcium(self, t_s: float) -> float:
        if not len(self._pumps_s):
            return 0.0
        ages_s = t_s - self.pumps_between(t_s - 1, t_s + 0.2)
        rising = (ages_s / _CALCIUM_RISE_S) ** 2 / 2
        return float(np.exp(-np.where(ages_s < 0, rising, ages_s / _CALCIUM_DECAY_S)).sum())

    def _distance_um(self, t_s: float) -> float:
        animal = self._animal
        cycles, within_s = divmod(t_s, animal.repeat_s) if animal.repeat_s else (0.0, t_s)
        for cost, spells in ((2, animal.reversals_s), (1, animal.pauses_s)):
            for start_s, end_s in spells:
                spell_s = end_s - start_s
                t_s -= cost * (cycles * spell_s + min(max(within_s - start_s, 0), spell_s))
        first_um, last_um = self._trail.ends_um
        distance_um = t_s * animal.speed_um_s * self._trail.stretch
        return min(max(distance_um, first_um + animal.length_um), last_um - animal.length_um)
