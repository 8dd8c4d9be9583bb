"""How tracks and users' words look, alike on the screen, in plots and in exports."""

import contextlib
import functools
import logging
from pathlib import Path

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

# All of middling lightness, so that each shows on a black field and on white paper.
_PALETTE = (
    "#f0803c", "#3d9df2", "#3cb85c", "#ec5fa8", "#c2a500", "#9d7bf5",
    "#14b3b0", "#f24e4e", "#86ad1c", "#cf68e0", "#b98a62", "#7590c8",
)  # fmt: skip
_USUAL_FAMILY = "DejaVu Sans"  # matplotlib's own, which every machine has

_log = logging.getLogger(__name__)


def track_colour(particle: int) -> str:
    """A track's colour as ``#rrggbb``, which is the same wherever it is drawn.

    Args:
        particle: Its track ID.
    """
    return _PALETTE[int(particle) % len(_PALETTE)]


def printable(words: object) -> str:
    """A user's words with a mark in place of each letter that no installed font has."""
    text = " ".join(str(words).split())
    shown = "".join(letter if font_with(letter) else "\N{REPLACEMENT CHARACTER}" for letter in text)
    if shown != text:
        _say_once("Some names cannot be drawn in the plots; install a font that has their letters.")
    return shown


def plain(name: object) -> str:
    """A user's word as a label, which matplotlib must neither hide nor read as mathematics."""
    return printable(name).replace("$", r"\$").lstrip("_")


def legible(figure: Figure) -> Figure:
    """Give each text the further fonts that its letters need, such as Chinese ones."""
    for text in figure.findobj(Text):
        needed = {font.name for font in map(font_with, text.get_text()) if font}
        if further := sorted(needed - {_USUAL_FAMILY, *text.get_fontfamily()}):
            text.set_fontfamily([*text.get_fontfamily(), *further])
    return figure


@functools.cache
def font_with(letter: str) -> font_manager.FontEntry | None:
    """The usual font if it has a letter, or else another upright one that does."""
    for fonts in (_usual_font, _installed_fonts):
        for font in fonts():
            if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font
    return None


def _usual_font() -> list[font_manager.FontEntry]:
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return [font_manager.FontEntry(fname=str(path), name=_USUAL_FAMILY)]


@functools.cache
def _installed_fonts() -> list[font_manager.FontEntry]:
    """matplotlib's own list is made once, and misses what was installed or removed since."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError):  # as for a font of bitmaps
            manager.addfont(path)
    fonts = [
        font for font in manager.ttflist if font.style == "normal" and Path(font.fname).exists()
    ]
    real = [font for font in fonts if not font.name.startswith("Last Resort")]  # which draws boxes
    return sorted(real, key=lambda font: (font.weight != 400, font.name))


@functools.cache
def _say_once(notice: str) -> None:
    _log.warning("%s", notice)
