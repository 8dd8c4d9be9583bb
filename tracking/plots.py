"""Figures of tracking results. They need no screen; write one with `figure.savefig`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gapless.sampling import spread_indices, usual_step_s
from gapless.tracking.features.behaviour import MOTIONS
from gapless.tracking.features.responses import onsets
from gapless.tracking.results.results import Results
from gapless.tracking.straightening import Straightened
from gapless.tracking.styling import legible, plain, track_colour
from gapless.tracking.timeline import stretches

__all__ = [
    "plot_kymograph",
    "plot_motion",
    "plot_regions",
    "plot_responses",
    "plot_speeds",
    "plot_straightened",
    "plot_traces",
    "plot_trajectories",
]

Colour = Callable[[int], Any]
"""A particle's colour, in any form that matplotlib takes."""

_MOST_LABELS, _MOST_MARKS, _MOST_COLUMNS = 80, 200, 2000
_MOTION_COLOURS = ("#56b4e9", "#d55e00", "#444444", "#dddddd")

CURVES = {
    "backward_share": "share going backwards",
    "speed_um_s": "speed (µm/s)",
    "pump_rate_hz": "pump rate (Hz)",
}


def plot_trajectories(results: Results, colour: Colour = track_colour) -> Figure:
    """Each animal's path as it lies in the image, with its ID at the end, and the regions.

    Args:
        results: What to draw.
        colour: Gives each track ID's colour.
    """
    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.subplots()
    for particle, rows in results.tracks.groupby("particle"):
        y_mm, x_mm = rows[["y_um", "x_um"]].to_numpy().T / 1e3
        axes.plot(x_mm, y_mm, "-o", color=colour(particle), lw=1, markersize=3, markevery=[-1])
        if len(results.summary) <= _MOST_LABELS:
            end, style = (x_mm[-1], y_mm[-1]), {"color": colour(particle), "fontsize": 8}
            axes.annotate(str(particle), end, (3, 3), textcoords="offset points", **style)
    for region in results.regions:
        y_mm, x_mm = np.array(region.points_um).T / 1e3
        axes.fill(x_mm, y_mm, facecolor="0.93", edgecolor="0.5", zorder=0)
        axes.text(x_mm.mean(), y_mm.min(), plain(region.name), ha="center", va="bottom")
    axes.set(xlabel="x (mm)", ylabel="y (mm)", title="Trajectories")
    axes.set_aspect("equal", adjustable="datalim")
    axes.invert_yaxis()
    _note_if_empty(axes, len(results.tracks), "No animals")
    return legible(figure)


def plot_speeds(results: Results, colour: Colour = track_colour) -> Figure:
    """Signed speed over time for each animal, and its distribution over all of them.

    Args:
        results: What to draw.
        colour: Gives each track ID's colour.
    """
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    course, spread = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    tracks = results.tracks
    for particle, rows in tracks.groupby("particle"):
        line = broken_line(results, rows["t_s"], rows["signed_speed_um_s"])
        course.plot(*line, color=colour(particle), lw=0.7, alpha=0.7)
    speeds = tracks["signed_speed_um_s"].dropna()
    if len(speeds):
        middle = tracks.groupby("t_s")["signed_speed_um_s"].median()
        course.plot(
            *broken_line(results, middle.index, middle), color="black", lw=1.8, label="median"
        )
        course.legend(loc="lower right", frameon=False)
        span = speeds.min() - 0.5, speeds.max() + 0.5  # bins need room, even for one speed
        spread.hist(speeds, bins=50, range=span, orientation="horizontal", color="grey")
    _mark_events(course, results)
    course.axhline(0, color="grey", lw=0.5)
    course.set(xlabel="time (s)", ylabel="forward velocity (µm/s)", title="Speeds")
    spread.set(xlabel="frames")
    _note_if_empty(course, len(speeds), "No speeds")
    return figure


