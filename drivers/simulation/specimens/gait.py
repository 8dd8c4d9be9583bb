"""What one animal is like, and where its midline lies at any moment."""

import math
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Annotated, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from gapless.drivers.simulation.specimens.trails import WAVELENGTH, OmegaTurn, Trail
from gapless.settings import Settings

_Pair = tuple[float, float]
_Points = NDArray[np.float64]

_PHARYNX_SHARE = 0.14  # of the body's length
_NECK, _HEAD_SWING_HZ = 0.2, 1.1
_SWIM_WAVELENGTH, _SWIM_ANGLE = 1.6, 0.9  # body lengths, radians
_FINE = np.linspace(0, 1, 129)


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
    """The period after which reversals, pauses, turns and pumps recur, if they do."""
    reversal_speed_um_s: float | None = Field(default=None, ge=0)
    """Along the path, backwards. By default it is the speed forwards."""
    turns_s: tuple[Annotated[float, Field(ge=0)], ...] = ()
    """The start of each omega turn, after which it takes its path the other way."""
    head_swing_deg: float = Field(default=0.0, ge=0, le=90)
    """How far the head swings from side to side, also in a pause."""
    swim_hz: float = Field(default=0.0, ge=0)
    """Above 0 it swims: its body bends to and fro at this rate, and leaves no wavy trail."""
    shading: Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(min_length=1)] = (1.0,)
    """Factors on the brightness, at even steps from head to tail."""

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
        if max(self.turns_s, default=0) >= (self.repeat_s or math.inf):
            raise ValueError("turns_s must lie before repeat_s")
        return self


class Pharynx(Worm):
    """A worm of which only the pharynx glows, more brightly at each pump."""

    length_um: float = Field(default=140.0, gt=0)
    width_um: float = Field(default=30.0, gt=0)
    pumps_s: tuple[float, ...] = ()
    """The times of the calcium peaks."""
    pump_gain: float = Field(default=1.0, ge=0)
    """ΔF/F at the peak of a lone pump."""
    decay_s: float = Field(default=0.07, gt=0)
    """The indicator's time constant. With a slow one, fast pumping is only a ripple."""


class _Escape(NamedTuple):
    start_s: float
    end_s: float
    speed_um_s: float
    turns: bool


@dataclass
class _Plan:
    """The escapes, and the routes that follow from them, which are worked out when needed."""

    escapes: tuple[_Escape, ...] = ()
    after_turn: dict[int, Trail | OmegaTurn] = field(default_factory=dict)


