"""The background of a recording, from frames spread over it, in bounded memory."""

import logging
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.progress import Progress, no_progress
from gapless.recon.background import blocks
from gapless.recon.background.blocks import Balance, Floats
from gapless.recon.background.file import check_counts, load_background
from gapless.recon.sampling import spread_indices
from gapless.storage import Frame, Recording
from gapless.storage.recording import Pixels

BackgroundMethod = str | float | Path | Floats | None
"""``"auto"``, ``"none"``, a percentile, a saved background's path, or the counts themselves."""

_SAMPLES = 48
_FLOOR_PERCENTILE = 5  # above the minimum, so that one dim frame does not set the floor
_DIPPED_SHARE = 0.02
_LEAST_FRAMES = 4
_LEAST_SPAN_S = 1.0  # in less, a slow animal cannot be told from a still object
_STAGE = "Background"

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Background:
    """A background, and a sentence for the user on what it holds."""

    counts: Floats | None
    """(row, column, y, x), black level included. None: remove only the black level."""
    note: str
    doubtful: bool = False
    """Whether the note is a warning."""

    def announce(self) -> None:
        logger.log(logging.WARNING if self.doubtful else logging.INFO, "%s", self.note)


def estimate_background(
    recording: Recording, method: BackgroundMethod = "auto", progress: Progress = no_progress
) -> Floats | None:
    """The static counts (row, column, y, x), or None where only the black level should go.

    ``"auto"`` takes a low percentile over time, then averages the frames that lie within noise of
    it, which removes the offset that noise gives a percentile. A number is that plain percentile.
    """
    background = find_background(recording, method, progress)
    background.announce()
    return background.counts


def parse_method(method: BackgroundMethod) -> BackgroundMethod:
    """The method in its one spelling: ``"auto"``, ``"none"``, a float, a `Path` or counts."""
    if method is None:  # what `estimate_background` gives when there is none
        return "none"
    if isinstance(method, np.ndarray):
        return np.ascontiguousarray(method, np.float32)
    if isinstance(method, str) and method.lower() in ("auto", "none"):
        return method.lower()
    try:
        percentile = np.nan if isinstance(method, Path) else float(method)
    except ValueError:
        percentile = np.nan
    if 0 <= percentile <= 100:
        return percentile
    if isinstance(method, str | Path) and Path(method).is_file():
        return Path(method)
    raise GaplessError(
        f"the background is '{method}'; use auto, none, a percentile from 0 to 100, "
        "or a saved background's file"
    )


def method_name(method: BackgroundMethod) -> str | float:
    """How settings record a method. Counts, from a file or not, go by their checksum."""
    method = parse_method(method)
    if isinstance(method, str | float):
        return method
    assert isinstance(method, Path | np.ndarray)
    if isinstance(method, np.ndarray):
        return f"given ({zlib.crc32(method.data):08x})"
    checksum = 0
    with method.open("rb") as file:
        while part := file.read(1 << 24):
            checksum = zlib.crc32(part, checksum)
    return f"given ({checksum:08x})"


def find_background(
    recording: Recording, method: BackgroundMethod = "auto", progress: Progress = no_progress
) -> Background:
    """As `estimate_background`, but return the note with the counts in place of logging it."""
    method = parse_method(method)
    if isinstance(method, np.ndarray):
        check_counts(method, recording.instrument)
        return Background(method, "The background is the one given.")
    if method == "none":
        return Background(None, "Only the black level is removed, as asked.")
    if isinstance(method, Path):
        counts = load_background(method, recording.instrument)
        return Background(counts, f"The background is the one saved in {method.name}.")
    indices = spread_indices(len(recording), _SAMPLES)
    if isinstance(method, float):
        if len(indices) < 2:
            raise GaplessError(
                "a single frame is its own percentile, and would vanish; use --background none"
            )
        counts = _percentile(recording, indices, method, progress).astype(np.float32)
        return Background(counts, f"The background is percentile {method:g} over time.")
    if len(indices) < 2:
        return Background(None, "A snapshot has no background: only the black level is removed.")
    if len(indices) < _LEAST_FRAMES or np.ptp(recording.times_s) < _LEAST_SPAN_S:
        return _too_short(recording)
    return _automatic(recording, indices, progress)


def _too_short(recording: Recording) -> Background:
    return Background(
        None,
        f"The clip ({len(recording)} frames, {np.ptp(recording.times_s):.3g} s) is too short for "
        "the animals to have moved off their places: only the black level is removed.",
    )