def plot_traces(results: Results, colour: Colour = track_colour) -> Figure:
    """ΔF/F of each pharynx, one above another, with a mark on each pump.

    Args:
        results: What to draw.
        colour: Gives each track ID's colour.
    """
    traces, pumps = results.traces.dropna(subset="dff"), results.pumps
    particles = traces["particle"].unique()
    figure = Figure(figsize=(9, min(1.5 + 0.45 * len(particles), 60)), layout="constrained")
    axes = figure.subplots()
    spacing = 1.3 * max(traces["dff"].quantile(0.995), 0.2) if len(traces) else 1.0
    offsets = -spacing * np.arange(len(particles))
    for particle, offset in zip(particles, offsets, strict=True):
        trace = results.traces[results.traces["particle"] == particle]
        own = pumps[pumps["particle"] == particle]
        axes.plot(
            *broken_line(results, trace["t_s"], trace["dff"] + offset),
            color=colour(particle),
            lw=0.8,
        )
        heights = own["dff"].fillna(0) + offset + spacing / 10
        axes.plot(own["t_s"], heights, "v", color="black", markersize=2.5)
    _mark_events(axes, results)
    label_tracks(axes, offsets, particles, colour)
    axes.set(xlabel="time (s)", ylabel="track ID", title=f"ΔF/F, {spacing:.2g} from line to line")
    _note_if_empty(axes, len(traces), "No calcium traces")
    return figure


