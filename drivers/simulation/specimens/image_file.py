"""Any image file as a specimen."""

import warnings
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from gapless.drivers.simulation.specimens.specimen import (
    Sprite,
    StillSpecimen,
    sample_pixel_um,
    scatter_um,
)
from gapless.errors import GaplessError
from gapless.optics import Instrument

_BRIGHTEST_COUNTS = 30.0
_MOST_PIXELS = 80e6  # drawing takes several copies, at 4 bytes a pixel


def from_image(
    path: Path, instrument: Instrument, count: int, brightness: float, seed: int
) -> StillSpecimen:
    """An image, pixel for pixel: in the field's centre, or `count` times at random places.

    Its darkest value becomes 0, and the 99.9th percentile of the rest 30 counts.
    """
    pixels = _read_grey(path)
    pixels -= pixels.min()
    if not pixels.any():
        raise GaplessError(f"{path} is all one shade; choose an image with something in it")
    pixels *= np.float32(brightness * _BRIGHTEST_COUNTS / np.percentile(pixels[pixels > 0], 99.9))
    rng = np.random.default_rng([seed, 9])
    centres_um = np.zeros((1, 2)) if count == 1 else scatter_um(instrument, count, rng)
    return StillSpecimen(
        Sprite.centred(pixels, at_um, sample_pixel_um(instrument)) for at_um in centres_um
    )


def _read_grey(path: Path) -> NDArray[np.float32]:
    """The file's first image. Transparent parts are dark."""
    try:
        if path.suffix.lower() in (".tif", ".tiff"):
            pixels = _read_tiff(path)
        else:
            with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
                _check_size(path, image.height, image.width)
                if image.mode.startswith(("I", "F")):
                    pixels = np.array(image, np.float32)
                else:
                    grey, opacity = np.moveaxis(np.array(image.convert("RGBA").convert("LA")), 2, 0)
                    pixels = grey * opacity.astype(np.float32)
    except GaplessError:
        raise
    except Image.DecompressionBombError:
        raise _too_large(path, "far more") from None
    except Exception as error:  # decoders raise nearly anything on a damaged file
        raise GaplessError(
            f"{path} cannot be read as an image ({error}); use a PNG, JPEG or TIFF file"
        ) from None
    if pixels.ndim != 2 or not pixels.size or not np.isfinite(pixels).all():
        raise GaplessError(f"{path} is not a flat image of finite values; save one plane of it")
    return pixels


def _check_size(path: Path, height: int, width: int) -> None:
    if height * width > _MOST_PIXELS:
        raise _too_large(path, f"{height} × {width}")


def _too_large(path: Path, size: str) -> GaplessError:
    return GaplessError(
        f"{path} is too large for a specimen, which may have {_MOST_PIXELS / 1e6:g} million pixels "
        f"(it has {size}); crop it, or scale it down"
    )


def _read_tiff(path: Path) -> NDArray[np.float32]:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        _check_size(path, page.imagelength * page.imagedepth, page.imagewidth)
        pixels = page.asarray().astype(np.float32)
        if "S" in page.axes:
            pixels = np.moveaxis(pixels, page.axes.index("S"), 0)
            pixels = pixels[:3].mean(axis=0) if len(pixels) >= 3 else pixels[0]
        return -pixels if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE else pixels
