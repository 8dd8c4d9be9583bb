"""Tracking a whole reconstruction, one frame in memory at a time."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.progress import Progress, no_progress
from gapless.storage import Reconstruction
from gapless.tracking.detection.detection import REJECTIONS, detect
from gapless.tracking.features.calcium import with_pumps
from gapless.tracking.features.heads import bluntness, settle_postures
from gapless.tracking.features.steadying import steadied
from gapless.tracking.linking.association import Group
from gapless.tracking.linking.follower import Follower, Sighting
from gapless.tracking.linking.identity import Doubt, Encounters
from gapless.tracking.linking.newcomers import is_one_body, typical_size
from gapless.tracking.observations import CONTACT, SEEN, Rows, Tracks, blank_rows, by_particle
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.results import Results
from gapless.tracking.settings import TrackingSettings

_log = logging.getLogger(__name__)

_PIXELS_ACROSS = 6  # a body's width must span this many, and more only cost time
_LOOK_AHEAD_S = 20.0


def track_reconstruction(
    reconstruction: Reconstruction,
    settings: TrackingSettings | None = None,
    progress: Progress = no_progress,
) -> Results:
    """Find, follow and measure the animals in an open reconstruction.

    The settings default to the preset for its instrument. Of an unfinished reconstruction, the
    frames written so far are tracked.
    """
    settings = settings or TrackingSettings.for_instrument(reconstruction.instrument)
    indices = np.flatnonzero(reconstruction.written())
    if not len(indices):
        raise GaplessError(f"{reconstruction.path} holds no frame yet; finish reconstructing it")
    if len(indices) < len(reconstruction):
        _log.warning("Only %d of %d frames are reconstructed.", len(indices), len(reconstruction))
    numbers, times_s = reconstruction.numbers[indices], reconstruction.times_s[indices]
    pixels_um = np.array([grid.pixel_um for grid in reconstruction.grids])
    level = max(int((pixels_um <= settings.width_um / _PIXELS_ACROSS).sum()) - 1, 0)

    follower = _prepared_follower(reconstruction, indices, level, settings, progress)
    encounters, parts = Encounters(settings), []
    for done, index in enumerate(indices.tolist()):
        progress("Tracking", done, len(indices))
        number, t_s = int(numbers[done]), float(times_s[done])
        sightings = follower.update(reconstruction.read(index, level).image, t_s)
        encounters.note(sightings, number, t_s)
        parts.append(_rows(sightings, number, t_s, settings))
    found, doubts = encounters.audit(by_particle(np.concatenate(parts)))
    del parts
    tracks, doubts = _lasting(found, doubts, times_s, settings)
    for particle, rows in steadied(tracks, settings.length_um).items():
        rows = settle_postures(rows, settings.max_speed_um_s)
        tracks[particle] = with_pumps(rows, settings) if settings.calcium else rows
    progress("Tracking", len(indices), len(indices))

    notice = None if tracks else _why_nothing(follower.rejections, len(found), settings)
    if notice:
        _log.warning(notice)
    if tracks and (dim := follower.rejections["dim"] / len(indices)) >= 0.5:
        _log.info("%.0f shapes a frame were %s.", max(dim, 1), REJECTIONS["dim"])
    if tracks and settings.calcium:
        _warn_if_too_slow_for_pumps(times_s, settings)
    path = Path(reconstruction.path).resolve() if reconstruction.path else None
    instrument = reconstruction.instrument
    return Results(
        Automatic(tracks, tuple(doubts), numbers, times_s, settings, instrument, path, notice)
    )


def _prepared_follower(
    video: Reconstruction,
    indices: NDArray[np.intp],
    level: int,
    settings: TrackingSettings,
    progress: Progress,
) -> Follower:
    """If animals start tangled, meet them later when they are apart and follow them back."""
    times_s = video.times_s[indices] - video.times_s[indices[0]]
    follower = Follower(settings)
    blobs = detect(video.read(int(indices[0]), level).image, settings)
    typical = typical_size([], blobs, settings)
    if all(blob.rejection or is_one_body(Group([], [blob]), typical) for blob in blobs):
        return follower
    step_s = 0.8 * settings.width_um / settings.max_speed_um_s
    _, chosen = np.unique(times_s[times_s <= _LOOK_AHEAD_S] // step_s, return_index=True)
    for done, index in enumerate(indices[chosen[:0:-1]].tolist(), 1):
        follower.update(video.read(index, level).image, float(video.times_s[index]))
        progress("Untangling the start", done, len(chosen) - 1)
    follower.rejections.clear()
    return follower


def _rows(
    sightings: Sequence[Sighting], frame: int, t_s: float, settings: TrackingSettings
) -> Rows:
    rows = blank_rows(len(sightings))
    if sightings:
        rows["frame"], rows["t_s"] = frame, t_s
        rows["particle"] = [sighting.animal.particle for sighting in sightings]
        rows["state"] = [CONTACT if sighting.contact else SEEN for sighting in sightings]
        for name in ("centre_um", "midline_um", "misfit", "brightness", "light"):
            rows[name] = [getattr(sighting, name) for sighting in sightings]
    postures = {k: sighting.posture for k, sighting in enumerate(sightings) if sighting.posture}
    if postures:
        widths_um, measured = np.array([p.widths_um for p in postures.values()]), list(postures)
        rows["measured"][measured] = True
        rows["width_um"][measured] = widths_um[:, 8:-8].mean(axis=1)
        rows["bluntness"][measured] = bluntness(widths_um, pharynx=settings.calcium)
    return rows


def _lasting(
    tracks: Tracks, doubts: list[Doubt], times_s: NDArray[np.float64], settings: TrackingSettings
) -> tuple[Tracks, list[Doubt]]:
    """The tracks that were seen for long enough, numbered from 0 as they appear."""
    step_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0
    kept = [
        particle
        for particle, rows in tracks.items()
        if len(rows) * step_s >= settings.min_duration_s or len(rows) >= len(times_s) / 2
    ]
    kept.sort(key=lambda p: (tracks[p]["frame"][0], *tracks[p]["centre_um"][0]))
    names = {particle: name for name, particle in enumerate(kept)}
    return {name: tracks[particle] for particle, name in names.items()}, sorted(
        doubt._replace(particle=names[doubt.particle], other=names.get(doubt.other, -1))
        for doubt in doubts
        if doubt.particle in names
    )


def _why_nothing(rejections: Counter[str], brief: int, settings: TrackingSettings) -> str:
    reasons = [f"{count} {REJECTIONS[name]}" for name, count in rejections.most_common()]
    if brief:
        reasons.insert(0, f"{brief} followed too briefly (lower min_duration_s)")
    if reasons:
        return f"No animal was found. Shapes rejected: {'; '.join(reasons)}."
    return (
        f"No animal was found: nothing wider than {settings.width_um / settings.size_factor:g} µm "
        f"is brighter than {settings.min_brightness:g} counts; check the reconstruction, "
        "or lower width_um or min_brightness."
    )


def _warn_if_too_slow_for_pumps(times_s: NDArray[np.float64], settings: TrackingSettings) -> None:
    needed_fps = 4 * settings.max_pump_rate_hz
    if len(times_s) > 1 and np.median(np.diff(times_s)) > 1 / needed_fps:
        _log.warning("Pumps will be missed at this frame rate; use %g fps or more.", needed_fps)
