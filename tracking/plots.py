"""Figures of tracking results. They need no screen; write one with `figure.savefig`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gapless.tracking.results.results import Results

__all__ = ["plot_speeds", "plot_traces", "plot_trajectories"]

Colour = Callable[[int], Any]
"""A particle's colour, in any form that matplotlib takes."""

_MOST_LABELS = 80


def _tab10(particle: int) -> Any:
    return colormaps["tab10"](particle % 10)


def plot_trajectories(results: Results, colour: Colour = _tab10) -> Figure:
    """Each animal's path as it lies in the picture, with a dot and its number at the end."""
    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.subplots()
    for particle, rows in results.tracks.groupby("particle"):
        y_mm, x_mm = rows[["y_um", "x_um"]].to_numpy().T / 1e3
        axes.plot(x_mm, y_mm, "-o", color=colour(particle), lw=1, markersize=3, markevery=[-1])
        if len(results.summary) <= _MOST_LABELS:
            end = x_mm[-1], y_mm[-1]
            axes.annotate(str(particle), end, (3, 3), textcoords="offset points", fontsize=7)
    axes.set(xlabel="x (mm)", ylabel="y (mm)", title="Trajectories")
    axes.set_aspect("equal", adjustable="datalim")
    axes.invert_yaxis()
    _note_if_empty(axes, len(results.tracks), "No animals")
    return figure


def plot_speeds(results: Results, colour: Colour = _tab10) -> Figure:
    """Signed speed over time for each animal, and its distribution over all of them."""
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    course, spread = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    tracks = results.tracks
    for particle, rows in tracks.groupby("particle"):
        course.plot(
            rows["t_s"], rows["signed_speed_um_s"], color=colour(particle), lw=0.7, alpha=0.7
        )
    speeds = tracks["signed_speed_um_s"].dropna()
    if len(speeds):
        middle = tracks.groupby("t_s")["signed_speed_um_s"].median()
        course.plot(middle.index, middle, color="black", lw=1.8, label="median")
        course.legend(loc="lower right", frameon=False)
        spread.hist(speeds, bins=50, orientation="horizontal", color="grey")
    course.axhline(0, color="grey", lw=0.5)
    course.set(xlabel="time (s)", ylabel="speed (µm/s), backwards below 0", title="Speeds")
    spread.set(xlabel="sightings")
    _note_if_empty(course, len(speeds), "No speeds")
    return figure


def plot_traces(results: Results, colour: Colour = _tab10) -> Figure:
    """ΔF/F of each pharynx, one above another, with a mark on each pump."""
    traces, pumps = results.traces.dropna(subset="dff"), results.pumps
    particles = traces["particle"].unique()
    figure = Figure(figsize=(9, min(1.5 + 0.45 * len(particles), 60)), layout="constrained")
    axes = figure.subplots()
    spacing = 1.3 * max(traces["dff"].quantile(0.995), 0.2) if len(traces) else 1.0
    offsets = -spacing * np.arange(len(particles))
    for particle, offset in zip(particles, offsets, strict=True):
        trace = results.traces[results.traces["particle"] == particle]
        own = pumps[pumps["particle"] == particle]
        axes.plot(trace["t_s"], trace["dff"] + offset, color=colour(particle), lw=0.8)
        heights = own["dff"].fillna(0) + offset + spacing / 10
        axes.plot(own["t_s"], heights, "v", color="black", markersize=2.5)
    axes.set_yticks(offsets, [str(particle) for particle in particles])
    axes.set(xlabel="time (s)", ylabel="particle", title=f"ΔF/F, {spacing:.2g} from line to line")
    _note_if_empty(axes, len(traces), "No calcium traces")
    return figure


def _note_if_empty(axes: Axes, count: int, text: str) -> None:
    if not count:
        axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
