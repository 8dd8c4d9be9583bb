"""What has moved between two checks of one microscope."""

from collections.abc import Mapping

import numpy as np

from gapless.app.characterization.levelling import LEVEL_SHARE
from gapless.app.characterization.sweep import usual_pixel_um
from gapless.app.characterization.verdict import sensor_names
from gapless.optics import Instrument
from gapless.optics.geometry import sensor_poses
from gapless.optics.wiring import Wiring

_MOVED_PX = 0.5  # by which a copy must have moved; two calibrations agree several times better
_WIDER = 1.2  # the factor by which the beads must have widened
_TILTS = {"top_to_bottom_um": ("top", "bottom"), "left_to_right_um": ("left", "right")}


def moved_optics(before: Instrument, now: Instrument) -> list[str]:
    """In sentences, from two calibrations of one array."""
    least_um = _MOVED_PX * usual_pixel_um(now) * now.magnification
    return _of_doe(before, now, least_um) + _of_sensors(before, now, least_um)


def moved_focus(before: Mapping[str, float], now: Mapping[str, float]) -> list[str]:
    """In sentences, from the figures that both checks have."""
    both = {name for name in now if isinstance(before.get(name), float | int)}
    sentences = []
    for name in filter(both.__contains__, _TILTS):
        sunk_um = now[name] - before[name]
        if abs(sunk_um) > LEVEL_SHARE * now.get("depth_of_field_um", np.inf):
            other, side = _TILTS[name][:: 1 if sunk_um > 0 else -1]
            sentences.append(
                f"The specimen's {side} side has sunk by {abs(sunk_um):.0f} µm against its {other}."
            )
    if "bead_width_um" in both and now["bead_width_um"] > _WIDER * before["bead_width_um"]:
        sentences.append(
            f"The beads have widened from {before['bead_width_um']:.1f} to "
            f"{now['bead_width_um']:.1f} µm."
        )
    return sentences


def _of_doe(before: Instrument, now: Instrument, least_um: float) -> list[str]:
    old, new = before.doe, now.doe
    if old.mirrored != new.mirrored:
        return ["The DOE has been turned face down."]
    least, sentences = least_um / np.linalg.norm(new.offsets_um, axis=1).max(), []
    turn_deg = (new.rotation_deg - old.rotation_deg + 180) % 360 - 180
    if abs(np.deg2rad(turn_deg)) > least:
        way = "anticlockwise" if turn_deg > 0 else "clockwise"
        sentences.append(
            f"The DOE has turned by {abs(turn_deg):.2f}° {way}, from {old.rotation_deg:.2f}° to "
            f"{new.rotation_deg:.2f}°."
        )
    if abs(growth := new.scale / old.scale - 1) > least:
        way = "grown" if growth > 0 else "shrunk"
        sentences.append(f"The DOE's pattern has {way} by {abs(growth):.2%}.")
    return sentences


def _of_sensors(before: Instrument, now: Instrument, least_um: float) -> list[str]:
    old, new, sentences = Wiring.of(before), Wiring.of(now), []
    if (rewired := (old.sources != new.sources) | (old.flips != new.flips).any(axis=1)).any():
        sentences.append(f"The images of {sensor_names(now, rewired)} arrive in another way.")
    # What all sensors have in common does not show in a calibration.
    moves = sensor_poses(now) - sensor_poses(before)
    moves -= np.median(moves, axis=0)
    arm_um = np.hypot(*now.sensor_size_um) / 2
    moved_um = np.hypot(moves[:, 0], moves[:, 1]) + np.abs(moves[:, 2]) * arm_um
    if (moved := moved_um > least_um).any():
        names = sensor_names(now, moved)
        sentences.append(f"The pixels of {names} have moved by up to {moved_um.max():.0f} µm.")
    return sentences
