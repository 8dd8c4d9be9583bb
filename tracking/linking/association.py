"""Which animals and which blobs of a frame belong together."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial.distance import cdist

from gapless.tracking.curves import NODES, Floats
from gapless.tracking.detection.detection import Blob
from gapless.tracking.linking.animal import UNLIKE, Animal
from gapless.tracking.linking.pairing import link
from gapless.tracking.settings import TrackingSettings

_SAME_SIZE = 1.25  # a blob within this factor of an animal's area is that animal and no more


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
) -> tuple[list[Group], float]:
    """Group the animals, given their predicted midlines, with the blobs. Also gives how many times
    brighter the image is than they remember.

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
    gains = [group.light / group.animals[0].body.light.sum() for group in groups]
    lamp = float(np.median(gains)) if gains and settings.anatomy.steady else 1.0
    groups = _with_contacts(groups, predicted, blobs, lamp, settings)
    taken = {blob for group in groups for blob in group.blobs}
    return groups + [Group([], [blob]) for blob in free if blob not in taken], lamp


def _linked(
    predicted: dict[Animal, Floats], animals: list[Animal], blobs: list[Blob], reach_um: float
) -> list[tuple[Animal, Blob]]:
    """Size is a third coordinate, so that of two animals equally near the more alike wins."""
    if not animals or not blobs:
        return []
    centres_um = [a.body.light @ predicted[a] / a.body.light.sum() for a in animals]
    expected = np.column_stack([centres_um, [animal.area_um2**0.5 for animal in animals]])
    found = np.array([(*blob.centre_um.tolist(), blob.area_um2**0.5) for blob in blobs])
    return [(animals[i], blobs[j]) for i, j in link(expected, found, reach_um)]


def _could_hold(blob: Blob, animal: Animal, lamp: float) -> bool:
    """A shape that could start no track may still carry one on."""
    gain = blob.brightness * animal.area_um2 / animal.body.light.sum() / lamp
    return blob.rejection != "vast" and 1 / UNLIKE < gain < UNLIKE


def _with_contacts(
    groups: list[Group],
    predicted: dict[Animal, Floats],
    blobs: Sequence[Blob],
    lamp: float,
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
    for animal, nodes in predicted.items():
        if animal in linked:
            continue
        boxed = ((low < nodes.max(axis=0)) & (high > nodes.min(axis=0))).all(axis=1)
        near = [blob for blob in compress(blobs, boxed) if _could_hold(blob, animal, lamp)]
        if not near:
            continue
        distances = np.array([cdist(nodes, blob.points_um).min(axis=1) for blob in near])
        # A swimmer is never where it was predicted, so the nearest third of its body has to do.
        reach_um = max(settings.width_um, np.sort(distances.min(axis=0))[NODES // 3])
        on_blob = distances.min(axis=0) <= reach_um
        votes = np.bincount(distances.argmin(axis=0)[on_blob], minlength=len(near))
        if reach_um > max(settings.width_um, animal.body.length_um / 5):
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
