"""Following animals from one image to the next, for the live view and for files alike."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gapless.storage import TiledImage
from gapless.tracking.curves import Floats, facing, norm, opposed
from gapless.tracking.detection.detection import Blob, Posture, detect, posture_of
from gapless.tracking.detection.midline import widths_along
from gapless.tracking.linking.animal import Animal
from gapless.tracking.linking.association import Group, associate
from gapless.tracking.linking.body import Body, Fit, fit_bodies
from gapless.tracking.linking.new_tracks import (
    Size,
    came_apart,
    is_one_body,
    may_lie_as_one,
    new_bodies,
    split_in_two,
    typical_size,
)
from gapless.tracking.linking.prediction import predicted_midlines, update_velocities
from gapless.tracking.linking.recovery import holding_misfit, recovered
from gapless.tracking.settings import TrackingSettings

_ONE_ANIMALS_LIGHT = 1.3  # at most, of its usual light
_WHOLE = 0.7  # of the typical area: a smaller body may be a piece of another
_SAME = 0.85  # of its own usual area
_RETRY_S, _WORSE = 0.4, 1.3  # a poor fit is retried this often, or when it worsens so much
_END = 5  # nodes
_MIN_GAIN = 0.25  # a body fitted with less than this of its share of the light is not there


@dataclass(frozen=True, eq=False)
class Detection:
    """One animal in one frame."""

    animal: Animal
    centre_um: Floats
    midline_um: Floats
    brightness: float
    light: float
    posture: Posture | None = None
    """Its measured posture; without one, the midline is only the fitted model's."""
    contact: int = 0
    """Shared by the animals that touch each other in this frame; 0 for one that is alone."""
    misfit: float = 0.0
    widths_um: Floats | None = None
    """Along its midline, if those of both ends could be read from the image."""


