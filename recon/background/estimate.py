"""The background of a recording, from frames spread over it, in bounded memory."""

import logging
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.progress import Progress, no_progress
from gapless.recon.background.file import check_counts, load_background
from gapless.recon.background.resting import Stillness
from gapless.recon.stalling import mark_stalled
from gapless.sampling import spread_indices
from gapless.storage import Frame, Recording
from gapless.storage.cells import Floats
from gapless.storage.recording import Pixels
from gapless.storage.static.landmarks import REACH_PX, Landmarks
from gapless.storage.static.learning import FEWEST_SAMPLES, learn_static

BackgroundMethod = str | float | Path | Floats | None
"""``"auto"``, ``"none"``, a percentile, a saved background's path, or the counts themselves."""

_SAMPLES = 48
_LEAST_SPAN_S = 1.0  # in less, even a brisk animal has hardly left its place

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class BackgroundEstimate:
    """A background, and a sentence for the user on what it holds."""

    counts: Floats | None
    """(row, column, y, x), black level included. None: remove only the black level."""
    note: str
    doubtful: bool = False
    """Whether the note is a warning."""
    stillness: Stillness | None = None
    """Its parts, as long as it may hold resting animals."""
    frames: tuple[Frame, ...] = ()
    """In which to look for those."""

    def announce(self) -> None:
        logger.log(logging.WARNING if self.doubtful else logging.INFO, "%s", self.note)

    def for_calibration(self, instrument: Instrument) -> Floats | None:
        """What to subtract while the optics are unknown. A sensor may see only resting animals."""
        return self.stillness.without_thick_objects(instrument) if self.stillness else self.counts

    def without_animals(self, instrument: Instrument) -> "BackgroundEstimate":
        """The background for good, once the optics are known. It takes over this one's counts."""
        if (parts := self.stillness) is None:
            return self
        released = parts.release(parts.bodies(self.frames, instrument), instrument)
        note = self.note.replace(_removal(parts), _removal(released))
        return BackgroundEstimate(parts.counts, note, self.doubtful)


def _removal(parts: Stillness) -> str:
    share = f"{min(parts.static_share, 0.99):.0%}" if parts.static_share >= 0.01 else "Under 1%"
    return f"{share} of the light is static and is removed as background."


def estimate_background(
    recording: Recording, method: BackgroundMethod = "auto", progress: Progress = no_progress
) -> Floats | None:
    """The static counts (row, column, y, x), or None where only the black level should go.

    Args:
        recording: Frames are sampled from its first to its last.
        method: ``"auto"`` averages each pixel over the frames in which nothing covers it, after
            undoing the lamp's flicker and the chip's drift, and leaves out resting animals. A
            number from 0 to 100 is that plain percentile over time. ``"none"`` gives None, and a
            path gives a saved background, if the recording shows its chip.
        progress: Called as the frames are read.
    """
    background = find_background(recording, method, progress).without_animals(recording.instrument)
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
    """The first half of `estimate_background`, which needs no optics, with its note."""
    method, indices = parse_method(method), spread_indices(len(recording), _SAMPLES)
    if isinstance(method, np.ndarray):
        check_counts(method, recording.instrument)
        return _if_matching(method, "the one given", recording, progress)
    if isinstance(method, Path):
        counts = load_background(method, recording.instrument)
        return _if_matching(counts, f"the one saved in {method.name}", recording, progress)
    if isinstance(method, float):
        if len(indices) < 2:
            raise GaplessError(
                "a single frame is its own percentile, and would vanish; use --background none"
            )
        counts = _percentile(recording, indices, method, progress).astype(np.float32)
        return BackgroundEstimate(counts, f"The background is percentile {method:g} over time.")
    if method == "none":
        return BackgroundEstimate(None, "Only the black level is removed, as asked.")
    return _automatic(recording, progress)