def plot_motion(results: Results) -> Figure:
    """An ethogram: when each animal went forwards, went backwards or paused.

    Args:
        results: What to draw.
    """
    particles = results.summary["particle"].to_numpy(int)
    figure = Figure(figsize=(9, min(1.8 + 0.12 * len(particles), 9)), layout="constrained")
    axes = figure.subplots()
    if len(particles):
        tracks = results.tracks
        codes = np.full((len(results.numbers), len(particles)), np.nan, np.float32)
        places = (
            np.searchsorted(results.numbers, tracks["frame"]),
            np.searchsorted(particles, tracks["particle"]),
        )
        codes[places] = pd.Categorical(tracks["motion"], MOTIONS).codes
        colours = ListedColormap(_MOTION_COLOURS)
        rows = len(particles) - 0.5, -0.5
        _over_time(axes, results, results.times_s, codes, rows, cmap=colours, vmin=-0.5, vmax=3.5)
        every = -(-len(particles) // 30)
        label_tracks(axes, range(0, len(particles), every), particles[::every], fontsize=7)
        keys = [
            Patch(color=c, label=name) for c, name in zip(_MOTION_COLOURS, MOTIONS, strict=True)
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    axes.set(xlabel="time (s)", ylabel="track ID", title="Motion")
    _note_if_empty(axes, len(particles), "No animals")
    return figure


def plot_kymograph(results: Results, particle: int) -> Figure:
    """One animal's signed curvature. Stripes that run from head to tail are forward waves.

    Args:
        results: What to draw.
        particle: Its track ID.
    """
    curvature = results.curvature(particle)
    values = curvature.to_numpy()
    limit = np.quantile(np.abs(np.nan_to_num(values)), 0.99) or 1.0
    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.subplots(subplot_kw={"facecolor": "0.8"})
    times_s = curvature.index.to_numpy()
    image = _over_time(
        axes, results, times_s, values, (1, 0), cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    figure.colorbar(image, label="curvature (1/mm)")
    axes.set_yticks([0, 1], ["head", "tail"])
    axes.set(xlabel="time (s)", title=f"Curvature of animal {particle}")
    return figure


def plot_straightened(straightened: Straightened, most: int = 24) -> Figure:
    """A straightened animal at several times, and the brightness along its middle at all of them.

    Args:
        straightened: What `straighten` returned.
        most: How many times to show whole.
    """
    pixels, times_s = straightened.pixels, straightened.times_s
    _, along, across = pixels.shape
    figure = Figure(figsize=(9, 7), layout="constrained")
    bodies, course = figure.subplots(2, 1, sharey=True)
    shown = np.array(spread_indices(len(pixels), most))
    low, high = np.quantile(pixels, [0.001, 0.999])
    style: dict[str, Any] = {"cmap": "gray", "vmin": low, "vmax": high, "aspect": "auto"}
    length_um = along * straightened.pixel_um
    bodies.imshow(np.hstack(list(pixels[shown])), extent=(0, len(shown), length_um, 0), **style)
    middle = pixels[:, :, 3 * across // 8 : 5 * across // 8 + 1].mean(axis=2)
    course.imshow(middle.T, extent=(0, len(pixels), length_um, 0), **style)
    for axes, places in ((bodies, np.arange(len(shown))), (course, shown)):
        axes.set_xticks(
            places[::2] + 0.5, [f"{t_s:.2f}" for t_s in times_s[shown[::2]]], fontsize=8
        )
        axes.set(xlabel="time (s)", ylabel="from the head (µm)")
    bodies.set(title="The body, straightened")
    course.set(title="Along its middle")
    return figure


def plot_responses(results: Results) -> Figure:
    """The animals' mean behaviour round the recording's stimuli and marks.

    Args:
        results: What to draw.
    """
    curves = results.response_curves
    names = [name for name in CURVES if curves[name].notna().any()] or ["speed_um_s"]
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = figure.subplots(1, len(names), squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        for event, rows in curves.groupby("event"):
            axes.plot(rows["t_s"], rows[name], ".-", label=plain(event))
        axes.axvline(0, color="grey", lw=0.8)
        axes.set(xlabel="time from the event (s)", ylabel=CURVES[name], ylim=(0, None))
        _note_if_empty(axes, len(curves), "No events")
    if len(curves):
        panels[0].legend(frameon=False)
    figure.suptitle("Responses")
    return legible(figure)


def plot_regions(results: Results) -> Figure:
    """The share of its time that each animal spent in each region.

    Args:
        results: What to draw.
    """
    figure = Figure(figsize=(9, 1.5 + 0.4 * len(results.regions)), layout="constrained")
    axes, groups = figure.subplots(), results.region_times.groupby("region", sort=False)
    for place, (_, rows) in enumerate(groups):
        axes.barh(place, rows["share"].mean(), color="0.85")
        heights = place + np.linspace(-0.25, 0.25, len(rows))
        axes.scatter(rows["share"], heights, 12, [*map(track_colour, rows["particle"])], zorder=2)
    labels = [f"{plain(name)} ({rows['entries'].sum()} entries)" for name, rows in groups]
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel="share of each animal's time", xlim=(-0.01, 1.01), title="Regions")
    _note_if_empty(axes, len(labels), "No regions")
    return legible(figure)


def _over_time(
    axes: Axes, results: Results, times_s: Any, values: Any, rows: tuple[float, float], **style: Any
) -> Any:
    """Draw values (time, row) at even steps of time, leaving what was not filmed empty."""
    step_s = usual_step_s(results.times_s) or 1.0
    start_s, stop_s = times_s[0] - step_s / 2, times_s[-1] + step_s / 2
    count = min(round((stop_s - start_s) / step_s), _MOST_COLUMNS)
    column_s = (stop_s - start_s) / count
    even_s = start_s + column_s * (np.arange(count) + 0.5)
    nearest = np.interp(even_s, times_s, np.arange(len(times_s))).round().astype(int)
    filmed = np.abs(times_s[nearest] - even_s) <= 0.75 * max(step_s, column_s)
    image = np.where(filmed, values[nearest].T, np.nan)
    drawn = axes.imshow(
        image, extent=(start_s, stop_s, *rows), aspect="auto", interpolation="nearest", **style
    )
    _mark_events(axes, results)
    axes.set_xlim(start_s, stop_s)
    return drawn


def broken_line(results: Results, times_s: Any, values: Any) -> Any:
    """A line that is not drawn across time that was not filmed."""
    line = np.array([times_s, values], float)
    starts = [part.start for part in stretches(line[0], usual_step_s(results.times_s))]
    return np.insert(line, starts[1:], np.nan, axis=1)


def label_tracks(
    axes: Axes, heights: Any, particles: Any, colour: Colour = track_colour, **style: Any
) -> None:
    """Write each track's ID on the y axis, in its colour."""
    axes.set_yticks(heights, map(str, particles), **style)
    for label, particle in zip(axes.get_yticklabels(), particles, strict=True):
        label.set_color(colour(particle))


def _mark_events(axes: Axes, results: Results) -> None:
    for event in onsets(results.record)[:_MOST_MARKS]:
        axes.axvline(event.t_s, color="black", lw=0.9, ls="--")


def _note_if_empty(axes: Axes, count: int, text: str) -> None:
    if not count:
        axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
