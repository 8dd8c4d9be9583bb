"""The background of a recording, from frames spread over it, in bounded memory."""

import logging
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics.wiring import Wiring
from gapless.progress import Progress, no_progress
from gapless.recon.background.averaging import (
    LEAST_FRAMES,
    Survey,
    average_clear,
    delivered,
    survey_frames,
)
from gapless.recon.background.blocks import MOST_ERASED, Floats
from gapless.recon.background.crossings import mend_crossings, rarely_clear
from gapless.recon.background.file import check_counts, load_background
from gapless.recon.background.landmarks import REACH_PX
from gapless.recon.background.motion import follow_chip
from gapless.recon.sampling import spread_indices
from gapless.recon.stalling import mark_stalled
from gapless.storage import Frame, Recording
from gapless.storage.recording import Pixels

BackgroundMethod = str | float | Path | Floats | None
"""``"auto"``, ``"none"``, a percentile, a saved background's path, or the counts themselves."""

_SAMPLES = 48
_CROSSING_SAMPLES = 160
_ALL_STATIC = 0.9999  # of the light; one larva in a whole field of pillars is more than the rest
_STRAYED_SHARE = 0.2
_NOTABLE_DRIFT_PX = 0.25
_LEAST_SPAN_S = 1.0  # in less, a slow animal cannot be told from a static object
_STAGE = "Background"

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class BackgroundEstimate:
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

    Args:
        recording: Frames are sampled from its first to its last.
        method: ``"auto"`` averages each pixel over the frames in which nothing covers it, after
            undoing the lamp's flicker and the chip's drift. A number from 0 to 100 is that plain
            percentile over time. ``"none"`` gives None, and a path gives a saved background.
        progress: Called as the frames are read.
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
) -> BackgroundEstimate:
    """As `estimate_background`, but return the note with the counts in place of logging it."""
    method = parse_method(method)
    if isinstance(method, np.ndarray):
        check_counts(method, recording.instrument)
        return BackgroundEstimate(method, "The background is the one given.")
    if method == "none":
        return BackgroundEstimate(None, "Only the black level is removed, as asked.")
    if isinstance(method, Path):
        counts = load_background(method, recording.instrument)
        return BackgroundEstimate(counts, f"The background is the one saved in {method.name}.")
    indices = spread_indices(len(recording), _SAMPLES)
    if isinstance(method, float):
        if len(indices) < 2:
            raise GaplessError(
                "a single frame is its own percentile, and would vanish; use --background none"
            )
        percentile = _percentile(recording, indices, method, progress)
        counts = Wiring.of(recording.instrument).inverse().arrange(percentile).astype(np.float32)
        return BackgroundEstimate(counts, f"The background is percentile {method:g} over time.")
    if len(indices) < 2:
        return BackgroundEstimate(
            None, "A snapshot has no background: only the black level is removed."
        )
    if len(indices) < LEAST_FRAMES or np.ptp(recording.times_s) < _LEAST_SPAN_S:
        return _too_short(recording)
    return _automatic(recording, indices, progress)


def _too_short(recording: Recording) -> BackgroundEstimate:
    return BackgroundEstimate(
        None,
        f"The clip ({len(recording)} frames, {np.ptp(recording.times_s):.3g} s) is too short for "
        "the animals to have moved off their places: only the black level is removed.",
    )


def _automatic(recording: Recording, indices: list[int], progress: Progress) -> BackgroundEstimate:
    shape, wiring = recording.instrument.frame_shape, Wiring.of(recording.instrument)
    survey = _survey(recording, indices, progress, np.zeros((len(indices), *shape[:2]), bool))
    unsound = np.moveaxis(survey.unsound, -1, 0)
    if (unsound.any(axis=(1, 2)) & ~unsound.all(axis=(1, 2))).any():
        survey = _survey(recording, indices, no_progress, unsound)  # they misled the landmarks
    if survey.balance.too_soon and not _has_strayed(survey):
        progress(_STAGE, len(indices), len(indices))
        if survey.balance.erased_share > MOST_ERASED:
            return _too_short(recording)
        return BackgroundEstimate(
            None, "Hardly any of the light is static: only the black level is removed."
        )
    if survey.balance.static_share > _ALL_STATIC:
        progress(_STAGE, len(indices), len(indices))
        return BackgroundEstimate(
            None, "Nothing moves, so the static light is the specimen: only the black level goes."
        )
    counts, clear_samples = average_clear(_read(recording, indices, progress, 1, 3), survey, shape)
    more = spread_indices(len(recording), _CROSSING_SAMPLES)
    places = rarely_clear(clear_samples, len(indices), len(more))
    before, after = np.searchsorted(indices, more, "right") - 1, np.searchsorted(indices, more)
    unsound = unsound[before] | unsound[after]
    frames = map(Frame.without, _read(recording, more, progress, 2, 3), unsound)
    mend_crossings(counts, places, frames, len(more))
    progress(_STAGE, len(indices), len(indices))
    return _described(wiring.inverse().arrange(counts), survey)


