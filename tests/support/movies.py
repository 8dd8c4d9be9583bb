"""Movies as cameras and converters write them."""

from fractions import Fraction

import av
import numpy as np

H264 = {"codec": "libx264", "pixels": "yuv420p", "g": "12", "bf": "2", "crf": "8"}


def write_movie(
    path, frames, fps=10, *, codec, pixels="yuv420p", ticks=None, aspect=1, degrees=0, **options
):
    """Grey frames, each at its tick of 1 / fps. `aspect` is a pixel's width over its height."""
    index_first = {"movflags": "+faststart"} if path.suffix == ".mp4" else {}
    with av.open(str(path), "w", container_options=index_first) as file:
        video = file.add_stream(codec, fps, options)
        video.height, video.width, video.pix_fmt = *frames.shape[1:], pixels
        video.codec_context.sample_aspect_ratio = Fraction(aspect)
        if degrees:
            video.set_display_rotation(degrees)
        for tick, grey in zip(range(len(frames)) if ticks is None else ticks, frames, strict=True):
            if pixels == "pal8":
                palette = np.arange(256, dtype=np.uint8)[::-1, None].repeat(4, axis=1)
                frame = av.VideoFrame.from_ndarray((255 - grey, palette), pixels)
            elif grey.dtype == np.uint8:
                frame = av.VideoFrame.from_ndarray(np.dstack([grey] * 3), "rgb24")
            else:
                frame = av.VideoFrame.from_ndarray(grey, pixels)
            frame.pts = int(tick)
            file.mux(video.encode(frame))
        file.mux(video.encode())
    return path


def read_movie(path):
    """Its RGB frames."""
    with av.open(f"file:{path}") as file:
        return [frame.to_ndarray(format="rgb24") for frame in file.decode(video=0)]
