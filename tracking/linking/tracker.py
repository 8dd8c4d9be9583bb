"""Following bodies from one image to the next, for the live view and for files alike.

Each keeps a model for as long as that explains its light. Which models are one animal is for
`identity` to say, and whether it is an animal at all for `evidence`.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gapless.tracking.curves import Floats, norm, opposed
from gapless.tracking.detection.detection import Blob, Posture, posture_of
from gapless.tracking.detection.midline import widths_along
from gapless.tracking.detection.outline import (
    LONGEST,
    Company,
    asymmetry,
    bluntness,
    is_shapely,
    outlines,
)
from gapless.tracking.linking.animal import Animal, predicted_midlines, update_velocities
from gapless.tracking.linking.association import Group, associate
from gapless.tracking.linking.body import NEW, Body
from gapless.tracking.linking.explaining import Explanation
from gapless.tracking.observations import CONTACT, PARTIAL, SEEN, WORKING_ROW, Rows, blank_rows
from gapless.tracking.settings import TrackingSettings

_WHOLE = 0.8  # of its usual area and light, under which a part of the animal is out of view
_RETRY_S, _WORSE, _DOUBTFUL = 0.4, 1.3, 0.15  # a poor fit is retried so often, or when it worsens
_LEARNING_S, _AS_ONE_S = 0.5, 2.0
_END, _BEYOND = 5, 8  # nodes
_EVEN = 0.2


class _Found(NamedTuple):
    animal: Animal
    state: int
    centre_um: Floats
    brightness: float
    light: float
    posture: Posture | None = None
    """If it was measured; else the midline is only the fitted model's."""
    widths_um: Floats | None = None
    """Along its midline, if they could be read from the image."""
    ends_free: bool = True
    contact: int = NEW
    misfit: float = 0.0


class Tracker:
    """Takes the shapes of images in the order of time, forwards or backwards, at any intervals."""

    def __init__(self, settings: TrackingSettings) -> None:
        self.settings = settings
        self.alive = False
        """Whether the latest image looks like one of animals."""
        self.unclaimed: list[Blob] = []
        """The shapes in the latest image that hold no body."""
        self._animals: list[Animal] = []
        self._models, self._previous_s = itertools.count(), np.nan

    def link(self, blobs: list[Blob], frame: int, t_s: float) -> Rows:
        """A row for each body in an image. Its `particle` is its model's number."""
        settings = self.settings
        self._animals = [  # those of the latest image are kept however long ago that was
            animal
            for animal in self._animals
            if abs(t_s - animal.t_s) <= settings.memory_s or animal.t_s == self._previous_s
        ]
        predicted = predicted_midlines(self._animals, t_s, settings)
        before = {animal: animal.body.midline_um for animal in predicted}
        groups, lamp = associate(predicted, blobs, t_s, settings)
        company = Company(blobs, settings)
        self.alive, self._previous_s = company.alive or settings.track_anything, t_s
        found, claimed = list[_Found](), set[Blob]()
        for group in groups:
            more = self._measure(group, predicted, company, t_s)
            found += (more := more or self._fit(group, predicted, company, lamp, t_s))
            claimed.update(group.blobs if more else ())
        self.unclaimed = [blob for blob in blobs if blob not in claimed]
        update_velocities([each.animal for each in found], before, t_s, settings)
        return _rows(found, frame, t_s, settings)

    def _born(self, body: Body, area_um2: float, t_s: float) -> Animal:
        self._animals.append(Animal(replace(body, model=next(self._models)), area_um2, t_s))
        return self._animals[-1]

    def _measure(
        self, group: Group, predicted: dict[Animal, Floats], company: Company, t_s: float
    ) -> list[_Found]:
        """A body that is alone and in one piece, unless it is coiled."""
        blob, animal = group.blobs[0], next(iter(group.animals), None)
        if len(group.animals) > 1 or len(group.blobs) > 1 or not (posture := posture_of(blob)):
            return []
        familiar = animal and posture.length_um < LONGEST * animal.body.length_um
        if not familiar and company.is_a_file(posture) and company.could_be_animals(blob):
            return []
        if animal is None:
            body = Body(posture.midline_um, posture.light, posture.length_um, posture.widths_um)
            animal = self._born(body, blob.area_um2, t_s)
        elif opposed(posture.midline_um, predicted[animal]):
            posture = posture.reversed()
        if not animal.take(blob, posture, t_s):
            return []
        steady = self.settings.anatomy.steady
        centre_um = blob.centre_um if steady else posture.midline_um.mean(axis=0)
        seen = centre_um, blob.brightness, blob.light if steady else blob.fluorescence
        if blob.cut:
            return [_Found(animal, PARTIAL, *seen)]
        return [_Found(animal, SEEN, *seen, posture, posture.widths_um)]

    def _fit(
        self,
        group: Group,
        predicted: dict[Animal, Floats],
        company: Company,
        lamp: float,
        t_s: float,
    ) -> list[_Found]:
        """The bodies that explain a coil, a contact or a body in pieces."""
        settings, known = self.settings, {animal.body.model: animal for animal in group.animals}
        adding = self.alive and any(map(company.could_be_animals, group.blobs))
        bodies = [animal.at(predicted[animal]) for animal in group.animals]
        faint = group.light / group.area_um2 < settings.ghost_share * company.brightness
        if not (known or adding) or (faint and known and not _any_shapely(bodies, settings)):
            return []  # a faint mark is not worth a fit
        explanation = Explanation(group.blobs, bodies, company, lamp, settings)
        step_s = max((abs(t_s - animal.t_s) for animal in group.animals), default=0.0)
        fit = explanation.tangle.fit(bodies, settings.max_speed_um_s * step_s)
        due = [
            misfit
            for animal, misfit in zip(group.animals, fit.own_misfits if known else (), strict=True)
            if misfit > _WORSE * animal.misfit or abs(t_s - animal.doubted_s) >= _RETRY_S
        ]
        poor = due and (max(due) > settings.anatomy.holding or explanation.doubt(fit) > _DOUBTFUL)
        if poor or not known:
            fit = explanation.best(fit, bodies, adding=adding)
        # Two animals do not keep the outline of one for long, so guesses in one lose their credit.
        plain = len(group.blobs) == 1 and group.blobs[0].posture
        share = min(step_s / _LEARNING_S, 0.5)
        bodies = explanation.learnt(fit, share, -step_s / _AS_ONE_S if plain else share)
        lights = fit.gains * [body.light.sum() for body in fit.bodies]
        steady, alone, found = settings.anatomy.steady, len(bodies) == 1, list[_Found]()
        total = sum(blob.light if steady else blob.fluorescence for blob in group.blobs)
        for k, body in enumerate(bodies):
            share, line = lights[k] / lights.sum(), body.midline_um
            area_um2 = group.area_um2 * body.length_um / sum(each.length_um for each in bodies)
            if animal := known.pop(body.model, None):
                animal.body = replace(body, model=animal.body.model)
                animal.area_um2 = animal.area_um2 if body.measured else area_um2
            else:
                animal = self._born(body, area_um2, t_s)
            if due or not group.animals:
                animal.doubted_s, animal.misfit = t_s, float(fit.own_misfits[k])
            lacks = max(group.area_um2 / animal.area_um2, fit.gains[k] / lamp) < _WHOLE
            state = PARTIAL if lacks or any(blob.cut for blob in group.blobs) else SEEN
            widths_um, ends_free = _widths_um(group, bodies, k)
            found.append(
                _Found(
                    animal,
                    state if alone else CONTACT,
                    body.light @ line / body.light.sum() if steady else line.mean(axis=0),
                    share * group.light / (group.area_um2 if alone else animal.area_um2),
                    share * total,
                    widths_um=widths_um,
                    ends_free=ends_free,
                    contact=found[0].contact if found else animal.body.model,
                    misfit=fit.misfit,
                )
            )
        for animal in known.values():  # which have lost their places, and must earn them again
            animal.doubted_s = -np.inf
            if not animal.body.measured:
                self._animals.remove(animal)
        return found


