"""What the sensors recorded at one moment of a reconstruction, laid out as they are."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from gapless.app.batch.sources import fingerprint
from gapless.errors import GaplessError
from gapless.optics import Grid
from gapless.optics.geometry import sensor_outlines_um
from gapless.optics.wiring import Wiring
from gapless.progress import Progress
from gapless.recon.background.estimate import find_background
from gapless.storage import Reconstruction, open_recording


def raw_mosaic(
    images: Reconstruction, path: str | Path | None, index: int, view: Grid, progress: Progress
) -> NDArray[np.float32]:
    """The raw frame behind `images[index]`, less its background, on the pixels of `view`.

    Args:
        path: The recording, if it is no longer where it was reconstructed from.
    """
    if not (path := path or images.source.get("path")):
        raise GaplessError(f"{images.path.name} was not made from a file")
    instrument, wiring = images.instrument, Wiring.of(images.instrument)
    with open_recording(path, instrument) as recording:
        if fingerprint(recording) != images.source.get("fingerprint"):
            raise GaplessError(f"{path} is not the recording of {images.path.name}")
        frame = recording.read(int(np.searchsorted(recording.numbers, images.numbers[index])))
        static = None
        if images.settings.get("background_found", {}).get("subtracted"):
            # The reconstruction does not keep its background, so it is found again.
            method = images.settings["background"]
            method = "auto" if isinstance(method, str) else method
            static = find_background(recording, method, progress).without_animals(instrument).counts
    if static is None:
        static = np.median(frame.pixels[..., ::8, ::8], axis=(2, 3), keepdims=True)
    counts = wiring.arrange(np.subtract(frame.pixels, static, dtype=np.float32))
    mosaic = Image.new("F", view.shape[::-1])
    outlines_px = view.to_pixels(sensor_outlines_um(instrument)) + 0.5
    for sensor in frame.arranged(wiring).present_sensors():
        first, last = np.rint(outlines_px[sensor, [0, 2]]).astype(int)
        height, width = np.maximum(last - first, 1).tolist()
        pixels = Image.fromarray(counts[divmod(sensor, counts.shape[1])])
        mosaic.paste(pixels.resize((width, height), Image.Resampling.BOX), first[::-1].tolist())
    return np.asarray(mosaic, np.float32).clip(0)
