"""Bodies that no known animal accounts for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gapless.tracking.detection.detection import Blob
from gapless.tracking.linking.animal import Animal, body_of
from gapless.tracking.linking.association import Group
from gapless.tracking.linking.body import Body, Fit, fit_bodies
from gapless.tracking.linking.untangle import untangle
from gapless.tracking.settings import TrackingSettings

_MOST_OF_ONE = 1.5  # typical areas; more than this is two animals, unless it is wider too
_LEAST_OF_ONE = 0.6
_LONG, _WHOLE_LENGTH = 1.3, 0.75  # typical lengths; a body that is not long cannot make two whole
_ROOM_FOR_TWO = 1.25  # typical areas, which two animals fill that lie mostly on each other
_AS_ONE_S = 1.5  # two animals do not keep the outline of one for longer
_POOR, _MUCH_BETTER = 0.12, 0.6  # a misfit, and the share of it that one more body must reach


@dataclass(frozen=True)
class Size:
    area_um2: float
    length_um: float
    width_um: float


def typical_size(
    animals: Sequence[Animal], blobs: Sequence[Blob], settings: TrackingSettings
) -> Size:
    """The median of the animals measured so far, else of the shapes in view, else the settings'."""
    bodies = [(animal.area_um2, animal.body) for animal in animals if animal.measured] or [
        (blob.area_um2, body_of(blob.posture))
        for blob in blobs
        if blob.posture and not blob.rejection
    ]
    sizes = [(area_um2, body.length_um, body.width_um) for area_um2, body in bodies]
    length_um, width_um = settings.length_um, settings.width_um
    if len(sizes) < 3:  # too few to outvote a pair that was taken for one animal
        sizes = [*sizes, (length_um * width_um, length_um, width_um)]
    return Size(*np.median(sizes, axis=0).tolist())


def came_apart(animal: Animal, group: Group, typical: Size) -> bool:
    """Whether what was taken for one animal has turned out to be two, in line or side by side."""
    large = [blob for blob in group.blobs if blob.area_um2 > _LEAST_OF_ONE * typical.area_um2]
    if len(large) < 2:
        return False
    if animal.body.length_um > _LONG * typical.length_um:
        return True
    whole_um = _WHOLE_LENGTH * typical.length_um
    whole = sum(bool(blob.posture and blob.posture.length_um > whole_um) for blob in large)
    return len(group.animals) == 1 and whole > 1


def is_one_body(group: Group, typical: Size) -> bool:
    """Whether a group is a single plain shape, no longer than suits its width."""
    blob = group.blobs[0]
    if len(group.blobs) > 1 or not blob.posture:
        return False
    scale = max(1.0, float(np.median(blob.posture.widths_um)) / typical.width_um)
    return blob.area_um2 < _MOST_OF_ONE * typical.area_um2 * scale**2


def may_lie_as_one(group: Group, t_s: float) -> bool:
    """Whether a large plain shape may be the animals that were tangled there a moment ago."""
    return all(
        not animal.measured
        and abs(t_s - animal.tangled_s) < _AS_ONE_S
        and group.area_um2 > _ROOM_FOR_TWO * animal.area_um2
        for animal in group.animals
    )


def new_bodies(group: Group, typical: Size, settings: TrackingSettings) -> list[tuple[Body, float]]:
    """As many more bodies as a group's blobs have room for, each with its area."""
    known, blob = group.animals, group.blobs[0]
    room = (group.area_um2 - sum(animal.area_um2 for animal in known)) / typical.area_um2
    if known and room < _LEAST_OF_ONE:
        return []
    if blob.posture and is_one_body(group, typical):
        return [] if known else [(body_of(blob.posture), blob.area_um2)]
    models = [animal.body for animal in known]
    if known:
        fit = fit_bodies(models, group.blobs, settings)
        models = [
            replace(body, midline_um=midline_um, light=body.light * min(gain, 1.2))
            for body, midline_um, gain in zip(models, fit.midlines_um, fit.gains, strict=True)
        ]
    count = max(1, int(room + 0.5))
    bodies = untangle(group.blobs, models, count, typical.length_um, typical.width_um)
    return [(body, room * typical.area_um2 / count) for body in bodies]


def split_in_two(
    group: Group, fit: Fit, typical: Size, settings: TrackingSettings
) -> tuple[Animal, list[Body]] | None:
    """An animal of a group whose place two bodies would fill much better, and those bodies."""
    if settings.calcium:  # two bodies would fit a single pharynx's bulbs better too
        return None
    animal = max(group.animals, key=lambda each: (not each.familiar, each.area_um2))
    others = [
        replace(each.body, midline_um=midline_um)
        for each, midline_um in zip(group.animals, fit.midlines_um, strict=True)
        if each is not animal
    ]
    area_um2 = group.area_um2 - sum(each.area_um2 for each in group.animals if each is not animal)
    if animal.familiar or fit.misfit < _POOR or area_um2 < _ROOM_FOR_TWO * typical.area_um2:
        return None
    pair = untangle(group.blobs, others, 2, typical.length_um, typical.width_um)
    if len(pair) < 2:
        return None
    again = fit_bodies([*pair, *others], group.blobs, settings)
    if again.misfit > _MUCH_BETTER * fit.misfit:
        return None
    return animal, [
        replace(body, midline_um=midline_um)
        for body, midline_um in zip(pair, again.midlines_um, strict=False)
    ]