class Gait:
    """One animal's midline as a function of time."""

    def __init__(self, animal: Worm, seed: list[int]) -> None:
        self._animal, self._seed = animal, seed
        self._body_um = animal.length_um / (_PHARYNX_SHARE if isinstance(animal, Pharynx) else 1)
        self._trail = Trail(animal.path_um, self._body_um, animal.loop, wavy=not animal.swim_hz)
        self._phase = np.random.default_rng(seed).uniform(0, math.tau)
        self._plan = _Plan()

    def startle(self, t_s: float, chance: float) -> None:
        """Perhaps back away soon after a time, unless an escape is under way."""
        rng = np.random.default_rng([*self._seed, round(abs(t_s) * 1e6)])
        start_s = t_s + rng.uniform(0.1, 0.4)
        speed_um_s = rng.uniform(0.25, 0.45) * self._body_um
        new = _Escape(start_s, start_s + rng.uniform(2, 4), speed_um_s, rng.random() < 0.7)
        escapes = self._plan.escapes
        busy = any(old.start_s < new.end_s and new.start_s < old.end_s for old in escapes)
        if rng.random() < chance and not busy:
            self._plan = _Plan((*escapes, new))  # in one step, since another thread may be drawing

    def midline(self, t_s: float, points: int) -> _Points:
        animal, route = self._animal, self._route(t_s)
        middle_um, half_um = self._on(route, t_s), animal.length_um / 2
        if not (animal.swim_hz or animal.head_swing_deg):
            return route.at(middle_um + half_um * (1 - 2 * _even_shares(points)))
        line = route.at(middle_um + half_um * (1 - 2 * _FINE)) @ np.array([1, 1j])
        along = _FINE[1:] * animal.length_um / self._body_um
        swing = math.sin(math.tau * _HEAD_SWING_HZ * t_s + self._phase)
        angles = math.radians(animal.head_swing_deg) * swing * np.maximum(1 - along / _NECK, 0)
        if animal.swim_hz:
            cycles = along / _SWIM_WAVELENGTH - animal.swim_hz * t_s
            angles += _SWIM_ANGLE * np.sin(math.tau * cycles + self._phase)
        bent = np.append(0, np.cumsum(np.diff(line) * np.exp(1j * angles)))
        bent += (line - bent).mean() if animal.swim_hz else line[-1] - bent[-1]
        even = np.interp(_even_shares(points), _FINE, bent)
        return np.column_stack([even.real, even.imag])

    def distance_um(self, t_s: float) -> float:
        """How far its middle has come along its route."""
        return self._on(self._route(t_s), t_s)

    def bend_frequency_hz(self, forward_um_s: float) -> float:
        wave_um = WAVELENGTH * self._body_um * self._trail.stretch
        return self._animal.swim_hz or abs(forward_um_s) / wave_um

    def _on(self, route: Trail | OmegaTurn, t_s: float) -> float:
        distance_um = self._undisturbed_um(t_s)
        for start_s, end_s, speed_um_s, _ in self._plan.escapes:
            if (until_s := min(t_s, end_s)) > start_s:
                distance_um -= self._undisturbed_um(until_s) - self._undisturbed_um(start_s)
                distance_um -= speed_um_s * (until_s - start_s)
        (first_um, last_um), length_um = route.ends_um, self._animal.length_um
        return min(max(distance_um, first_um + length_um), last_um - length_um)

    def _undisturbed_um(self, t_s: float) -> float:
        animal = self._animal
        cycles, within_s = divmod(t_s, animal.repeat_s) if animal.repeat_s else (0.0, t_s)
        forward_um_s, backward_um_s = animal.speed_um_s, animal.reversal_speed_um_s
        lost_um_s = forward_um_s + (forward_um_s if backward_um_s is None else backward_um_s)
        path_um = t_s * forward_um_s
        for cost_um_s, spells in ((lost_um_s, animal.reversals_s), (forward_um_s, animal.pauses_s)):
            for start_s, end_s in spells:
                spell_s = end_s - start_s
                path_um -= cost_um_s * (cycles * spell_s + min(max(within_s - start_s, 0), spell_s))
        return path_um * self._trail.stretch

    def _route(self, t_s: float) -> Trail | OmegaTurn:
        animal, plan = self._animal, self._plan
        turns_s = [escape.end_s for escape in plan.escapes if escape.turns]
        if animal.turns_s:
            turns_s += recurring(np.array(animal.turns_s), animal.repeat_s, 0, t_s).tolist()
        turns_s = sorted(turn_s for turn_s in turns_s if turn_s < t_s)
        routes = plan.after_turn
        routes.setdefault(0, self._trail)
        for done in range(len(routes) - 1, len(turns_s)):
            route, rng = routes[done], np.random.default_rng([*self._seed, done, 0])
            head_um = self._on(route, turns_s[done]) + animal.length_um / 2
            routes[done + 1] = route.turned(head_um, self._body_um, rng)
        return routes[len(turns_s)]


@cache
def _even_shares(points: int) -> _Points:
    return np.linspace(0, 1, points)


def recurring(times_s: _Points, repeat_s: float | None, start_s: float, end_s: float) -> _Points:
    """Those of some times, and of their repeats, that lie from `start_s` up to `end_s`."""
    if repeat_s:
        cycles = np.arange(start_s // repeat_s, end_s // repeat_s + 1)
        times_s = np.add.outer(cycles * repeat_s, times_s).ravel()
    return times_s[(times_s >= start_s) & (times_s < end_s)]
