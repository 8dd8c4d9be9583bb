"""What the user must be told about a tracked video: warnings, and caveats that are no faults."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gapless.tracking.curves import norm
from gapless.tracking.evidence import REASONS, LeftOut
from gapless.tracking.features.bends import SWIMMERS_FPS
from gapless.tracking.features.calcium import catching_fps, resolves_pumps
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import filmed_steps_s
from gapless.warning import WarningText
from gapless.wording import counted

_DOUBTFUL_SHARE = 0.1  # of the tracks
_SHORT_REVERSAL_S = 1.0
_FEW_BENDS_S = 4.0  # a crawler makes about one in this time
_TOO_FAST = 2.0  # times max_speed_um_s

PULSING_LAMP = WarningText(
    "pulsing_lamp",
    "The light of all pharynges changed at once and alike. That is taken for the lamp's or a "
    "stimulus's, and is divided out of the traces, so a pump at such a moment may be missed.",
)


def repeats(filmed: NDArray[np.bool_]) -> Iterator[WarningText]:
    if count := int((~filmed).sum()):
        yield WarningText(
            "repeated_frames",
            f"{counted(count, 'frame repeats', 'frames repeat')} the one before while the animals "
            "move on. They are left out as lost time.",
        )


def why_nothing(left_out: tuple[LeftOut, ...], settings: TrackingSettings) -> str:
    if left_out:
        reasons = (f"{each.bodies} {each.reason} ({each.remedy})" for each in left_out)
        return f"No animal was found. Shapes rejected: {'; '.join(reasons)}."
    return (
        f"No animal was found: nothing wider than {settings.width_um / settings.size_factor:g} µm "
        f"is brighter than {settings.min_brightness:g} counts; check the images, "
        "or lower width_um or min_brightness."
    )


def warnings(found: Automatic, distant: int) -> Iterator[WarningText]:
    """`distant` is the number of tracks with an uncertain link across a long wait."""
    if found.notice:
        yield WarningText("no_animal", found.notice)
        return
    for each in found.left_out:
        if each.worm_like:
            bodies = counted(
                each.worm_like, "moving, worm-shaped body was", "moving, worm-shaped bodies were"
            )
            yield WarningText(
                "left_out",
                f"{bodies} left out as {each.reason}. To keep such animals, {each.remedy}.",
            )
        elif each.reason == REASONS["vast"][0]:
            yield WarningText(
                "left_out",
                f"A shape was {each.reason}, and any animal in it is left out; {each.remedy}.",
            )
    if distant > _DOUBTFUL_SHARE * len(found.tracks):
        yield WarningText(
            "frames_apart",
            f"Frames up to {np.diff(found.times_s).max():.3g} s apart are too far apart to keep "
            f"track IDs: {distant} of {len(found.tracks)} tracks may have passed to another "
            "animal, and those links are listed as possible ID switches. Rely on the population "
            "and on each burst's own rows, or film more often or with fewer animals.",
        )
    moves = (
        np.median(norm(np.diff(rows["centre_um"], axis=0)) / np.diff(rows["t_s"]).clip(1e-9))
        for rows in found.tracks.values()
        if len(rows) > 2
    )
    speed_um_s, settings = np.median([*moves] or [0]), found.settings
    if found.footage and speed_um_s > _TOO_FAST * settings.max_speed_um_s:
        yield WarningText(
            "too_fast",
            f"The animals go {speed_um_s:.0f} µm/s, far above max_speed_um_s. Check the frame rate "
            "and the pixel size, or raise that setting if they swim.",
        )
    if settings.calcium and found.step_s and not resolves_pumps(found.step_s, settings):
        yield WarningText(
            "missed_pumps",
            f"Pumps will be missed at {1 / found.step_s:.3g} fps, and no pump rate is given; use "
            f"at least {catching_fps(settings):g}.",
        )


def caveats(found: Automatic) -> Iterator[str]:
    if not found.tracks:
        return
    step_s = found.step_s
    if step_s > _SHORT_REVERSAL_S / 3:
        yield (
            f"At {1 / step_s:.3g} fps, reversals and pauses shorter than about {2 * step_s:.2g} s "
            "are missed. An animal that goes over half its length between frames has no direction, "
            "and its speed reads low."
        )
    if found.settings.anatomy.undulates and step_s:
        yield from _about_bends(found)
    if tangled := sum(not rows["measured"].any() for rows in found.tracks.values()):
        yield (
            f"{counted(tangled, 'animal was', 'animals were')} never seen alone and uncoiled, so "
            "the length and width are empty, and the position is that of a fitted body."
        )
    if found.bursts.any():
        yield (
            f"The video holds {found.bursts[-1] + 1} bursts. Only filmed time counts in durations "
            "and rates, and bursts.csv has a row for each animal in each burst."
        )
    if found.drift_um is not None:
        yield (
            f"The whole plate moved by up to {math.ceil(norm(found.drift_um).max())} µm. That is "
            "taken out of speeds and distances; positions are those in the images."
        )
    if count := len(found.uncertain_heads):
        stretches = counted(count, "stretch", "stretches")
        yield f"The head is uncertain in {stretches}; uncertain_heads.csv lists them for review."
    if found.left_out:
        reasons = (f"{each.bodies} {each.reason}" for each in found.left_out)
        yield f"Shapes left out: {'; '.join(reasons)}. left_out.csv says what would keep them."


def _about_bends(found: Automatic) -> Iterator[str]:
    step_s = found.step_s
    if step_s * SWIMMERS_FPS > 1.001:
        yield f"Under {SWIMMERS_FPS:g} fps a swimmer's bends are too quick to give a frequency."
    if any(filmed_steps_s(r["t_s"], step_s).sum() < _FEW_BENDS_S for r in found.tracks.values()):
        yield "A track that shows less than one whole wave has no bend frequency."
