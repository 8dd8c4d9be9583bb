"""Still pictures of a reconstruction: a frame, the time-coloured projection, an animal's strip."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image

from gapless.app.export import views
from gapless.app.export.drawing import Annotator, time_colours, time_label
from gapless.app.export.track_views import checked_tracks, follow_animal
from gapless.errors import GaplessError
from gapless.optics import Grid, Instrument
from gapless.progress import Progress, no_progress
from gapless.storage import ReconstructedFrame, Reconstruction
from gapless.tracking.results.images import Images

_PROJECTED_FRAMES = 120
_PLATE_FRAMES = 9
_STRIP_GAP_PX = 4
_STRIP_GAP_GREY = 70


@dataclass(frozen=True, eq=False)
class Picture:
    """A drawn image.

    Args:
        rgb: Its colours, shaped (y, x, 3).
        grid: Places its pixels in sample µm.
    """

    rgb: NDArray[np.uint8]
    grid: Grid


class CloseUp(NamedTuple):
    counts: NDArray[np.float32]
    view: Grid
    t_s: float


def draw_frame(
    frame: ReconstructedFrame,
    tails: pd.DataFrame | None = None,
    instrument: Instrument | None = None,
    *,
    size_px: int = 1600,
    region_um: Sequence[float] | None = None,
) -> Image.Image:
    """A frame with its scale bar and time.

    Args:
        frame: As a reconstruction's `read` gives it.
        tails: Paths to draw, with the columns particle, y_um and x_um, oldest row first.
        instrument: If given, its sensors are outlined.
        size_px: The picture's longer side.
        region_um: (top, left, bottom, right); by default the whole field.
    """
    view = views.view_of(views.checked_region(frame.image.grid, region_um), size_px)
    counts = views.resample(frame.image, view)
    annotator = Annotator(views.to_grey(counts, views.white_level([counts])), view)
    if instrument is not None:
        annotator.sensors(instrument)
    if tails is not None and len(tails):
        annotator.tails(tails)
    annotator.caption(time_label(frame.t_s))
    annotator.scale_bar()
    return annotator.picture


def time_projection(
    reconstruction: Images,
    *,
    size_px: int = 1600,
    frames: views.Frames = None,
    region_um: Sequence[float] | None = None,
    annotate: bool = True,
    progress: Progress = no_progress,
) -> Picture:
    """The video in one picture: each pixel at its brightest, coloured by when it was lit.

    Args:
        reconstruction: Or an ordinary video, of which the difference from its plate is shown.
        size_px: The image's longer side.
        frames: A slice or ``"A:B:STEP"``, over which up to 120 frames are spread.
        region_um: (top, left, bottom, right); by default the whole field.
        annotate: Draw the scale bar and the colour bar.
        progress: Told of each frame.
    """
    indices = views.spread(views.chosen_frames(reconstruction, frames), _PROJECTED_FRAMES)
    view = views.view_of(views.checked_region(reconstruction.grids[0], region_um), size_px)
    times_s = reconstruction.times_s[indices]
    shares = (times_s - times_s.min()) / (np.ptp(times_s) or 1)
    brightest, weights, moments = np.zeros((3, view.shape[0] * view.shape[1]), np.float32)
    plate = None
    if not isinstance(reconstruction, Reconstruction):  # an ordinary video's plate is not black
        samples = views.spread(indices, _PLATE_FRAMES)
        plate = np.median([views.read_view(reconstruction, i, view).ravel() for i in samples], 0)
    for done, (index, share) in enumerate(zip(indices, shares, strict=True)):
        progress("Projecting", done, len(indices))
        counts = views.read_view(reconstruction, index, view).ravel()
        counts = counts if plate is None else np.abs(counts - plate)
        lit = np.flatnonzero(counts > 0)
        brightest[lit] = np.maximum(brightest[lit], counts[lit])
        weights[lit] += counts[lit] ** 2
        moments[lit] += counts[lit] ** 2 * share
    progress("Projecting", len(indices), len(indices))
    shade = views.shades(brightest, views.white_level([brightest]))[:, None]
    colours = time_colours(moments / np.maximum(weights, np.finfo(np.float32).tiny))
    rgb = (255 * shade * colours).astype(np.uint8).reshape(*view.shape, 3)
    if annotate:
        annotator = Annotator(Image.fromarray(rgb), view)
        annotator.time_bar(time_label(times_s.min()), time_label(times_s.max()))
        annotator.scale_bar()
        rgb = np.array(annotator.picture)
    return Picture(rgb, view)


def animal_strip(
    reconstruction: Images,
    tracks: pd.DataFrame,
    particle: int,
    count: int = 8,
    *,
    size_px: int = 240,
    frames: views.Frames = None,
    progress: Progress = no_progress,
) -> NDArray[np.uint8]:
    """Close-ups of an animal side by side, on one brightness scale, as (y, x, 3).

    Args:
        reconstruction: Or an ordinary video.
        tracks: A table with the columns frame, particle, y_um and x_um.
        particle: The animal's track ID.
        count: The most close-ups. They are spread over its track.
        size_px: The width of each.
        frames: A slice or ``"A:B:STEP"`` to keep within.
        progress: Told of each close-up.
    """
    if count < 1:
        raise GaplessError(f"a strip of {count} frames is empty; use 1 or more")
    indices = views.chosen_frames(reconstruction, frames)
    panels = close_ups(
        reconstruction, checked_tracks(tracks), particle, indices, count, size_px, progress
    )
    white, (height, width) = views.white_level(p.counts for p in panels), panels[0].view.shape
    step = width + _STRIP_GAP_PX
    strip = np.full((height, len(panels) * step - _STRIP_GAP_PX, 3), _STRIP_GAP_GREY, np.uint8)
    step_s = float(np.abs(np.diff([panel.t_s for panel in panels])).min(initial=0.01))
    for n, panel in enumerate(panels):
        annotator = Annotator(views.to_grey(panel.counts, white), panel.view)
        annotator.caption(time_label(panel.t_s, step_s))
        if n == len(panels) - 1:
            annotator.scale_bar()
        strip[:, n * step : n * step + width] = np.asarray(annotator.picture)
    return strip


def close_ups(
    reconstruction: Images,
    tracks: pd.DataFrame,
    particle: int,
    indices: NDArray[np.int64],
    count: int,
    size_px: int,
    progress: Progress = no_progress,
) -> list[CloseUp]:
    """At most `count`, spread over those of the frames in which the animal is tracked."""
    regions_um = follow_animal(reconstruction, tracks, particle, indices)
    indices, found = views.spread(np.array(list(regions_um)), count), []
    for index in indices:
        view = views.view_of(regions_um[index], size_px)
        counts = views.read_view(reconstruction, index, view)
        found.append(CloseUp(counts, view, float(reconstruction.times_s[index])))
        progress("Drawing", len(found), len(indices))
    return found


def with_stimuli(
    pictures: Iterable[Image.Image], reconstruction: Images, indices: Sequence[int]
) -> Iterator[Image.Image]:
    """The frames' pictures, marked during a stimulus. One between two frames marks the next."""
    times_s, stimuli = reconstruction.times_s, reconstruction.record.stimuli()
    step_s = views.step_s(times_s[list(indices)] if len(indices) > 1 else times_s)
    for index, picture in zip(indices, pictures, strict=True):
        number = reconstruction.numbers[index]
        names = {
            onset.name
            for onset, end in stimuli
            if onset.frame <= number
            and (end is None or number < end.frame or times_s[index] - onset.t_s < 0.999 * step_s)
        }
        if names:
            Annotator(picture, reconstruction.grids[0]).stimuli(sorted(names))
        yield picture
