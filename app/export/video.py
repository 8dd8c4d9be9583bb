"""Frames with their tracks drawn in, and MP4 that ordinary players open."""

from __future__ import annotations

import contextlib
import itertools
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image

from gapless.app.export import views
from gapless.app.export.drawing import Canvas, time_label
from gapless.app.export.following import tails_at
from gapless.errors import GaplessError
from gapless.optics.grid import RegionLike
from gapless.tracking.footage.movie import ffmpeg_program

if TYPE_CHECKING:
    from gapless.tracking.results.images import Images

_TAIL_S = 5.0
_BRIGHTNESS_SAMPLES = 9
_PLAYABLE_FPS = (5.0, 30.0)
# H.264 with 4:2:0 colour and the index first is what browsers, QuickTime and slides all play.
_ENCODING = (
    "-vf scale=out_color_matrix=bt709 -colorspace bt709 -pix_fmt yuv420p "
    "-c:v libx264 -preset veryfast -crf 18 -movflags +faststart -f mp4"
)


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
        canvas = Canvas(views.to_grey(views.read_view(reconstruction, index, view), white), view)
        if tracks is not None:
            canvas.tails(tails_at(tracks, reconstruction, index, _TAIL_S))
        canvas.caption(time_label(reconstruction.times_s[index], step_s))
        canvas.scale_bar()
        yield canvas.picture


def playing_rate_fps(times_s: NDArray[np.float64]) -> float:
    """Real time where a player can show it; faster recordings are slowed, keeping every frame."""
    return float(np.clip(1 / views.step_s(times_s), *_PLAYABLE_FPS))


def write_mp4(path: Path, pictures: Iterator[Image.Image], fps: float, comment: str) -> None:
    first = next(pictures)
    try:
        program = ffmpeg_program()
    except RuntimeError:
        raise GaplessError("ffmpeg was not found; install it, or export .ome.tif") from None
    source = f"-f rawvideo -pix_fmt rgb24 -s {first.width}x{first.height} -r {fps:.6g} -i pipe:0"
    command = [program, "-v", "error", *source.split(), *_ENCODING.split()]
    command += ["-metadata", f"comment={comment}", f"file:{path}"]
    with tempfile.TemporaryFile() as log:
        encoder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        assert encoder.stdin is not None
        try:
            for picture in itertools.chain([first], pictures):
                data = picture.tobytes()
                try:
                    encoder.stdin.write(data)
                except OSError:  # it has stopped, and its log says why
                    break
        except BaseException:
            encoder.kill()
            raise
        finally:
            with contextlib.suppress(OSError):
                encoder.stdin.close()
            encoder.wait()
        if encoder.returncode:
            log.seek(0)
            raise OSError(f"ffmpeg: {' '.join(log.read(300).decode(errors='replace').split())}")