class Tracker:
    """Takes images in the order of time, forwards or backwards, at any intervals."""

    def __init__(self, settings: TrackingSettings, known: Sequence[Animal] = ()) -> None:
        self.settings = settings
        self.unclaimed: list[Blob] = []
        """The shapes in the latest image that could start no track, and belong to none."""
        self._animals = list(known)
        self._particles = itertools.count(max((each.particle + 1 for each in known), default=0))
        self._previous_s = np.nan

    def update(self, image: TiledImage, t_s: float) -> list[Detection]:
        """The animals found in an image, by particle."""
        return self.link(detect(image, self.settings), t_s)

    def link(self, blobs: list[Blob], t_s: float) -> list[Detection]:
        """The same from the image's shapes, which another thread may have detected."""
        self._forget(t_s)
        predicted = predicted_midlines(self._animals, t_s, self.settings)
        before = {animal: animal.body.midline_um for animal in predicted}
        groups = associate(predicted, blobs, t_s, self.settings)
        claimed = {blob for group in groups for blob in group.blobs}
        self.unclaimed = [blob for blob in blobs if blob.rejection and blob not in claimed]
        typical = typical_size(self._animals, blobs, self.settings)
        placed = {animal for group in groups for animal in group.animals}
        missing = {animal: nodes for animal, nodes in predicted.items() if animal not in placed}
        detections = []
        for contact, group in enumerate(groups, 1):
            for animal in group.animals:
                animal.move(predicted[animal])
            names = itertools.chain(self._drop_mistakes(group, typical, t_s), self._particles)
            self._add_new_tracks(group, typical, missing, names, t_s)
            if group.animals:
                detections += self._measure(group, t_s) or self._fit(group, contact, typical, t_s)
        found = {detection.animal for detection in detections}
        for animal in before.keys() - found:
            animal.move(before[animal])
        update_velocities([a for a in before if a in found], before, t_s, self.settings)
        for detection in detections:
            detection.animal.t_s, detection.animal.in_contact = t_s, bool(detection.contact)
        return sorted(detections, key=lambda detection: detection.animal.particle)

    def _forget(self, t_s: float) -> None:
        """Animals in the latest image are kept however long ago that was."""
        self._animals = [
            animal
            for animal in self._animals
            if abs(t_s - animal.t_s) <= self.settings.memory_s or animal.t_s == self._previous_s
        ]
        self._previous_s = t_s

    def _drop_mistakes(self, group: Group, typical: Size, t_s: float) -> list[int]:
        """Forget guesses that took two animals for one, or one for two, and return their names."""
        wrong = [animal for animal in group.animals if came_apart(animal, group, typical)]
        if len(group.animals) > 1 and not is_one_body(group, typical):
            for animal in group.animals:
                animal.tangled_s = t_s
        elif len(group.animals) > 1 and not may_lie_as_one(group, t_s):
            best = min(
                group.animals, key=lambda a: (not a.measured, abs(a.area_um2 - group.area_um2))
            )
            wrong = [a for a in group.animals if a is not best and not a.measured]
            if group.light < _ONE_ANIMALS_LIGHT * best.light:  # so no other lies on top of it
                group.animals = [best, *wrong]
            elif best.measured and best.area_um2 > _WHOLE * typical.area_um2:
                wrong = []
        for animal in wrong:
            group.animals.remove(animal)
            self._animals.remove(animal)
        return [animal.particle for animal in wrong]

    def _add_new_tracks(
        self,
        group: Group,
        typical: Size,
        missing: dict[Animal, Floats],
        names: Iterator[int],
        t_s: float,
    ) -> None:
        """A new body that turns up in a tangle is a missing animal if one is near."""
        for body, area_um2 in new_bodies(group, typical, self.settings):
            distances = {
                animal: np.linalg.norm((nodes - body.midline_um).mean(axis=0))
                for animal, nodes in missing.items()
            }
            nearest = min(distances, key=distances.__getitem__, default=None)
            if nearest and distances[nearest] < typical.length_um / 2:
                nearest.move(facing(body.midline_um, missing.pop(nearest)))
                group.animals.append(nearest)
            else:
                self._animals.append(Animal(next(names), body, area_um2, t_s))
                group.animals.append(self._animals[-1])

    def _measure(self, group: Group, t_s: float) -> list[Detection]:
        """The detection of an animal that is alone and in one piece, unless it is coiled."""
        animal, blob = group.animals[0], group.blobs[0]
        if len(group.animals) + len(group.blobs) > 2:
            return []
        # An animal at the limit of the sizes that start a track is often just beyond it.
        marginal = blob.rejection in ("small", "thin") and blob.area_um2 > _SAME * animal.area_um2
        posture = posture_of(blob) if marginal else blob.posture
        if not (posture and animal.accepts(posture, t_s)):
            return []
        if opposed(posture.midline_um, animal.body.midline_um):
            posture = posture.reversed()
        animal.learn(blob, posture, t_s)
        centre_um = posture.midline_um.mean(axis=0) if self.settings.calcium else blob.centre_um
        light = self._signal(group)
        return [
            Detection(
                animal,
                centre_um,
                posture.midline_um,
                blob.brightness,
                light,
                posture,
                widths_um=posture.widths_um,
            )
        ]

    def _fit(self, group: Group, contact: int, typical: Size, t_s: float) -> list[Detection]:
        """Detections of the animals whose models find light to explain."""
        animals = group.animals
        centre_um = np.average(
            [blob.centre_um for blob in group.blobs], 0, [blob.light for blob in group.blobs]
        )
        fit = self._best_fit(group, typical, t_s)
        present = np.flatnonzero(fit.gains >= _MIN_GAIN * np.median(fit.gains))
        lights = fit.gains * [animal.light for animal in animals]
        detections = []
        for index in present.tolist():
            animal, midline_um = animals[index], fit.midlines_um[index]
            animal.move(midline_um)
            if not (animal.measured or self.settings.calcium):
                animal.learn_from_fit(fit.gains[index], fit.lacking[index], typical.length_um)
            share = lights[index] / lights[present].sum()
            alone = len(present) == 1
            if self.settings.calcium:  # a pharynx's light is lopsided, and shifts as it pumps
                centre_um = midline_um.mean(axis=0)
            elif not alone:
                centre_um = animal.body.light @ midline_um / animal.light
            detections.append(
                Detection(
                    animal,
                    centre_um,
                    midline_um,
                    share * group.light / (group.area_um2 if alone else animal.area_um2),
                    share * self._signal(group),
                    contact=0 if alone else contact,
                    misfit=fit.misfit,
                    widths_um=None if animal.measured else self._widths_um(group, fit, index),
                )
            )
        return detections

    def _best_fit(self, group: Group, typical: Size, t_s: float) -> Fit:
        bodies = [animal.body for animal in group.animals]
        fit = fit_bodies(bodies, group.blobs, self.settings)
        holding = holding_misfit(self.settings)
        if any(
            misfit > holding
            and (misfit > _WORSE * animal.misfit or abs(t_s - animal.retried_s) >= _RETRY_S)
            for animal, misfit in zip(group.animals, fit.own_misfits, strict=True)
        ):
            fit = recovered(fit, bodies, group.blobs, self.settings)
            if split := split_in_two(group, fit, typical, self.settings):
                self._replace(group, *split, typical.area_um2, t_s)
                bodies = [animal.body for animal in group.animals]
                fit = fit_bodies(bodies, group.blobs, self.settings)
            for animal, misfit in zip(group.animals, fit.own_misfits.tolist(), strict=True):
                animal.retried_s, animal.misfit = t_s, misfit
        return fit

    def _replace(
        self, group: Group, animal: Animal, pair: list[Body], area_um2: float, t_s: float
    ) -> None:
        """Put two animals in the place of one, whose track the first carries on."""
        names = animal.particle, next(self._particles)
        new = [Animal(name, body, area_um2, t_s) for name, body in zip(names, pair, strict=True)]
        for animals in (group.animals, self._animals):
            animals.remove(animal)
            animals += new

    def _widths_um(self, group: Group, fit: Fit, index: int) -> Floats | None:
        """An animal that was never alone shows its shape only while both its ends lie free."""
        line, others = fit.midlines_um[index], np.delete(fit.midlines_um, index, 0).reshape(-1, 2)
        ends = np.concatenate([line[:_END], line[-_END:]])
        if (
            len(group.blobs) > 1
            or (norm(ends[:, None] - others) < 1.2 * self.settings.width_um).any()
        ):
            return None
        grid = group.blobs[0].grid
        return grid.pixel_um * widths_along(group.blobs[0].pixels, grid.to_pixels(line))

    def _signal(self, group: Group) -> float:
        if self.settings.calcium:
            return sum(blob.fluorescence for blob in group.blobs)
        return group.light
