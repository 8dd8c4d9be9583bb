"""What is remembered of one animal from frame to frame."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from statistics import median

import numpy as np
from scipy import ndimage

from gapless.tracking.curves import Floats, lengths
from gapless.tracking.detection.detection import Blob, Posture
from gapless.tracking.linking.body import Body

MAX_LENGTH_CHANGE = 0.12
"""A midline this much off its animal's usual length has taken a short cut through a coil."""
_MAX_SWELLING = 1.35
"""A body this much wider anywhere than it usually is at its widest is lying against itself."""

_SAMPLE_EVERY_S, _SAMPLES, _FAMILIAR_SAMPLES = 0.2, 51, 10
_APPEARANCE_S = 0.5
_GUESSED_LENGTHS, _LIGHT_LEARNT = (0.7, 1.25), 0.2


@dataclass(eq=False)
class Animal:
    particle: int
    body: Body
    area_um2: float
    t_s: float
    """When it was last found."""
    motion_um_s: Floats = field(default_factory=lambda: np.zeros(3))
    """Its slide along its own midline towards node 0, and its drift (y, x) on top of that."""
    followed_s: float = 0.0
    in_contact: bool = False
    tangled_s: float = -np.inf
    """When it last lay in a shape that could not be one plain body."""
    retried_s: float = -np.inf
    """When its model was last fitted from other starts, which left it with `misfit`."""
    misfit: float = 0.0
    _sizes: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_SAMPLES))
    _sampled_s: float = -np.inf

    @property
    def light(self) -> float:
        return float(self.body.light.sum())

    @property
    def measured(self) -> bool:
        """Whether it has ever been seen alone and uncoiled."""
        return bool(self._sizes)

    @property
    def familiar(self) -> bool:
        """Whether it has been measured too often to be two animals that lay as one."""
        return len(self._sizes) > _FAMILIAR_SAMPLES

    def accepts(self, posture: Posture, t_s: float) -> bool:
        """Note a posture's size, and say whether that is a likely one for this animal."""
        widest_um = float(posture.widths_um.max())
        if abs(t_s - self._sampled_s) >= _SAMPLE_EVERY_S:
            self._sizes.append((posture.length_um, widest_um))
            self._sampled_s = t_s
        usual_length_um = median(size[0] for size in self._sizes)
        usual_widest_um = median(size[1] for size in self._sizes)
        change = posture.length_um / usual_length_um - 1
        # Coiling only ever shortens a midline, whereas an animal that comes into view grows.
        return change > MAX_LENGTH_CHANGE or (
            change >= -MAX_LENGTH_CHANGE and widest_um <= _MAX_SWELLING * usual_widest_um
        )

    def learn(self, blob: Blob, posture: Posture, t_s: float) -> None:
        """Take the posture as the body, and blend its looks into those remembered."""
        share = 1 - math.exp(-abs(t_s - self.t_s) / _APPEARANCE_S) if len(self._sizes) > 1 else 1.0
        new, old = body_of(posture), self.body
        self.area_um2 += share * (blob.area_um2 - self.area_um2)
        self.body = Body(
            new.midline_um,
            old.light + share * (new.light - old.light),
            old.length_um + share * (new.length_um - old.length_um),
            old.widths_um + share * (new.widths_um - old.widths_um),
        )

    def learn_from_fit(self, gain: float, lacking: Floats, typical_um: float) -> None:
        """An animal that was never alone began as a guess, which each fit improves a little."""
        body = self.body
        length_um = np.clip(lengths(body.midline_um), *np.multiply(_GUESSED_LENGTHS, typical_um))
        factors = gain * (1 + ndimage.gaussian_filter1d(lacking, 1.5))
        light = body.light * factors**_LIGHT_LEARNT
        self.body = Body(body.midline_um, light, float(length_um), body.widths_um)

    def turned_round(self, origin_s: float) -> "Animal":
        """A copy for which time runs the other way, so that t becomes `origin_s` − t."""
        return replace(
            self,
            t_s=origin_s - self.t_s,
            motion_um_s=-self.motion_um_s,
            tangled_s=origin_s - self.tangled_s,
            retried_s=origin_s - self.retried_s,
            _sizes=self._sizes.copy(),
            _sampled_s=origin_s - self._sampled_s,
        )

    def move(self, midline_um: Floats) -> None:
        self.body = Body(midline_um, self.body.light, self.body.length_um, self.body.widths_um)


def body_of(posture: Posture) -> Body:
    return Body(posture.midline_um, posture.light, posture.length_um, posture.widths_um)
