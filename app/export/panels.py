"""A paper's figure of one plate, whose text stays text in PDF and SVG.

The top row has the raw sensors, the field and time in colour. Below are some animals' close-ups
and their traces.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon
from numpy.typing import NDArray

from gapless.app.export import views
from gapless.app.export.drawing import STIMULUS_COLOUR, round_length, time_colours, time_label
from gapless.app.export.figures import CloseUp, close_ups, time_projection
from gapless.app.export.sheet import (
    GROUND,
    TEXT_PT,
    WIDTH_MM,
    Sheet,
    scale_bar,
    show,
    time_axis,
    write,
)
from gapless.app.export.track_views import checked_tracks
from gapless.errors import GaplessError
from gapless.optics import Grid
from gapless.optics.geometry import sensor_outlines_um
from gapless.progress import Progress
from gapless.tracking import Results
from gapless.tracking.observations import runs
from gapless.tracking.plots import broken_line, label_tracks
from gapless.tracking.results.images import Images
from gapless.tracking.styling import legible, plain, track_colour

_GAP_MM, _TITLE_MM, _AXIS_MM, _TALLEST_MM = 3.0, 5.0, 9.0, 85.0
_ID_MM, _STRIPS_MM, _SEAM_MM = 5.0, 102.0, 0.5
_STRIP_FRAMES, _MOST_STRIPS, _MOST_PHARYNGES, _CLOSE_UP_PX = 6, 5, 12, 256
_PUMP_S = (-0.05, 0.075)  # round its peak
_SENSOR_COLOUR, _WINDOW_COLOUR = "#3f6fd1", "#c9ebcd"
_TEXT_AS_TEXT: Any = {"pdf.fonttype": 42, "svg.fonttype": "none"}
_PROVENANCE_KEYS = {"pdf": "Subject", "svg": "Description", "png": "gapless"}


@dataclass(frozen=True, eq=False)
class Panels:
    """What the figure shows."""

    images: Images
    results: Results | None
    indices: NDArray[np.int64]
    """The chosen frames. The field is the first, and the strips are spread over them."""
    view: Grid
    raw: NDArray[np.float32] | None
    animals: list[int]
    at_pumps: bool
    """Whether each strip shows one of the animal's own pumps, and not all the chosen frames."""

    def write(self, path: Path, kind: str, provenance: str, progress: Progress) -> None:
        strips = self._strips(progress)
        # In any other encoding, a PDF would not show that it is ours to replace.
        metadata = {_PROVENANCE_KEYS[kind]: provenance.encode("ascii", "backslashreplace").decode()}
        figure = legible(self._drawn(strips, progress))
        with matplotlib.rc_context(_TEXT_AS_TEXT):
            figure.savefig(path, format=kind, dpi=300, metadata=metadata, facecolor="white")

    def _drawn(self, strips: dict[int, list[CloseUp]], progress: Progress) -> Figure:
        moves = self.images.written().sum() > 1
        count, aspect = 1 + (self.raw is not None) + moves, np.divide(*self.view.shape)
        width_mm = min((WIDTH_MM - _GAP_MM * (count - 1)) / count, _TALLEST_MM / aspect)
        top_mm = _TITLE_MM + width_mm * aspect + (_AXIS_MM if moves else 0)
        side_mm = (_STRIPS_MM - _ID_MM) / _STRIP_FRAMES
        rows_mm = max(len(strips) * side_mm, 5.0 * len(self.animals), 25.0)
        has_rows = bool(strips) and moves
        sheet = Sheet(top_mm + (_TITLE_MM + rows_mm + _AXIS_MM if has_rows else 0))
        lefts_mm = iter((width_mm + _GAP_MM) * np.arange(count))

        def panel(title: str) -> Axes:
            sheet.title(left_mm := next(lefts_mm), _TITLE_MM, title)
            return sheet.axes(left_mm, _TITLE_MM, width_mm, width_mm * aspect)

        moment = time_label(
            self.images.times_s[self.indices[0]], min(views.step_s(self.images.times_s), 0.01)
        )
        if self.raw is not None:
            self._draw_raw(panel(f"Raw sensors, {moment}"), self.raw)
        self._draw_field(panel(f"Field, {moment}"))
        if moves:
            self._draw_projection(panel("Time in colour"), progress)
        if has_rows:
            sheet.title(0, top_mm + _TITLE_MM, "Close-ups")
            for row, (particle, strip) in enumerate(strips.items()):
                self._draw_strip(
                    sheet, top_mm + _TITLE_MM + row * side_mm, side_mm, particle, strip
                )
            self._draw_traces(sheet, top_mm + _TITLE_MM, rows_mm, strips)
        return sheet.figure

    def _draw_raw(self, axes: Axes, counts: NDArray[np.float32]) -> None:
        show(axes, views.shades(counts, views.white_level([counts])), self.view)
        for corners_um in sensor_outlines_um(self.images.instrument):
            axes.add_patch(Polygon(corners_um[:, ::-1], fill=False, ec=_SENSOR_COLOUR, lw=0.5))
        scale_bar(axes)

    def _draw_field(self, axes: Axes) -> None:
        counts = views.read_view(self.images, self.indices[0], self.view)
        show(axes, views.shades(counts, views.white_level([counts])), self.view)
        scale_bar(axes)
        if self.results is None:
            return
        tracks = checked_tracks(self.results.tracks)
        now = tracks[tracks["frame"] == self.images.numbers[self.indices[0]]].set_index("particle")
        present = [particle for particle in self.animals if particle in now.index]
        radius_um = max(0.6 * self.results.settings.length_um, 0.018 * np.ptp(axes.get_xlim()))
        places_um = now.loc[present, ["x_um", "y_um"]].to_numpy()
        for particle, place_um in zip(present, places_um, strict=True):
            colour = track_colour(particle)
            axes.add_patch(Circle(place_um, radius_um, fill=False, ec=colour, lw=0.7))
        for particle, (x, y) in zip(present, _beside(axes, places_um, radius_um), strict=True):
            style: Any = {"weight": "bold", "size": TEXT_PT, "ha": "center", "va": "center"}
            axes.text(x, y, str(particle), color=track_colour(particle), clip_on=True, **style)
        if present:
            (first,) = close_ups(self.images, tracks, present[0], self.indices[:1], 1, 512)
            shares = axes.transLimits.transform(now[["x_um", "y_um"]].to_numpy())
            weights = np.where(now.index.isin(present), len(now), 1)
            _draw_inset(axes, present[0], first, shares, weights)

    def _draw_projection(self, axes: Axes, progress: Progress) -> None:
        projection = time_projection(
            self.images, size_px=max(self.view.shape), region_um=views.extent_um(self.view),
            annotate=False, progress=progress,
        )  # fmt: skip
        show(axes, projection.rgb, projection.grid)
        scale_bar(axes)
        first_s, last_s = self.images.times_s[self.images.written()][[0, -1]]
        mm = 25.4 / axes.figure.dpi * axes.bbox.height
        key = axes.inset_axes((0.03, -2.5 / mm, 0.94, 1.5 / mm), yticks=[])
        colours = time_colours(np.linspace(0, 1, 256)[None])
        key.imshow(colours, extent=(first_s, last_s, 0, 1), aspect="auto")
        time_axis(key)

    def _strips(self, progress: Progress) -> dict[int, list[CloseUp]]:
        if self.results is None:
            return {}
        tracks, strips = checked_tracks(self.results.tracks), {}
        for particle in (shown := self.animals[:_MOST_STRIPS]):
            indices, pumps = self.indices, self.results.pumps
            pumps_s = pumps.loc[pumps["particle"] == particle, "t_s"].to_numpy()
            if self.at_pumps and len(pumps_s):
                times_s = self.images.times_s[indices] - pumps_s[len(pumps_s) // 2]
                first, last = np.searchsorted(times_s, _PUMP_S)
                count = max(last - first + 1, _STRIP_FRAMES)
                indices = indices[max(0, min(first, len(indices) - count)) :][:count]
            strips[particle] = close_ups(
                self.images, tracks, particle, indices, _STRIP_FRAMES, _CLOSE_UP_PX
            )
            progress("Drawing close-ups", len(strips), len(shown))
        return strips

    def _draw_strip(
        self, sheet: Sheet, top_mm: float, side_mm: float, particle: int, strip: list[CloseUp]
    ) -> None:
        white = views.white_level(each.counts for each in strip)
        step_s = min(np.diff([each.t_s for each in strip]), default=0.1) / 10
        for place, each in enumerate(strip):
            size_mm = side_mm - _SEAM_MM
            axes = sheet.axes(_ID_MM + place * side_mm, top_mm, size_mm, size_mm)
            show(axes, views.shades(each.counts, white), each.view)
            caption = time_label(each.t_s, step_s)
            write(axes, 0.05, 0.95, caption, va="top", color="w", size=5, bbox=GROUND)
            if place == 0:
                style: Any = {"color": track_colour(particle), "weight": "bold", "size": 7.5}
                write(axes, -0.07, 0.5, str(particle), ha="right", va="center", **style)
        scale_bar(axes, share=0.45, size=5)

    def _draw_traces(
        self, sheet: Sheet, top_mm: float, height_mm: float, strips: dict[int, list[CloseUp]]
    ) -> None:
        results = self.results
        assert results is not None
        title, table, column, unit = "ΔF/F", results.traces, "dff", " ΔF/F"
        if not results.settings.calcium:
            title, table, column = "Forward velocity", results.tracks, "signed_speed_um_s"
            unit = " µm/s"
        sheet.title(_STRIPS_MM + _GAP_MM, top_mm, title)
        left_mm = _STRIPS_MM + _GAP_MM + _ID_MM
        axes = sheet.axes(left_mm, top_mm, WIDTH_MM - left_mm - 6, height_mm - _SEAM_MM)
        table = table[table["particle"].isin(self.animals)]
        known = table[column].dropna()
        low, high = np.percentile([*known, 0], [0.2, 99.8])
        low, high = min(low, 0), max(high, 0)
        spacing = 1.25 * (high - low) or 1.0
        zeros = -spacing * np.arange(len(self.animals)) - (low + high) / 2
        first_s, last_s = results.times_s[[0, -1]]
        for row, (particle, zero) in enumerate(zip(self.animals, zeros, strict=True)):
            own = table[table["particle"] == particle]
            axes.axhline(zero, color="0.85", lw=0.4, zorder=1)
            line = broken_line(results, own["t_s"], own[column] + zero)
            axes.plot(*line, color=track_colour(particle), lw=0.7)
            shown_s = [each.t_s for each in strips.get(particle, ())]
            if shown_s and np.ptp(shown_s) < np.ptp(own["t_s"]):
                window_s = shown_s[0], shown_s[-1]
                edges = -spacing * (row + np.array([0.47, -0.47]))
                axes.fill_betweenx(edges, *window_s, color=_WINDOW_COLOUR, lw=0.5, zorder=0)
        _draw_partial(axes, results, dict(zip(self.animals, zeros, strict=True)))
        _draw_stimuli(axes, results)
        label_tracks(axes, zeros, self.animals, weight="bold")
        names = {onset.name for onset, _ in results.record.stimuli()}
        headroom = 2.8 * len(names) * len(self.animals) / height_mm
        bottom = -spacing * (len(self.animals) - 0.5)
        axes.set(xlim=(first_s, last_s), ylim=(bottom, (0.5 + headroom) * spacing))
        time_axis(axes)
        axes.tick_params(left=False, axis="y", pad=0)
        axes.spines[["left", "top", "right"]].set_visible(False)
        length, beside = round_length(spacing)[0], axes.get_yaxis_transform()
        axes.plot([1.02] * 2, [bottom, bottom + length], "k", lw=1, transform=beside, clip_on=False)
        axes.text(
            1.04,
            bottom,
            f"{length:g}{unit}",
            rotation=90,
            size=TEXT_PT,
            va="bottom",
            transform=beside,
        )


def chosen_animals(
    results: Results | None, given: Sequence[int] | None, numbers: NDArray[np.int64], view: Grid
) -> list[int]:
    """Those given, or else those of the first frame that are seen alone for longest."""
    if results is None:
        if given:
            raise GaplessError("numbering animals needs their results; give the results folder")
        return []
    if given:
        if unknown := set(given) - set(results.summary["particle"]):
            raise GaplessError(f"the tracks have no track ID {min(unknown)}; leave it out")
        return list(dict.fromkeys(map(int, given)))
    tracks, (top, left, bottom, right) = results.tracks, views.extent_um(view)
    in_view = tracks["y_um"].between(top, bottom) & tracks["x_um"].between(left, right)
    tracks = tracks[in_view & tracks["frame"].isin(numbers)]
    tracks = tracks.assign(alone=tracks["state"] == "seen")
    ranks = tracks.groupby("particle").agg(first=("frame", "min"), alone=("alone", "sum"))
    ranks["pumps"] = ranks.index.isin(results.pumps["particle"])
    ranks["first"] *= -1
    ranks["scatter"] = ranks.index * 0.618 % 1  # IDs run down the field, and equals should not
    best = ranks.sort_values(["first", "pumps", "alone", "scatter"], ascending=False).index
    further = best[_MOST_STRIPS : _MOST_PHARYNGES if results.settings.calcium else 0]
    return [*sorted(best[:_MOST_STRIPS]), *sorted(further)]


def _beside(axes: Axes, places_um: NDArray[Any], radius_um: float) -> list[NDArray[Any]]:
    """For each circle, the place beside it that is inside the axes and freest of the rest."""
    reach_um = radius_um + 0.035 * np.ptp(axes.get_xlim())
    angles = np.pi / 4 * np.arange(1, 9)
    ways, found = np.column_stack([np.cos(angles), -np.sin(angles)]), list[NDArray[Any]]()
    for place_um in places_um:
        options_um = place_um + reach_um * ways
        apart_um = np.linalg.norm(options_um[:, None] - np.array([*places_um, *found]), axis=2)
        inside = (np.abs(axes.transLimits.transform(options_um) - 0.5) < 0.48).all(axis=1)
        found.append(options_um[(inside * (apart_um.min(axis=1) / reach_um).round(2)).argmax()])
    return found


def _draw_inset(
    axes: Axes, particle: int, close_up: CloseUp, animals: NDArray[Any], weights: NDArray[Any]
) -> None:
    """In the corner where it hides the least weight of `animals`, but not in the scale bar's."""
    size = 0.38 * min(axes.bbox.size) / np.array(axes.bbox.size)
    corners = np.array([(0, 1), (1, 1), (0, 0)]) * (0.97 - size) + 0.015
    hidden = (np.abs(animals[:, None] - corners - size / 2) < 0.65 * size).all(axis=2)
    left, bottom = corners[(weights @ hidden).argmin()]
    inset, colour = axes.inset_axes((left, bottom, size[0], size[1])), track_colour(particle)
    show(inset, views.shades(close_up.counts, views.white_level([close_up.counts])), close_up.view)
    inset.spines[:].set(visible=True, color=colour, linewidth=0.8)
    write(inset, 0.05, 0.95, str(particle), va="top", color=colour, weight="bold")
    scale_bar(inset, share=0.45, size=5)


def _draw_partial(axes: Axes, results: Results, zeros: dict[int, float]) -> None:
    """A grey bar in the gap that a trace has while its animal is partly out of view."""
    tracks = results.tracks[results.tracks["particle"].isin(zeros)]
    bar, half_s = None, views.step_s(results.times_s) / 2
    for particle, own in tracks.groupby("particle"):
        times_s = own["t_s"].to_numpy()
        for start, stop in runs((own["state"] == "partial").to_numpy()):
            ends_s = times_s[start] - half_s, times_s[stop - 1] + half_s
            (bar,) = axes.plot(ends_s, [zeros[particle]] * 2, "0.7", lw=2.5, solid_capstyle="butt")
    if bar:
        style: Any = {"frameon": False, "fontsize": 5.5, "borderpad": 0, "borderaxespad": 0.7}
        axes.legend(
            [bar], ["partly out of view"], loc="lower right", bbox_to_anchor=(1, 1), **style
        )


def _draw_stimuli(axes: Axes, results: Results) -> None:
    """A line of bars above the traces for each name, and a thin line down from each onset."""
    (first_s, last_s), across = results.times_s[[0, -1]], axes.get_xaxis_transform()
    line, heights = 8 / 72 * axes.figure.dpi / axes.bbox.height, dict[str, float]()
    for onset, end in results.record.stimuli():
        start_s, end_s = np.clip([onset.t_s, end.t_s if end else last_s], first_s, last_s)
        if onset.t_s > last_s or (end and end.t_s < first_s):
            continue
        if onset.name not in heights:
            heights[onset.name] = 1 - line * (len(heights) + 0.5)
            style: Any = {"va": "center", "color": "#1b6fb5", "size": 5.5}
            axes.annotate(
                plain(onset.name), (end_s, heights[onset.name]), (2, 0), across, "offset points",
                **style,
            )  # fmt: skip
        height = heights[onset.name]
        style = {"color": STIMULUS_COLOUR, "transform": across, "solid_capstyle": "butt"}
        axes.plot([start_s, end_s], [height] * 2, lw=3, **style)
        axes.plot([start_s] * 2, [0, height], lw=0.4, zorder=1, **style)
