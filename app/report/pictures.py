"""The report's pictures and plots, each as a ``data:`` address."""

import base64
import io
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

from gapless.app.export import animal_strip, draw_frame, time_projection
from gapless.app.report.calibration import plot_calibration
from gapless.progress import Progress
from gapless.storage import Reconstruction, TiledImage
from gapless.tracking import Results, plots, straighten
from gapless.tracking.results.images import Images
from gapless.tracking.styling import legible

OF_IMAGES = ("field", "detail", "projection", "quality", "calibration")
"""The pictures that follow from the images alone."""

_CLOSE_UPS = 5
_STRAIGHTENED_FRAMES = 60
_PLOT_DPI = 130
_DETAIL_PX = 800


def image_pictures(images: Images, has_animals: bool, progress: Progress) -> dict[str, str]:
    """Those of `OF_IMAGES` that these images allow. Animals have close-ups of their own."""
    indices = np.flatnonzero(images.written())
    if not len(indices):
        return {}
    instrument = images.instrument if isinstance(images, Reconstruction) else None
    middle = images.read(int(indices[len(indices) // 2]))
    drawn: dict[str, Image.Image | Figure] = {"field": draw_frame(middle, instrument=instrument)}
    if not has_animals and (region_um := _brightest_region_um(middle.image)):
        drawn["detail"] = draw_frame(middle, size_px=_DETAIL_PX, region_um=region_um)
    elif len(indices) > 1:
        drawn["projection"] = Image.fromarray(time_projection(images, progress=progress).rgb)
    if isinstance(images, Reconstruction):
        if len(indices) > 1:
            drawn["quality"] = _plot_quality(images, indices)
        optics = images.source.get("calibration", {})
        if optics.get("origin") not in ("instrument", "refused"):
            drawn["calibration"] = plot_calibration(images.instrument, optics.get("metrics", {}))
    return {key: data_address(picture) for key, picture in drawn.items()}


def track_pictures(results: Results, images: Images | None, progress: Progress) -> dict[str, str]:
    """The plots that have something to show."""
    if results.tracks.empty:
        return {}
    plotters: dict[str, Callable[[], Figure]] = {
        "trajectories": partial(plots.plot_trajectories, results)
    }
    if len(results.numbers) > 1:
        plotters["speeds"] = partial(plots.plot_speeds, results)
        if results.settings.calcium:
            plotters["traces"] = partial(plots.plot_traces, results)
        elif len(shaped := _longest(results, "length_um")):
            plotters["motion"] = partial(plots.plot_motion, results)
            plotters["kymograph"] = partial(plots.plot_kymograph, results, shaped[0])
            if images is not None:
                plotters["straightened"] = lambda: plots.plot_straightened(
                    straighten(results, shaped[0], images=images, most=_STRAIGHTENED_FRAMES)
                )
    if len(results.response_curves):
        plotters["responses"] = partial(plots.plot_responses, results)
    if results.regions:
        plotters["regions"] = partial(plots.plot_regions, results)
    drawn = {}
    for key, plot in plotters.items():
        drawn[key] = data_address(plot())
        progress("Plotting", len(drawn), len(plotters))
    return drawn


def close_ups(images: Images, results: Results, progress: Progress) -> dict[int, str]:
    """Strips of the animals that were followed longest."""
    chosen, strips = _longest(results, "y_um")[:_CLOSE_UPS], {}
    for track_id in chosen:
        strip = animal_strip(images, results.tracks, track_id, 6)
        strips[track_id] = data_address(Image.fromarray(strip))
        progress("Drawing close-ups", len(strips), len(chosen))
    return strips


def _brightest_region_um(image: TiledImage) -> list[float] | None:
    """The square of `_DETAIL_PX` with the most light, unless the whole field shows as much."""
    if not len(image.tiles) or min(image.grid.shape) < _DETAIL_PX:
        return None
    light = np.zeros(image.places.max(axis=0) + 1)
    light[*image.places.T] = image.tiles.sum(axis=(1, 2))
    light = ndimage.gaussian_filter(light, _DETAIL_PX / image.tile_size / 4, mode="constant")
    centre = (np.array(np.unravel_index(light.argmax(), light.shape)) + 0.5) * image.tile_size
    first = np.clip(centre - _DETAIL_PX // 2, 0, np.subtract(image.grid.shape, _DETAIL_PX)) // 1
    return list(image.grid.to_um(np.array([first, first + _DETAIL_PX]) - 0.5).ravel().tolist())


def _longest(results: Results, column: str) -> list[int]:
    """Track IDs, by the number of frames in which `column` is known."""
    counts = results.tracks.groupby("particle")[column].count()
    return list(counts[counts > 0].sort_values(ascending=False, kind="stable").index.tolist())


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
        axes.set(ylabel=label, ylim=(0, max(1.2 * np.nan_to_num(percent).max(), 1)))
    if unconverged.any():
        unexplained.legend(frameon=False)
    lit.set(xlabel="time (s)")
    return figure


def data_address(picture: Image.Image | Figure) -> str:
    png = io.BytesIO()
    if isinstance(picture, Figure):
        legible(picture).savefig(png, format="png", dpi=_PLOT_DPI, metadata={"Software": None})
    else:
        picture.save(png, "PNG")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