def _if_matching(
    counts: Floats, name: str, recording: Recording, progress: Progress
) -> BackgroundEstimate:
    landmarks = Landmarks.of(counts)
    for frame in map(recording.read, spread_indices(len(recording), 2 * FEWEST_SAMPLES)):
        if not landmarks.contradicted(landmarks.locate(frame.pixels), frame.missing):
            return BackgroundEstimate(counts, f"The background is {name}.")
    own = _automatic(recording, progress)
    note = (
        f"The background, {name}, does not match this recording's static light to within "
        f"{REACH_PX} pixels, so it is not used. {own.note}"
    )
    return replace(own, note=note, doubtful=True)


def _automatic(recording: Recording, progress: Progress) -> BackgroundEstimate:
    brief = len(recording) < FEWEST_SAMPLES or np.ptp(recording.times_s) < _LEAST_SPAN_S
    indices = spread_indices(len(recording), FEWEST_SAMPLES if brief else _SAMPLES)
    learnt, poses = learn_static(recording.read, indices, mark_stalled, progress)
    parts = Stillness.of(learnt.usual().reshape(recording.instrument.frame_shape), learnt)
    usual = [index for index, pose in poses.items() if pose is not None]
    strayed = (parts.on_chip or parts.crowded) and 5 * len(usual) < 4 * len(poses)
    if brief or not (parts.moves or parts.on_chip or strayed):
        cause = "The clip is too short to tell what is static" if brief else "Nothing moves"
        cause = cause if len(recording) > 1 else "A snapshot cannot tell what is static"
        if parts.on_chip:
            return BackgroundEstimate(parts.scenery, f"{cause}, so only the lattice is removed.")
        return BackgroundEstimate(None, f"{cause}, so only the black level is removed.")
    note = _removal(parts)
    shifts_px = np.array([pose[:, 2:] for pose in poses.values() if pose is not None])
    if usual and (drift_px := np.median(np.ptp(shifts_px, axis=0).max(axis=1))) > 0.5:
        note += f" The chip moves by {drift_px:.1f} pixels, and the background follows it."
    if strayed:
        note += (
            f" In {len(poses) - len(usual)} of {len(poses)} sampled frames the static light does "
            f"not match it, as when the chip moves by more than {REACH_PX} pixels, and will show "
            "in the reconstruction; hold the chip more firmly."
        )
    elif parts.crowded:
        note += " It is dense and no lattice, so an animal that never moves goes with it."
    if not parts.may_hold_animals:
        return BackgroundEstimate(parts.counts, note, strayed or parts.crowded)
    looks = tuple(recording.read(usual[place]) for place in spread_indices(len(usual), 3))
    return BackgroundEstimate(parts.counts, note, strayed, parts, looks)


def _percentile(
    recording: Recording, indices: list[int], percentile: float, progress: Progress
) -> Pixels:
    """Each pixel's nearest-rank percentile, one bit a pass, so that no frame need be kept."""
    samples, highest = np.zeros(recording.instrument.frame_shape[:2], np.int64), 0
    for frame in _read(recording, indices, progress, 0, 9):
        samples.flat[frame.present_sensors()] += 1
        highest = max(highest, int(frame.pixels.max()))
    rank = np.rint(percentile / 100 * (samples - 1)).astype(np.int8)
    value, lower = np.zeros_like(frame.pixels), np.zeros(frame.pixels.shape, np.uint8)
    del frame
    bits = highest.bit_length()
    for done, bit in enumerate(reversed(range(bits)), start=1):
        value += 1 << bit
        lower[...] = 0
        for frame in _read(recording, indices, progress, done, bits + 1):
            for sensor in zip(*np.divmod(frame.present_sensors(), samples.shape[1]), strict=True):
                lower[sensor] += frame.pixels[sensor] < value[sensor]
        del frame
        for sensor in np.ndindex(samples.shape):
            value[sensor][lower[sensor] > rank[sensor]] -= 1 << bit
    return value


def _read(
    recording: Recording, indices: list[int], progress: Progress, passes_done: int, passes: int
) -> Iterator[Frame]:
    """Each overwrites the one before, since a frame may be a sixth of the memory."""
    pixels = np.empty(recording.instrument.frame_shape, recording.dtype)
    frames = mark_stalled(recording.read(index, pixels) for index in indices)
    for done, frame in enumerate(frames, start=passes_done * len(indices) + 1):
        yield frame
        progress("Background", done, passes * len(indices))
