"""The report's pictures and plots, each as a ``data:`` address."""

import base64
import io

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from gapless.app.export import animal_strip, draw_frame, particle_colour, time_projection
from gapless.progress import Progress
from gapless.storage import Reconstruction
from gapless.tracking import Results
from gapless.tracking.plots import plot_speeds, plot_traces, plot_trajectories

OF_IMAGES = ("field", "projection", "quality", "calibration")
"""The pictures that follow from the images alone."""

_CLOSE_UPS = 5
_PLOT_DPI = 130


def image_pictures(images: Reconstruction, progress: Progress) -> dict[str, str]:
    """Those of `OF_IMAGES` that these images allow."""
    indices = np.flatnonzero(images.written())
    middle = images.read(int(indices[len(indices) // 2]))
    drawn: dict[str, Image.Image | Figure] = {
        "field": draw_frame(middle, instrument=images.instrument),
        "quality": _plot_quality(images, indices),
    }
    if len(indices) > 1:
        drawn["projection"] = Image.fromarray(time_projection(images, progress=progress).rgb)
    return {key: _address(picture) for key, picture in drawn.items()}


def track_pictures(results: Results) -> dict[str, str]:
    if results.tracks.empty:
        return {}
    plots = {"trajectories": plot_trajectories, "speeds": plot_speeds}
    if results.settings.calcium:
        plots["traces"] = plot_traces
    return {name: _address(plot(results, _colour)) for name, plot in plots.items()}


def close_ups(reconstruction: Reconstruction, results: Results) -> dict[int, str]:
    """Strips of the animals that were followed longest."""
    longest = results.tracks["particle"].value_counts().index[:_CLOSE_UPS]
    return {
        int(particle): _address(
            Image.fromarray(animal_strip(reconstruction, results.tracks, int(particle), 6))
        )
        for particle in longest
    }


def _plot_quality(images: Reconstruction, indices: NDArray[np.intp]) -> Figure:
    qualities = [images.quality(index) for index in indices.tolist()]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    unexplained, lit = figure.subplots(2, sharex=True)
    times_s, steps = images.times_s[indices], np.diff(images.numbers[indices])
    # The line breaks where frames were lost.
    gaps = np.flatnonzero(steps > min(steps, default=0)) + 1
    unconverged = np.array([not quality.converged for quality in qualities])
    for axes, label, shares in (
        (unexplained, "unexplained\nlight (%)", [q.unexplained_light for q in qualities]),
        (lit, "lit field (%)", [q.lit_share for q in qualities]),
    ):
        percent = 100 * np.array(shares)
        axes.plot(np.insert(times_s, gaps, np.nan), np.insert(percent, gaps, np.nan), ".-", ms=3)
        axes.plot(times_s[unconverged], percent[unconverged], "rx", label="not converged")
        axes.set(ylabel=label, ylim=(0, 1.2 * percent.max() or 1))
    if unconverged.any():
        unexplained.legend(frameon=False)
    lit.set(xlabel="time (s)")
    return figure


def _colour(particle: int) -> tuple[float, ...]:
    """The hue that the animal has everywhere else, dark enough for white paper."""
    return tuple(0.75 * level / 255 for level in particle_colour(particle))


def _address(picture: Image.Image | Figure) -> str:
    png = io.BytesIO()
    if isinstance(picture, Figure):
        picture.savefig(png, format="png", dpi=_PLOT_DPI, metadata={"Software": None})
    else:
        picture.save(png, "PNG")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
