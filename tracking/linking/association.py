"""Which animals and which blobs of a frame belong together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from gapless.tracking.curves import NODES, Floats, norm
from gapless.tracking.detection.detection import Blob
from gapless.tracking.linking.animal import Animal
from gapless.tracking.linking.linking import link
from gapless.tracking.settings import TrackingSettings

_SAME_SIZE = 1.25  # a blob within this factor of an animal's area is that animal and no more
_FAINTEST = 0.25  # of its usual brightness, below which a blob is not the animal


@dataclass(eq=False)
class Group:
    """One animal, or several in contact, and the blobs that they make up."""

    animals: list[Animal]
    blobs: list[Blob]

    @property
    def area_um2(self) -> float:
        return sum(blob.area_um2 for blob in self.blobs)

    @property
    def light(self) -> float:
        return sum(blob.light for blob in self.blobs)


def associate(
    predicted: dict[Animal, Floats],
    blobs: Sequence[Blob],
    t_s: float,
    settings: TrackingSettings,
) -> list[Group]:
    """Group the animals, given their predicted midlines, with the blobs.

    Blobs that could be animals and belong to none come last, each in a group of its own.
    """
    animals = list(predicted)
    free = [blob for blob in blobs if blob.rejection is None]
    step_s = min((abs(t_s - animal.t_s) for animal in animals), default=0.0)
    reach_um = settings.length_um / 5 + settings.max_speed_um_s * step_s
    groups = [
        Group([animal], [blob])
        for animal, blob in _linked(predicted, animals, free, reach_um)
        if 1 / _SAME_SIZE < blob.area_um2 / animal.area_um2 < _SAME_SIZE
    ]
    groups = _with_contacts(groups, predicted, blobs, settings)
    for group in groups:
        _drop_spare_animals(group, predicted)
    groups += _found_again(groups, predicted, free, t_s, settings)
    taken = {blob for group in groups for blob in group.blobs}
    return groups + [
        Group([], [blob])
        for blob in free
        if blob not in taken and not _attach_piece(blob, groups, predicted)
    ]


def _attach_piece(blob: Blob, groups: list[Group], predicted: dict[Animal, Floats]) -> bool:
    """Give a blob to an animal nearby that lacks as much, as where the image has a hole."""
    for group in groups:
        animal = group.animals[0]
        if (
            len(group.animals) == 1
            and group.area_um2 + blob.area_um2 < _SAME_SIZE * animal.area_um2
            and norm(predicted[animal] - blob.centre_um).min() < animal.body.length_um / 2
        ):
            group.blobs.append(blob)
            return True
    return False


def _linked(
    predicted: dict[Animal, Floats], animals: list[Animal], blobs: list[Blob], reach_um: float
) -> list[tuple[Animal, Blob]]:
    """Size is a third coordinate, so that of two animals equally near the more alike wins."""
    if not animals or not blobs:
        return []
    centres_um = [animal.body.light @ predicted[animal] / animal.light for animal in animals]
    expected = np.column_stack([centres_um, [animal.area_um2**0.5 for animal in animals]])
    found = np.array([(*blob.centre_um.tolist(), blob.area_um2**0.5) for blob in blobs])
    return [(animals[i], blobs[j]) for i, j in link(expected, found, reach_um)]


def _could_hold(blob: Blob, animal: Animal) -> bool:
    """A shape that could start no track may still carry one on, unless it is vast or faint."""
    if blob.rejection == "vast":
        return False
    return blob.rejection is None or blob.brightness > _FAINTEST * animal.light / animal.area_um2


def _with_contacts(
    groups: list[Group],
    predicted: dict[Animal, Floats],
    blobs: Sequence[Blob],
    settings: TrackingSettings,
) -> list[Group]:
    """Add each animal without a blob of its own to the blobs that its predicted body lies on."""
    linked = {group.animals[0] for group in groups}
    if len(linked) == len(predicted):
        return groups
    sets = DisjointSet([*predicted, *blobs])
    for group in groups:
        sets.merge(group.animals[0], group.blobs[0])
    owned = {group.blobs[0] for group in groups}
    low = np.array([blob.grid.origin_um for blob in blobs]).reshape(-1, 2)
    high = np.array([blob.grid.to_um(blob.grid.shape) for blob in blobs]).reshape(-1, 2)
    trees: dict[Blob, KDTree] = {}
    for animal, nodes in predicted.items():
        if animal in linked:
            continue
        boxed = ((low < nodes.max(axis=0)) & (high > nodes.min(axis=0))).all(axis=1)
        near = [blobs[k] for k in np.flatnonzero(boxed).tolist() if _could_hold(blobs[k], animal)]
        if not near:
            continue
        trees |= {blob: KDTree(blob.points_um()) for blob in near if blob not in trees}
        distances = np.array([trees[blob].query(nodes)[0] for blob in near])
        on_blob = distances.min(axis=0) < settings.width_um
        votes = np.bincount(distances.argmin(axis=0)[on_blob], minlength=len(near))
        if votes.sum() < NODES / 3:
            continue
        home = near[votes.argmax()]
        # The others are its pieces only while it lacks them: a whole neighbour is no piece.
        pieces = [
            blob
            for blob, count in zip(near, votes, strict=True)
            if count >= 2 and blob not in owned and blob.area_um2 < 0.6 * animal.area_um2
        ]
        if sum(blob.area_um2 for blob in {home, *pieces}) > animal.area_um2 / 4:
            for blob in (home, *pieces):
                sets.merge(animal, blob)
    merged: dict[object, Group] = {}
    for animal in predicted:
        merged.setdefault(sets[animal], Group([], [])).animals.append(animal)
    for blob in blobs:
        if sets[blob] in merged:
            merged[sets[blob]].blobs.append(blob)
    return [group for group in merged.values() if group.blobs]


def _drop_spare_animals(group: Group, predicted: dict[Animal, Floats]) -> None:
    """Let go of animals for which the blobs have neither the area nor the light."""
    while len(group.animals) > 1:
        area_um2 = sum(animal.area_um2 for animal in group.animals)
        light = sum(animal.light for animal in group.animals)
        if group.area_um2 > area_um2 - 0.6 * min(animal.area_um2 for animal in group.animals):
            return
        tree = KDTree(np.concatenate([blob.points_um() for blob in group.blobs]))
        centre_um = tree.data.mean(axis=0)
        spare = max(
            group.animals,
            key=lambda animal: (
                not animal.measured,
                tree.query(predicted[animal])[0].mean() / animal.body.width_um
                + norm(predicted[animal].mean(axis=0) - centre_um) / animal.body.length_um
                + abs(group.light + animal.light - light) / animal.light,
            ),
        )
        if group.light > light - 0.6 * spare.light:
            return
        group.animals.remove(spare)


def _found_again(
    groups: list[Group],
    predicted: dict[Animal, Floats],
    free: list[Blob],
    t_s: float,
    settings: TrackingSettings,
) -> list[Group]:
    """Look for the missing among the unclaimed, as far off as each can have strayed."""
    placed: set[object] = {part for group in groups for part in (*group.animals, *group.blobs)}
    missing = [animal for animal in predicted if animal not in placed]
    reach_um = {
        animal: settings.length_um * (1 if animal.in_contact else 0.3)
        + settings.max_speed_um_s * abs(t_s - animal.t_s)
        for animal in missing
    }
    unclaimed = [blob for blob in free if blob not in placed]
    return [
        Group([animal], [blob])
        for animal, blob in _linked(
            predicted, missing, unclaimed, max(reach_um.values(), default=0)
        )
        if norm(blob.centre_um - predicted[animal].mean(axis=0)) < reach_um[animal]
        and blob.area_um2 > animal.area_um2 / 2
    ]