def _any_shapely(bodies: list[Body], settings: TrackingSettings) -> bool:
    looks = np.array([body.widths_um for body in bodies]), np.array([b.length_um for b in bodies])
    return bool(is_shapely(outlines(*looks), settings).any())


def _widths_um(group: Group, bodies: list[Body], index: int) -> tuple[Floats | None, bool]:
    """Those of a body that was never alone, and whether both its ends lie free of the others."""
    body, blob = bodies[index], max(group.blobs, key=lambda blob: blob.area_um2)
    if body.measured:
        return None, False
    line, others = body.midline_um, [each.midline_um for each in bodies if each is not body]
    ends = np.concatenate([line[:_END], line[-_END:]])
    free = (norm(ends[:, None] - np.reshape(others, (-1, 2))) > 1.2 * body.width_um).all()
    widths_um = blob.grid.pixel_um * widths_along(blob.pixels, blob.grid.to_pixels(line))
    width_um = max(np.median(widths_um), 1e-9)
    onwards = np.arange(1, _BEYOND + 1)[:, None] / 4
    for end in (line[3:8], line[-4:-9:-1]):  # the tips themselves may splay
        longer = blob.grid.to_pixels(end[0] + onwards * (end[0] - end[-1]))
        changes = blob.grid.pixel_um * widths_along(blob.pixels, longer)[1:-1] / width_um - 1
        if np.abs(changes).max() < _EVEN:
            return None, False  # it lies on something longer, such as a scratch
    return widths_um, bool(free) and len(group.blobs) == 1


def _rows(found: list[_Found], frame: int, t_s: float, settings: TrackingSettings) -> Rows:
    rows = blank_rows(len(found), WORKING_ROW)
    rows["frame"], rows["t_s"], rows["outline"] = frame, t_s, np.nan
    if not found:
        return rows
    rows["particle"] = rows["model"] = [each.animal.body.model for each in found]
    rows["midline_um"] = [each.animal.body.midline_um for each in found]
    for name in ("state", "centre_um", "brightness", "light", "contact", "misfit"):
        rows[name] = [getattr(each, name) for each in found]
    if shown := [k for k, each in enumerate(found) if each.widths_um is not None]:
        widths_um = np.array([found[k].widths_um for k in shown])
        lengths_um = np.array([found[k].animal.body.length_um for k in shown])
        rows["outline"][shown] = outlines(widths_um, lengths_um)
        free = [found[k].ends_free for k in shown]
        rows["bluntness"][shown] = bluntness(widths_um, settings.anatomy) * free
    if postures := {k: each.posture for k, each in enumerate(found) if each.posture}:
        widths_um, measured = np.array([p.widths_um for p in postures.values()]), list(postures)
        rows["measured"][measured] = True
        rows["width_um"][measured] = widths_um[:, 8:-8].mean(axis=1)
        light = np.array([posture.light for posture in postures.values()])
        rows["asymmetry"][measured] = asymmetry(widths_um, light)
    return rows
