"""Filling the report's template. It escapes every value, so text from files stays text."""

import logging
import re
from contextlib import ExitStack
from datetime import datetime
from importlib import resources
from pathlib import Path

import jinja2

from gapless import tracking
from gapless.app.report import content, pictures
from gapless.errors import GaplessError
from gapless.files import atomic_write
from gapless.progress import Progress, no_progress
from gapless.tracking import Results
from gapless.tracking.results.images import Images
from gapless.version import VERSION
from gapless.wording import date

NAME = "report.html"
FORMAT_VERSION = 1
_SIGNATURE = b'<meta name="generator" content="gapless '
_PICTURE = re.compile(r'<img id="(\w+)" src="(data:image/png;base64,[\w+/=]+)"')

_log = logging.getLogger(__name__)


def write_report(
    results: Results, images: Images | None = None, progress: Progress = no_progress
) -> Path:
    """Write ``report.html`` in the results' folder, and return its path.

    Args:
        results: Results that have a folder.
        images: Their images, if these are open already.
        progress: Told of what is drawn. An exception from it leaves the page as it was.
    """
    if results.folder is None:
        raise GaplessError("these results have no folder yet; save them first")
    check_replaceable(results.folder)
    path, warnings = results.folder / NAME, []
    with ExitStack() as stack:
        if images is None:
            try:
                images = results.open_images()
                stack.push(images)
            except GaplessError as error:
                warnings.append(f"This report lacks the images: {error}.")
                _log.warning("%s", warnings[0])
        drawn = pictures.track_pictures(results, images, progress)
        close_ups, images_key = {}, ""
        if images is not None:
            close_ups = pictures.close_ups(images, results, progress)
            has_animals = not results.notice
            images_key = f"{images.identity}-{len(results.numbers)}-{has_animals:d}"
            earlier = _earlier_pictures(path, images_key)
            drawn |= earlier or pictures.image_pictures(images, has_animals, progress)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files(__package__).joinpath(NAME).read_text("utf-8")
    page = environment.from_string(template).render(
        version=VERSION,
        format_version=FORMAT_VERSION,
        written=date(datetime.now().astimezone()),
        images_key=images_key,
        pictures=drawn,
        close_ups=close_ups,
        warnings=warnings + content.warnings(results, images),
        **content.sections(results, images),
    )
    with atomic_write(path) as draft:
        draft.write_bytes(page.encode("utf-8", "replace"))
    return path


def refresh_report(results: Results, progress: Progress = no_progress) -> Path | None:
    """Write the report in the results' folder again, if there is one, and return its path.

    Args:
        results: With the corrections that the report is to show.
        progress: Told of the frames that are drawn.
    """
    if results.folder is None or not _is_report(results.folder / NAME):
        return None
    return write_report(results, progress=progress)


def load_results(folder: str | Path) -> Results:
    """Open tracking results with their corrections. Saving them also updates their report.

    Args:
        folder: One that `analyze`, `track` or `Results.save` wrote.
    """
    results = tracking.load_results(folder)
    results.on_save.append(refresh_report)
    return results


def check_replaceable(folder: Path) -> None:
    """Refuse a folder in which the report would replace a page of somebody else's."""
    if (folder / NAME).exists() and not _is_report(folder / NAME):
        raise GaplessError(f"{folder / NAME} is not ours, so it stays; choose another folder")


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _SIGNATURE in file.read(512)


def _earlier_pictures(path: Path, images_key: str) -> dict[str, str]:
    """The slow pictures that no correction changes, from the last report on the same images."""
    page = path.read_text("utf-8", "replace") if path.is_file() else ""
    if f'<meta name="images" content="{images_key}">' not in page:
        return {}
    return {key: address for key, address in _PICTURE.findall(page) if key in pictures.OF_IMAGES}