def _survey(
    recording: Recording, indices: list[int], progress: Progress, left_out: NDArray[np.bool_]
) -> Survey:
    """Without the sensors that are `left_out`, as (sample, row, column) in their true places."""
    chip = None
    for quarters in (2, 3, 1):  # the middle frame is nearest to all others, but may be unlit
        sample = len(indices) * quarters // 4
        pixels = Wiring.of(recording.instrument).arrange(recording.read(indices[sample]).pixels)
        pixels[left_out[sample]] = 0
        if chip := follow_chip(pixels):
            break
    del pixels
    frames = map(Frame.without, _read(recording, indices, progress, 0, 3), left_out)
    return survey_frames(frames, len(indices), recording.instrument.frame_shape, chip)


def _has_strayed(survey: Survey) -> bool:
    return survey.strayed > _STRAYED_SHARE * len(survey.motions)


def _described(counts: Floats, survey: Survey) -> BackgroundEstimate:
    static, erased = survey.balance.static_share, survey.balance.erased_share
    takes_animals = erased > 0.1
    share = f"{min(static, 0.99):.0%}" if static >= 0.01 else "Under 1%"
    note = f"{share} of the light is static and is removed as background"
    if takes_animals and not _has_strayed(survey):
        note += f", with about {erased:.0%} of the animals' own, where they lingered"
    if (drift_px := float(np.ptp(survey.motions, axis=0)[1:].max())) >= _NOTABLE_DRIFT_PX:
        note += f". The chip moves by {drift_px:.1f} pixels, and the background follows it"
    if strayed := _has_strayed(survey):
        note += (
            f". In {survey.strayed} of {len(survey.motions)} sampled frames the static light does "
            f"not match it, as when the chip moves by more than {REACH_PX} pixels, and will show "
            "in the reconstruction; hold the chip more firmly"
        )
    return BackgroundEstimate(counts, note + ".", takes_animals or strayed)


def _percentile(
    recording: Recording, indices: list[int], percentile: float, progress: Progress
) -> Pixels:
    """Each pixel's nearest-rank percentile, one bit a pass, so that no frame need be kept."""
    samples, highest = np.zeros(recording.instrument.frame_shape[:2], np.int64), 0
    for frame in _read(recording, indices, progress, 0, 9):
        samples += delivered(frame)
        highest = max(highest, int(frame.pixels.max()))
    rank = np.rint(percentile / 100 * (samples - 1)).astype(np.int8)
    value, lower = np.zeros_like(frame.pixels), np.zeros(frame.pixels.shape, np.uint8)
    del frame
    bits = highest.bit_length()
    for done, bit in enumerate(reversed(range(bits)), start=1):
        value += 1 << bit
        lower[...] = 0
        for frame in _read(recording, indices, progress, done, bits + 1):
            for sensor in map(tuple, np.argwhere(delivered(frame))):
                lower[sensor] += frame.pixels[sensor] < value[sensor]
        del frame
        for sensor in np.ndindex(samples.shape):
            value[sensor][lower[sensor] > rank[sensor]] -= 1 << bit
    return value


def _read(
    recording: Recording, indices: list[int], progress: Progress, passes_done: int, passes: int
) -> Iterator[Frame]:
    """Frames without their stalled sensors, arranged so that a chip drifts one way on all.

    Each overwrites the one before, since a frame may be a sixth of the memory.
    """
    wiring = Wiring.of(recording.instrument)
    pixels = np.empty(recording.instrument.frame_shape, recording.dtype)
    frames = mark_stalled(recording.read(index, pixels) for index in indices)
    for done, frame in enumerate(frames, start=passes_done * len(indices) + 1):
        yield frame.arranged(wiring)
        progress(_STAGE, done, passes * len(indices))
