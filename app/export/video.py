"""Frames with their tracks drawn in, and MP4 that ordinary players open."""

import itertools
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image

from gapless.app.export import views
from gapless.app.export.drawing import Annotator, time_label
from gapless.app.export.track_views import tails_at
from gapless.optics.grid import RegionLike
from gapless.tracking.results.images import Images

_TAIL_S = 5.0
_BRIGHTNESS_SAMPLES = 9
_PLAYABLE_FPS = (5.0, 30.0)


def drawn_frames(
    reconstruction: Images,
    regions_um: Mapping[int, RegionLike],
    size_px: int,
    tracks: pd.DataFrame | None,
) -> Iterator[Image.Image]:
    """Each frame's region with tails, scale bar and time, all on one brightness scale."""
    grids = {index: views.view_of(region, size_px) for index, region in regions_um.items()}
    samples = views.spread(np.array(list(grids)), _BRIGHTNESS_SAMPLES)
    white = views.white_level(views.read_view(reconstruction, i, grids[i]) for i in samples)
    step_s = min(views.step_s(reconstruction.times_s), 1.0)
    for index, view in grids.items():
        annotator = Annotator(
            views.to_grey(views.read_view(reconstruction, index, view), white), view
        )
        if tracks is not None:
            annotator.tails(tails_at(tracks, reconstruction, index, _TAIL_S))
        annotator.caption(time_label(reconstruction.times_s[index], step_s))
        annotator.scale_bar()
        yield annotator.picture


def playing_rate_fps(times_s: NDArray[np.float64]) -> float:
    """Real time where a player can show it; faster recordings are slowed, keeping every frame."""
    return float(np.clip(1 / views.step_s(times_s), *_PLAYABLE_FPS))


def write_mp4(path: Path, pictures: Iterator[Image.Image], fps: float, comment: str) -> None:
    """H.264 with 4:2:0 colour and the index first, which browsers, QuickTime and slides play."""
    import av  # which a machine that only reconstructs may lack

    first = next(pictures)
    with av.open(f"file:{path}", "w", "mp4", container_options={"movflags": "+faststart"}) as file:
        file.metadata["comment"] = comment
        options = {"preset": "veryfast", "crf": "18", "colorspace": "bt709", "color_range": "tv"}
        video = file.add_stream("libx264", Fraction(fps).limit_denominator(1001), options)
        video.width, video.height, video.pix_fmt = *first.size, "yuv420p"
        for picture in itertools.chain([first], pictures):
            rgb = av.VideoFrame.from_ndarray(np.asarray(picture), "rgb24")
            frame = rgb.reformat(format="yuv420p", dst_colorspace="ITU709", dst_color_range="MPEG")
            file.mux(video.encode(frame))
        file.mux(video.encode())
