"""The specimens that can be asked for by name."""

import difflib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal, overload

from gapless.drivers.simulation.specimens import populations, targets
from gapless.drivers.simulation.specimens.animals import Animals
from gapless.drivers.simulation.specimens.image_file import from_image
from gapless.drivers.simulation.specimens.specimen import Specimen, StillSpecimen
from gapless.errors import GaplessError
from gapless.optics import Instrument

SPECIMENS = ("worms", "pharynges", "beads", "mask", "bars", "empty", "foragers", "swimmers")
_MOST_BRIGHTNESS = 100_000  # which saturates 16 bits
_COUNTED: dict[str, tuple[Callable[[Instrument, int, float, int], Specimen], float]] = {
    # With the number for each sensor.
    "worms": (populations.worms, 60 / 48),
    "foragers": (populations.foragers, 60 / 48),
    "swimmers": (populations.swimmers, 60 / 48),
    "pharynges": (populations.pharynges, 30 / 36),
    "beads": (targets.beads, 2000 / 48),
}


def default_specimen(instrument: Instrument) -> str:
    """What an instrument films unless another specimen is named."""
    return "pharynges" if instrument.mode == "fluorescence" else "worms"


def most_objects(name: str) -> int:
    """How many of a specimen's objects fit in a few gigabytes."""
    return 1_000_000 if name == "beads" else 10_000


@overload
def make_specimen(
    name: Literal["worms", "foragers", "swimmers", "pharynges"],
    instrument: Instrument,
    *,
    seed: int = 0,
    count: int | None = None,
    brightness: float = 1.0,
) -> Animals: ...
@overload
def make_specimen(
    name: str | Path,
    instrument: Instrument,
    *,
    seed: int = 0,
    count: int | None = None,
    brightness: float = 1.0,
) -> Specimen: ...
def make_specimen(
    name: str | Path,
    instrument: Instrument,
    *,
    seed: int = 0,
    count: int | None = None,
    brightness: float = 1.0,
) -> Specimen:
    """A specimen laid out for an instrument.

    Args:
        name: One of `SPECIMENS`, or an image file.
        instrument: Its footprint holds the specimen.
        seed: Chooses the places, sizes and behaviour.
        count: The number of animals, beads, mask features or images. By default it follows the
            number of sensors, with 60 worms on 8 × 6.
        brightness: Multiplies the usual counts.
    """
    kind = name.lower() if isinstance(name, str) else ""
    for option, value, most in (
        ("seed", seed, math.inf),
        ("count", count or 0, most_objects(kind)),
        ("brightness", brightness, _MOST_BRIGHTNESS),
    ):
        if not 0 <= value <= most:
            wanted = f"at most {most}" if value > most else "0 or more"
            raise GaplessError(f"{option} is {value}, but it must be {wanted}")
    if kind in _COUNTED:
        make, per_sensor = _COUNTED[kind]
        if count is None:
            sensors = instrument.array.rows * instrument.array.columns
            count = max(round(per_sensor * sensors), 1)
        return make(instrument, count, brightness, seed)
    if kind == "mask":
        return targets.mask(instrument, count, brightness, seed)
    if kind in SPECIMENS and count is not None:
        raise GaplessError(f"the specimen {kind!r} has nothing to count; leave count out")
    if kind == "bars":
        return targets.bars(instrument, brightness)
    if kind == "empty":
        return StillSpecimen()
    if os.path.isfile(name):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        return from_image(Path(name), instrument, 1 if count is None else count, brightness, seed)
    nearest = difflib.get_close_matches(kind, SPECIMENS, n=1)
    remedy = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(SPECIMENS)} or a file"
    raise GaplessError(f"'{name}' is neither a specimen nor an image file; {remedy}")
