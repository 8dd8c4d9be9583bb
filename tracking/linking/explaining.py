"""How many bodies a shape holds, and how they lie: one penalised fit.

    cost = unexplained light, in bodies + Σ over the bodies of their prices

A body's price rises as its length strays from that of others so wide. A guess has to earn its
place, whereas an animal with credit keeps its own for as long as its light is there.
A fit only slides downhill, so other starts are tried, with fewer bodies and with more.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gapless.tracking.curves import Floats, facing, lengths, norm, slid
from gapless.tracking.detection.detection import Blob
from gapless.tracking.detection.outline import Company
from gapless.tracking.linking.body import Body, BodyFit, Tangle
from gapless.tracking.linking.untangle import next_body
from gapless.tracking.settings import TrackingSettings

_GUESS, _KEEP = 0.15, 0.3  # prices, in bodies
_LEEWAY, _ODD_LENGTH = 0.25, 3.0  # a log length that is free, and the price of its square beyond
_HOLDING = 0.05  # a body with less misfit is never tried elsewhere
_SLIDES = (-0.11, 0.11)  # in lengths, as when an animal suddenly backs away
_MOST_SLID, _HALVED = 2, 0.6
_FWHM = 0.85  # a body's width at half height, of its outline's thickness


class Explanation:
    """The search for the bodies in one group of blobs."""

    def __init__(
        self,
        blobs: Sequence[Blob],
        known: Sequence[Body],
        company: Company,
        lamp: float,
        settings: TrackingSettings,
    ) -> None:
        self._company, self._lamp, self._steady = company, lamp, settings.anatomy.steady
        largest = max(blobs, key=lambda blob: blob.area_um2)
        self._width_um = min(_FWHM * largest.thickness_um, company.widest_um)
        self._length_um = company.length_um(self._width_um)
        scale_um = max([self._width_um, *(body.width_um for body in known)])
        self.tangle = Tangle(blobs, min(scale_um, settings.width_um), settings.anatomy)

    def doubt(self, fit: BodyFit) -> float:
        """The part of the cost that the right bodies, rightly laid, would not have."""
        return self._cost(fit) + _KEEP * len(fit.bodies)

    def best(self, fit: BodyFit, predicted: Sequence[Body], *, adding: bool) -> BodyFit:
        """The cheapest of a fit of the predicted bodies and of other starts."""
        for start in self._slid(fit, predicted) if predicted else ():
            fit = min(fit, self.tangle.fit(start), key=self._cost)
        fit = self._thinned(self._filled(fit, []) if adding else fit)
        order = np.argsort(-fit.own_misfits) if fit.bodies else np.empty(0, int)
        astray = [fit.bodies[k].model for k in order if fit.own_misfits[k] > _HOLDING]
        # The worst is laid afresh on what the others leave, then all that are astray, then all.
        everyone = [body.model for body in fit.bodies]
        for chosen in dict.fromkeys(map(frozenset, (astray[:1], astray, everyone))):
            lifted = [body for body in fit.bodies if body.model in chosen and body.model >= 0]
            if lifted and (astray or self.doubt(fit) > _GUESS):
                rest = self._without(fit, lifted)
                again = self._filled(rest, lifted)
                # It owes nothing to the last frame, so it has to be clearly better.
                if self._cost(again) + again.unexplained_um / self._length_um < self._cost(fit):
                    fit = again
        return fit

    def _cost(self, fit: BodyFit) -> float:
        prices = map(self._price, fit.bodies, fit.gains.tolist())
        return fit.unexplained_um / self._length_um + sum(prices)

    def _price(self, body: Body, gain: float) -> float:
        odd = abs(math.log(body.length_um / self._company.length_um(body.width_um)))
        price = _ODD_LENGTH * max(odd - _LEEWAY, 0) ** 2
        change = math.log(gain / self._lamp)
        kept = (change if self._steady else min(change, 0)) ** 2 - _KEEP
        return price + _GUESS + body.credit * (kept - _GUESS)

    def _slid(self, fit: BodyFit, predicted: Sequence[Body]) -> Iterator[list[Body]]:
        for k in np.argsort(-fit.own_misfits)[:_MOST_SLID].tolist():
            body = predicted[k]
            for slide in _SLIDES if fit.own_misfits[k] > _HOLDING else ():
                line = slid(body.midline_um[None], np.array([slide * body.length_um]))[0]
                yield [*fit.bodies[:k], replace(body, midline_um=line), *fit.bodies[k + 1 :]]

    def _without(self, fit: BodyFit, lifted: Sequence[Body]) -> BodyFit:
        """With the light of some bodies given back, and nothing moved."""
        kept = [body not in lifted for body in fit.bodies]
        residual = fit.residual + sum(
            gain * fit.picture.draw(body)
            for body, gain in zip(fit.bodies, fit.gains, strict=True)
            if body in lifted
        )
        bodies = [body for body in fit.bodies if body not in lifted]
        return BodyFit(bodies, fit.gains[kept], fit.picture, residual)

    def _filled(self, fit: BodyFit, lifted: Sequence[Body]) -> BodyFit:
        """With as many more bodies as pay for themselves. Lifted ones take their places first."""
        filled, guesses = fit, list[Body]()
        while guess := next_body(fit.picture, filled.residual, self._length_um, self._width_um):
            residual = filled.residual - fit.picture.draw(guess)
            more = BodyFit(
                [*filled.bodies, guess], np.append(filled.gains, 1), fit.picture, residual
            )
            due = self._price(guess, 1) if len(guesses) >= len(lifted) else 0.0
            if filled.unexplained_um - more.unexplained_um <= due * self._length_um:
                break
            filled, guesses = more, [*guesses, guess]
        if not guesses:
            return fit
        bodies = [*fit.bodies, *_taken_over(guesses, lifted)]
        filled = self.tangle.fit(bodies, astray_um=0)
        for _ in range(3 * any(not body.measured for body in bodies)):
            filled = self.tangle.fit(self.learnt(filled, 1.0), astray_um=0)
        return filled if lifted else min(fit, filled, key=self._cost)

    def _thinned(self, fit: BodyFit) -> BodyFit:
        """Without the bodies that do not pay for themselves, the dearest first."""
        while fit.bodies:
            rest = min((self._without(fit, [body]) for body in fit.bodies), key=self._cost)
            if self._cost(rest) > self._cost(fit) + 2 * _KEEP:  # more than the others can make up
                break
            if self._cost(rest := self.tangle.fit(rest.bodies, astray_um=0)) >= self._cost(fit):
                break
            fit = rest
        return fit

    def learnt(self, fit: BodyFit, share: float, earned: float = 0.0) -> list[Body]:
        """The bodies, with the guesses among them a little more like the light that they lie on."""
        bodies = list(fit.bodies)
        for k in (k for k, body in enumerate(bodies) if not body.measured):
            body, lacking = bodies[k], ndimage.gaussian_filter1d(fit.lacking[k], 1.5)
            light = body.light * (fit.gains[k] * np.maximum(1 + lacking, 0.1)) ** share
            length_um = min(float(lengths(body.midline_um)), max(body.length_um, self._length_um))
            credit = min(max(body.credit + earned, 0), 1)
            bodies[k] = replace(body, light=light, length_um=length_um, credit=credit)
        return bodies


def _taken_over(guesses: Sequence[Body], lifted: Sequence[Body]) -> list[Body]:
    """The guesses, each replaced by the nearest of the lifted bodies that is of its length."""
    bodies, pairs = list(guesses), list[tuple[float, int, int, Floats]]()
    for place, guess in enumerate(guesses):
        for k, body in enumerate(lifted):
            line = facing(guess.midline_um, body.midline_um)
            if abs(math.log(guess.length_um / body.length_um)) < 2 * _LEEWAY:
                pairs.append((float(norm(line - body.midline_um).mean()), place, k, line))
    taken = set()
    for _, place, k, line in sorted(pairs, key=lambda pair: pair[:3]):
        if k not in taken and bodies[place] is guesses[place]:
            old, guess = lifted[k], guesses[place]
            # One that now has far less light was two that lay as one.
            whole = old.measured and guess.light.sum() > _HALVED * old.light.sum()
            looks = old if whole else replace(guess, credit=old.credit * (not old.measured))
            bodies[place] = replace(looks, midline_um=line, model=old.model)
            taken.add(k)
    return bodies
