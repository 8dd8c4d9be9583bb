"""What the user must be told about a tracked video: warnings, and caveats that are no faults."""

import math
from collections.abc import Iterator

import numpy as np

from gapless.tracking.curves import norm
from gapless.tracking.detection.census import REJECTIONS, LeftOut
from gapless.tracking.features.calcium import (
    catching_fps,
    delta_f_over_f,
    resolves_pumps,
    uncounted_ripple,
)
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import filmed_steps_s
from gapless.wording import counted

_DOUBTFUL_SHARE = 0.1  # of the tracks
_SHORT_REVERSAL_S = 1.0
_SWIMMING_HZ = 2.5
_FEW_BENDS_S = 10.0  # a crawler makes about three in this time
_HARDLY_EVER = 0.05
_LONG_TANGLE_S, _LONG_TANGLE_FRAMES = 5.0, 10  # an ordinary crossing is over by then


def why_nothing(left_out: tuple[LeftOut, ...], settings: TrackingSettings) -> str:
    if left_out:
        reasons = (f"{each.bodies} {each.reason} ({each.remedy})" for each in left_out)
        return f"No animal was found. Shapes rejected: {'; '.join(reasons)}."
    return (
        f"No animal was found: nothing wider than {settings.width_um / settings.size_factor:g} µm "
        f"is brighter than {settings.min_brightness:g} counts; check the images, "
        "or lower width_um or min_brightness."
    )


def warnings(found: Automatic, distant: int) -> Iterator[str]:
    """`distant` is the number of tracks with an uncertain link across a long wait."""
    if found.notice:
        yield found.notice
        return
    for each in found.left_out:
        if each.worm_like and each.reason != REJECTIONS["dim"][0]:
            bodies = counted(
                each.worm_like, "moving, worm-shaped body was", "moving, worm-shaped bodies were"
            )
            yield f"{bodies} left out as {each.reason}. To keep such animals, {each.remedy}."
        elif each.reason == REJECTIONS["vast"][0]:
            yield f"A shape was {each.reason}, and any animal in it is left out; {each.remedy}."
    if distant > _DOUBTFUL_SHARE * len(found.tracks):
        yield (
            f"Frames up to {np.diff(found.times_s).max():.3g} s apart are too far apart to keep "
            f"track IDs: {distant} of {len(found.tracks)} tracks may have passed to another "
            "animal, and those links are listed as possible ID switches. Rely on the population "
            "and on each burst's own rows, or film more often or with fewer animals."
        )
    if tangled := sum(
        np.ptp(rows["t_s"]) >= _LONG_TANGLE_S and rows["measured"].mean() < _HARDLY_EVER
        for rows in found.tracks.values()
        if len(rows) >= _LONG_TANGLE_FRAMES
    ):
        yield (
            f"{counted(tangled, 'track was', 'tracks were')} tangled or coiled throughout. A "
            "tangle may hold more or fewer animals than were found, and debris on an animal looks "
            "the same; check those with a seen_share near 0 or a high coiled_share in the summary."
        )
    if found.settings.calcium:
        yield from _about_pumps(found)


def _about_pumps(found: Automatic) -> Iterator[str]:
    settings, step_s = found.settings, found.step_s
    if step_s > 1.001 / (needed_fps := catching_fps(settings)):
        empty = "" if resolves_pumps(step_s, settings) else ", and no pump rate is given"
        yield f"Pumps will be missed at {1 / step_s:.3g} fps{empty}; use at least {needed_fps:g}."
    ripples = []
    for rows in found.tracks.values():
        dff, pumps_s = delta_f_over_f(rows["t_s"], rows["light"], step_s), rows["pump_t_s"]
        pumps_s = pumps_s[np.isfinite(pumps_s)]
        if ripple := uncounted_ripple(rows["t_s"], dff, pumps_s, step_s, settings):
            ripples.append(ripple)
    if ripples:
        rate_hz, dff = np.median(ripples, axis=0)
        enough = min(0.5 * min(ripple.dff for ripple in ripples), settings.min_pump_dff / 2)
        yield (
            f"{counted(len(ripples), 'trace has', 'traces have')} a regular ripple of about "
            f"{rate_hz:.1f} Hz that is too weak to count as pumps (ΔF/F {dff:.2g}), as a slow "
            "indicator gives, so pump_rate_hz reads low. The summary's ripple_hz has the rate; "
            f"to count each pump, set min_pump_dff={enough:.2g}."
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
    if step_s > 0.5001 / _SWIMMING_HZ and not found.settings.calcium:
        yield f"Bends faster than {0.5 / step_s:.2g} Hz, such as a swimmer's, cannot be resolved."
    brief = sum(
        filmed_steps_s(rows["t_s"], step_s).sum() < _FEW_BENDS_S for rows in found.tracks.values()
    )
    if brief and step_s and not found.settings.calcium:
        yield (
            f"{counted(brief, 'track was', 'tracks were')} filmed for under {_FEW_BENDS_S:g} s. "
            "That holds few of a crawler's bends, so the bend frequency of one that turned or "
            "swung its head can be off by up to a half."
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
