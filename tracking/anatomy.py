"""The two kinds of body that are tracked: a whole worm, and its glowing pharynx."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Anatomy:
    undulates: bool
    """Whether it shows the animal's whole wave, outline and length."""
    steady: bool
    """Whether its light stays the same from frame to frame, and is spread evenly along it."""
    stiffness: float
    """Of its model, against bending from node to node."""
    holding: float
    """A model that lies on its animal has a misfit below this, in a clean image."""
    company: float
    """The share of an image's light that bodies of this shape hold, where they are animals."""


# Rulings that look like worms reach 0.03 of the light, and dead worms that lie in heaps 0.15.
WORM = Anatomy(undulates=True, steady=True, stiffness=0.1, holding=0.05, company=0.08)
# Its nodes lie six times closer, so a limp model would wind from its own bulb to a neighbour's.
PHARYNX = Anatomy(undulates=False, steady=False, stiffness=30.0, holding=0.4, company=0.4)
