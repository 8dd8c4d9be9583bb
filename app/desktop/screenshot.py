"""The PNG files of `--screenshot`."""

from pathlib import Path

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from gapless.errors import GaplessError
from gapless.files import atomic_write, check_new_file
from gapless.version import VERSION


def check_screenshot(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a name that could not or must not be written."""
    if path.suffix.lower() != ".png":
        raise GaplessError(f"the screenshot {path} would be a PNG file; end its name in .png")
    check_new_file(path, overwrite)


def save_screenshot(image: Image.Image, path: Path) -> None:
    """Write to a name that `check_screenshot` has allowed."""
    text = PngInfo()
    text.add_text("gapless_version", VERSION)
    with atomic_write(path) as partial:
        image.save(partial, "PNG", pnginfo=text)
