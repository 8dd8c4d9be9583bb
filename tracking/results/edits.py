"""Corrections: each turns one set of tracks into another, and leaves the first as it was."""

from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from gapless.errors import GaplessError
from gapless.settings import Settings
from gapless.tracking.observations import EDITED, Rows, Tracks, blank_rows, joined

_PUMP_REACH_S = 0.1
_WORDING = {
    "join": "join {other} to {particle}",
    "split": "split {particle} at frame {frame}, giving {other}",
    "swap": "swap {particle} and {other} from frame {frame}",
    "delete": "delete {particle} in frames {frame} to {last}",
    "flip": "exchange head and tail of {particle} in frames {frame} to {last}",
    "move": "move {particle} in frame {frame} to y {y_um:.0f} µm, x {x_um:.0f} µm",
    "add_pump": "add a pump of {particle} at {t_s:.3f} s",
    "remove_pump": "remove the pump of {particle} at {t_s:.3f} s",
}

Action = Literal["join", "split", "swap", "delete", "flip", "move", "add_pump", "remove_pump"]


class Edit(Settings):
    """One correction, as `Results.edits` lists it. `str(edit)` says it in words."""

    action: Action
    particle: int
    other: int | None = None
    frame: int | None = None
    last: int | None = None
    t_s: float | None = None
    y_um: float | None = None
    x_um: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, value in self:
            if name != "action" and (value is None) == ("{" + name in _WORDING[self.action]):
                verb = "needs" if value is None else "takes no"
                raise ValueError(f"{self.action} {verb} {name}; correct the edit")
            if isinstance(value, int | float) and abs(value) > 1e12:
                raise ValueError(f"{name} is {value}, which is impossibly large; correct the edit")
        if self.other is not None and (self.other < 0 or self.other == self.particle):
            raise ValueError(f"{self.action} needs two different particles; choose another")
        return self

    def __str__(self) -> str:
        return _WORDING[self.action].format_map(dict(self))


def track_of(tracks: Tracks, particle: int | None) -> Rows:
    if particle is None or particle not in tracks:
        raise GaplessError(f"there is no particle {particle}; choose one from the summary")
    return tracks[particle]


def edited(
    tracks: Tracks, edit: Edit, numbers: NDArray[np.int64], times_s: NDArray[np.float64]
) -> Tracks:
    """The tracks after an edit, in a video with these frames."""
    rows = track_of(tracks, edit.particle)
    other = -1 if edit.other is None else edit.other
    match edit.action:
        case "join":
            changed = {edit.particle: _join(rows, track_of(tracks, other)), other: rows[:0]}
        case "split":
            if other in tracks:
                raise GaplessError(f"particle {other} exists already; choose an unused number")
            changed = dict(zip((edit.particle, other), _split(rows, edit), strict=True))
        case "swap":
            first, second = _swap(rows, track_of(tracks, other), edit)
            changed = {edit.particle: first, other: second}
        case "delete":
            changed = {edit.particle: rows[~_span(rows, edit)]}
        case "flip":
            rows, span = rows.copy(), _span(rows, edit)
            rows["midline_um"][span] = rows["midline_um"][span, ::-1]
            changed = {edit.particle: rows}
        case "move":
            changed = {edit.particle: _move(rows, edit, numbers, times_s)}
        case "add_pump" | "remove_pump":
            changed = {edit.particle: _mark_pump(rows, edit)}
    return {particle: rows for particle, rows in sorted((tracks | changed).items()) if len(rows)}


def _extent(rows: Rows, edit: Edit) -> str:
    return f"particle {edit.particle} lasts from frame {rows['frame'][0]} to {rows['frame'][-1]}"


def _join(rows: Rows, others: Rows) -> Rows:
    shared = np.isin(others["frame"], rows["frame"])
    if shared.sum() > min(len(rows), len(others)) / 2:
        raise GaplessError(
            f"both are present in {shared.sum()} frames from {others['frame'][shared][0]} on, "
            "so they are two animals; swap them, or delete those frames of one first"
        )
    return joined([rows, others[~shared]])


def _split(rows: Rows, edit: Edit) -> tuple[Rows, Rows]:
    late = rows["frame"] >= edit.frame
    if late.all() or not late.any():
        raise GaplessError(f"{_extent(rows, edit)}; split it after its first frame")
    return rows[~late], rows[late]


def _swap(one: Rows, two: Rows, edit: Edit) -> tuple[Rows, Rows]:
    late_one, late_two = one["frame"] >= edit.frame, two["frame"] >= edit.frame
    if not (late_one.any() or late_two.any()):
        raise GaplessError(f"both tracks end before frame {edit.frame}; choose an earlier frame")
    return joined([one[~late_one], two[late_two]]), joined([two[~late_two], one[late_one]])


def _span(rows: Rows, edit: Edit) -> NDArray[np.bool_]:
    span = (rows["frame"] >= edit.frame) & (rows["frame"] <= edit.last)
    if not span.any():
        raise GaplessError(
            f"{_extent(rows, edit)} and was not seen in {edit.frame} to {edit.last}; "
            "choose other frames"
        )
    return np.asarray(span)


def _move(rows: Rows, edit: Edit, numbers: NDArray[np.int64], times_s: NDArray[np.float64]) -> Rows:
    """What was measured at the old place no longer holds, so only a pump there is kept."""
    in_video, old = numbers == edit.frame, rows["frame"] == edit.frame
    if not in_video.any():
        raise GaplessError(f"frame {edit.frame} is not in this video; choose one that is")
    row = blank_rows(1)
    row["frame"], row["t_s"], row["state"] = edit.frame, times_s[in_video], EDITED
    row["centre_um"] = edit.y_um, edit.x_um
    if old.any():
        row["pump_t_s"] = rows["pump_t_s"][old]
    return joined([rows[~old], row])


def _mark_pump(rows: Rows, edit: Edit) -> Rows:
    rows = rows.copy()
    pumps_s = rows["pump_t_s"]
    if edit.action == "remove_pump":
        distances_s = np.nan_to_num(np.abs(pumps_s - edit.t_s), nan=np.inf)
        if distances_s.min() > _PUMP_REACH_S:
            raise GaplessError(
                f"particle {edit.particle} has no pump within {_PUMP_REACH_S} s of {edit.t_s:g} s; "
                "take the time from the table of pumps"
            )
        pumps_s[distances_s.argmin()] = np.nan
        return rows
    first_s, last_s = rows["t_s"][[0, -1]]
    if not first_s <= edit.t_s <= last_s:
        raise GaplessError(
            f"particle {edit.particle} lasts from {first_s:g} to {last_s:g} s; choose a time within"
        )
    nearest = np.abs(rows["t_s"] - edit.t_s).argmin()
    if np.isfinite(pumps_s[nearest]):
        raise GaplessError(f"there is a pump at {pumps_s[nearest]:.3f} s already; remove it first")
    pumps_s[nearest] = edit.t_s
    return rows
