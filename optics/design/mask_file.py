"""Phase masks as lossless 8-bit images, in which the grey value is the level."""

import json
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

from gapless.errors import GaplessError
from gapless.files import atomic_write, check_new_file
from gapless.optics.design.doe import DoeSettings, Levels
from gapless.optics.instrument import Instrument
from gapless.records import check_format_version
from gapless.version import VERSION

FORMAT_VERSION = 1


def check_mask_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".tif", ".tiff"):
        raise GaplessError(f"{path} would not be a lossless image; end its name in .png or .tif")


def save_mask(
    path: str | Path,
    levels: Levels,
    instrument: Instrument,
    settings: DoeSettings,
    *,
    overwrite: bool = False,
) -> None:
    """Write a PNG or TIFF, by suffix, whose description says how to turn grey into height.

    Args:
        path: The file to write.
        levels: The mask, as `design_mask` gives it.
        instrument: What it was designed for, to store in the description.
        settings: Those that it was designed with.
        overwrite: Whether an earlier file may be replaced.
    """
    path = Path(path)
    check_mask_name(path)
    description = json.dumps(
        {
            "format_version": FORMAT_VERSION,
            "gapless_version": VERSION,
            "level_height_um": settings.level_height_um,
            "settings": settings.model_dump(mode="json"),
            "instrument": instrument.model_dump(mode="json"),
        }
    )
    per_inch = (25400 / settings.pixel_um,) * 2
    check_new_file(path, overwrite)
    with atomic_write(path) as partial:
        if path.suffix.lower() == ".png":
            notes = PngImagePlugin.PngInfo()
            notes.add_text("Description", description)
            Image.fromarray(levels).save(
                partial, "PNG", pnginfo=notes, dpi=per_inch, compress_level=1
            )
        else:
            tifffile.imwrite(
                partial, levels, description=description, resolution=per_inch, metadata=None
            )


def load_mask(path: str | Path) -> tuple[Levels, Instrument, DoeSettings]:
    """Read what `save_mask` wrote.

    Args:
        path: A mask's PNG or TIFF.
    """
    try:
        if Path(path).suffix.lower() == ".png":
            # Opened directly, since `Image.open` takes an image of this size for an attack.
            with PngImagePlugin.PngImageFile(path) as image:
                image.verify()  # decoding alone does not look at the pixels' checksums
            with PngImagePlugin.PngImageFile(path) as image:
                instrument, settings = _described(image.info["Description"], image.size)
                levels = np.array(image)
        else:
            with tifffile.TiffFile(path) as file:
                page = file.pages.first
                instrument, settings = _described(page.description, page.shape)
                levels = page.asarray()
        if levels.dtype != np.uint8 or levels.ndim != 2 or levels.max() >= settings.levels:
            raise ValueError("its grey values are not levels")
    except GaplessError as error:
        raise GaplessError(f"{path}: {error}") from None
    except Exception as error:  # decoders raise nearly anything on a damaged file
        raise GaplessError(
            f"{path} is not a mask as gapless wrote it ({error!r:.100}); design it again"
        ) from None
    return levels, instrument, settings


def _described(description: str, shape: tuple[int, ...]) -> tuple[Instrument, DoeSettings]:
    notes = json.loads(description)
    check_format_version(notes["format_version"], FORMAT_VERSION)
    settings = DoeSettings(**notes["settings"])
    if shape != (settings.size_px,) * 2:
        raise ValueError("it has been resized")
    return Instrument(**notes["instrument"]), settings