def _automatic(recording: Recording, indices: list[int], progress: Progress) -> Background:
    clear, balance = _survey(recording, indices, progress)
    if balance.too_soon:
        progress(_STAGE, len(indices), len(indices))
        return _too_short(recording)
    counts, seen = np.zeros(recording.instrument.frame_shape, np.float32), np.zeros_like(clear[0])
    for sample, frame in enumerate(_read(recording, indices, progress, 1, 2)):
        for sensor in np.ndindex(counts.shape[:2]):
            now = clear[sample // 8][sensor] >> sample % 8 & 1
            seen[sensor] += now
            blocks.blend(counts[sensor], frame.pixels[sensor], now / np.maximum(seen[sensor], 1))
    return _described(counts, balance)


def _survey(
    recording: Recording, indices: list[int], progress: Progress
) -> tuple[NDArray[np.uint8], Balance]:
    """When each block was clear, as (sample, row, column, y, x) with eight samples to a byte."""
    shape = recording.instrument.frame_shape
    grid = [-(-length // blocks.BLOCK_PX) for length in shape[2:]]
    means = np.empty((*shape[:2], len(indices), *grid), np.float32)
    delivered = np.empty((*shape[:2], len(indices)), bool)
    for sample, frame in enumerate(_read(recording, indices, progress, 0, 2)):
        delivered[..., sample] = _delivered(frame)
        for sensor in np.ndindex(shape[:2]):
            means[sensor][sample] = blocks.block_means(frame.pixels[sensor])
    delivered &= _illuminated(means, delivered)

    balance, packed = Balance(), np.zeros((-(-len(indices) // 8), *shape[:2], *grid), np.uint8)
    for sensor in np.ndindex(shape[:2]):
        if delivered[sensor].any():
            clear = np.zeros(means[sensor].shape, bool)
            clear[delivered[sensor]], part = _find_clear(means[sensor][delivered[sensor]])
            packed[:, *sensor] = np.packbits(clear, axis=0, bitorder="little")
            balance += part
    return packed, balance


def _described(counts: Floats, balance: Balance) -> Background:
    note = f"{balance.static_share:.0%} of the light never moves and is removed as background"
    mostly_static, takes_animals = balance.static_share > 0.5, balance.erased_share > 0.1
    if takes_animals:
        note += f", with about {balance.erased_share:.0%} of the animals' own, where they lingered"
    if mostly_static:
        note += "; if the specimen itself is still, use --background none"
    return Background(counts, note + ".", mostly_static or takes_animals)


def _illuminated(means: Floats, delivered: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The samples taken with the lamp on. Dark ones would set every block's floor."""
    contrast = means[..., ::4, ::4].std(axis=(3, 4)) * delivered
    contrast = contrast.sum(axis=(0, 1)) / np.maximum(delivered.sum(axis=(0, 1)), 1)
    return np.asarray(contrast >= 0.5 * np.median(contrast))


def _find_clear(means: Floats) -> tuple[NDArray[np.bool_], Balance]:
    """When nothing covered each block of one sensor, from its means shaped (sample, y, x)."""
    if len(means) < 2:
        return np.ones(means.shape, bool), Balance()
    black = np.quantile(means[:, ::2, ::2], 0.1, axis=(1, 2), keepdims=True)
    means = means - (black - np.median(black))  # the black level drifts as a sensor warms
    noise = blocks.block_noise(np.diff(means, axis=0))
    ordered = np.sort(means, axis=0)
    floor = ordered[len(means) * _FLOOR_PERCENTILE // 100]
    # A few blocks under the floor were uncovered for a moment. Many mean that the lamp dipped.
    under = means < floor - blocks.tolerance(floor, noise)
    under &= under.mean(axis=(1, 2), keepdims=True) < _DIPPED_SHARE
    floor = np.where(under, means, floor).min(axis=0)
    covered = np.abs(means - floor) > blocks.tolerance(floor, noise)
    clear = ~blocks.widened(covered)
    # Beside a busy block, a little of an animal's edge is better than the noise of few frames.
    clear = np.where(clear.sum(axis=0) >= _LEAST_FRAMES, clear, ~covered)
    return clear, Balance.weigh(floor, means.mean(axis=0), ordered[-1], noise)


def _percentile(
    recording: Recording, indices: list[int], percentile: float, progress: Progress
) -> Pixels:
    """Each pixel's nearest-rank percentile, one bit a pass, so that no frame need be kept."""
    delivered, highest = np.zeros(recording.instrument.frame_shape[:2], np.int64), 0
    for frame in _read(recording, indices, progress, 0, 9):
        delivered += _delivered(frame)
        highest = max(highest, int(frame.pixels.max()))
    rank = np.rint(percentile / 100 * (delivered - 1)).astype(np.int8)
    value, lower = np.zeros_like(frame.pixels), np.zeros(frame.pixels.shape, np.uint8)
    del frame
    bits = highest.bit_length()
    for done, bit in enumerate(reversed(range(bits)), start=1):
        value += 1 << bit
        lower[...] = 0
        for frame in _read(recording, indices, progress, done, bits + 1):
            for sensor in map(tuple, np.argwhere(_delivered(frame))):
                lower[sensor] += frame.pixels[sensor] < value[sensor]
        del frame
        for sensor in np.ndindex(delivered.shape):
            value[sensor][lower[sensor] > rank[sensor]] -= 1 << bit
    return value


def _delivered(frame: Frame) -> NDArray[np.bool_]:
    return np.ones(frame.pixels.shape[:2], bool) if frame.missing is None else ~frame.missing


def _read(
    recording: Recording, indices: list[int], progress: Progress, passes_done: int, passes: int
) -> Iterator[Frame]:
    """Each frame overwrites the one before, since a frame may be a sixth of the memory."""
    pixels = np.empty(recording.instrument.frame_shape, recording.dtype)
    for done, index in enumerate(indices, start=passes_done * len(indices) + 1):
        yield recording.read(index, pixels)
        progress(_STAGE, done, passes * len(indices))
