"""What is drawn over a picture: scale bar, time, tracks and the sensors' outlines."""

import functools
import math
from collections.abc import Sequence

import matplotlib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from gapless.optics import Grid, Instrument
from gapless.optics.geometry import sensor_outlines_um
from gapless.tracking.styling import font_with, printable, track_colour

Colour = tuple[int, int, int]

_WHITE, _BLACK, _OUTLINE = (255, 255, 255), (0, 0, 0), (60, 85, 120)
STIMULUS_COLOUR = "#3fa9ff"


def particle_colour(particle: int) -> Colour:
    """A track's colour as (r, g, b) from 0 to 255.

    Args:
        particle: Its track ID.
    """
    red, green, blue = ImageColor.getrgb(track_colour(particle))[:3]
    return red, green, blue


def time_colours(shares: ArrayLike) -> NDArray[np.float32]:
    """(..., 3) from 0 to 1: blue at the start (share 0) to red at the end, all bright on black."""
    palette = matplotlib.colormaps["turbo"](np.linspace(0.1, 0.9, 256))[:, :3].astype(np.float32)
    palette /= palette.max(axis=1, keepdims=True)
    return np.asarray(palette[np.clip(np.multiply(shares, 255), 0, 255).astype(np.uint8)])


def time_label(t_s: float, step_s: float = 0.01) -> str:
    """With the decimals that tell apart frames `step_s` apart."""
    decimals = min(4, max(1, math.ceil(-math.log10(step_s) - 0.01))) if step_s > 0 else 2
    return f"{t_s:.{decimals}f} s"


def round_length(longest_um: float) -> tuple[float, str]:
    """The longest scale bar of 1, 2 or 5 times a power of ten that fits, and its label."""
    decade = 10.0 ** math.floor(math.log10(longest_um))
    length_um = max(step for step in (1, 2, 5) if step * decade <= longest_um * 1.001) * decade
    return length_um, f"{length_um / 1000:g} mm" if length_um >= 1000 else f"{length_um:g} µm"


class Annotator:
    """Draws on an RGB picture whose pixels are those of `view`."""

    def __init__(self, picture: Image.Image, view: Grid) -> None:
        self.picture = picture
        self._view = view
        self._draw = ImageDraw.Draw(picture)
        self._em = max(13, round(max(picture.size) / 50))

    def caption(self, text: str) -> None:
        """Write in the top left corner."""
        self._text((0.7 * self._em, 0.7 * self._em), text, "lt")

    def stimuli(self, names: Sequence[str]) -> None:
        """A coloured frame round the picture, with the names in the top right corner."""
        em, (width, height) = self._em, self.picture.size
        self._draw.rectangle((0, 0, width - 1, height - 1), None, STIMULUS_COLOUR, max(2, em // 4))
        for line, name in enumerate(names):
            right, base = width - 0.7 * em, (1.45 + 1.3 * line) * em
            for letter in reversed(printable(name)):  # each may need a font of its own
                font = _font(em, letter)
                self._draw.text((right, base), letter, STIMULUS_COLOUR, font, "rs")
                right -= self._draw.textlength(letter, font)

    def scale_bar(self) -> None:
        """A bar of a round length, in the bottom right corner."""
        length_um, label = round_length(self.picture.width * self._view.pixel_um / 4)
        length_px = round(length_um / self._view.pixel_um)
        right, bottom = (side - self._em for side in self.picture.size)
        top = bottom - max(2, self._em // 5)
        self._draw.rectangle((right - length_px - 1, top - 1, right, bottom + 1), _BLACK)
        self._draw.rectangle((right - length_px, top, right - 1, bottom), _WHITE)
        half = self._draw.textlength(label, _font(self._em)) / 2
        self._text(
            (min(right - length_px / 2, right + 4 - half), top - 0.4 * self._em), label, "ms"
        )

    def time_bar(self, first: str, last: str) -> None:
        """The key to `time_colours`, in the bottom left corner."""
        em, width = self._em, self.picture.width // 3
        height = max(3, em // 2)
        colours = (255 * time_colours(np.tile(np.linspace(0, 1, width), (height, 1)))).astype("u1")
        top = self.picture.height - em - height
        self.picture.paste(Image.fromarray(colours), (em, top))
        self._text((em, top - 0.4 * em), first, "ls")
        self._text((em + width, top - 0.4 * em), last, "rs")

    def tails(self, tails: pd.DataFrame) -> None:
        """Each particle's path in the rows' order, with its number at the end."""
        points = self._to_xy(tails[["y_um", "x_um"]].to_numpy(float))
        known = np.isfinite(points).all(axis=1)
        particles, points = tails["particle"].to_numpy()[known], points[known]
        width = max(1, round(self._em / 14))
        for particle in np.unique(particles).tolist():
            # Far outside the picture, coordinates would overflow the drawing's integers.
            path = np.clip(points[particles == particle], -1e6, 1e6)
            colour, (x, y) = particle_colour(int(particle)), path[-1].tolist()
            self._draw.line(path.ravel().tolist(), colour, width)
            self._draw.circle((x, y), width + 1, colour)
            if 0 <= x < self.picture.width and 0 <= y < self.picture.height:
                place = (x + 0.4 * self._em, y - 0.4 * self._em)
                self._text(place, str(int(particle)), "ls", colour, 0.65)

    def sensors(self, instrument: Instrument) -> None:
        """Outline what each sensor sees through the undiffracted beam."""
        for corners_um in sensor_outlines_um(instrument):
            self._draw.polygon(self._to_xy(corners_um).ravel().tolist(), outline=_OUTLINE)

    def _to_xy(self, points_um: ArrayLike) -> NDArray[np.float64]:
        return self._view.to_pixels(points_um).round()[..., ::-1]

    def _text(
        self,
        place: tuple[float, float],
        text: str,
        anchor: str,
        colour: Colour = _WHITE,
        scale: float = 1.0,
    ) -> None:
        font = _font(max(11, round(scale * self._em)))
        self._draw.text(place, text, colour, font, anchor, stroke_width=1, stroke_fill=_BLACK)


@functools.cache
def _font(size_px: int, letter: str = "µ") -> ImageFont.FreeTypeFont:
    entry = font_with(letter)
    assert entry is not None
    return ImageFont.truetype(entry.fname, size_px)
