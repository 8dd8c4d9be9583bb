"""Tracking a whole reconstruction or video, one frame in memory at a time."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.progress import Progress, no_progress
from gapless.storage import TiledImage
from gapless.threads import THREADS, ahead
from gapless.tracking import caveats
from gapless.tracking.curves import Floats
from gapless.tracking.detection.census import Census, LeftOut, lifeless
from gapless.tracking.detection.detection import detect
from gapless.tracking.detection.evidence import Evidence, weigh_evidence
from gapless.tracking.features.calcium import with_pumps
from gapless.tracking.features.drift import plate_drift_um
from gapless.tracking.features.heads import asymmetry, bluntness, settle_heads
from gapless.tracking.features.smoothing import smoothed
from gapless.tracking.footage.footage import Footage
from gapless.tracking.footage.foreground import Foreground
from gapless.tracking.linking.association import Group
from gapless.tracking.linking.identity import Encounters, PossibleSwitch, distant_links
from gapless.tracking.linking.new_tracks import is_one_body, typical_size
from gapless.tracking.linking.tracker import Detection, Tracker
from gapless.tracking.observations import (
    CONTACT,
    SEEN,
    WORKING_ROW,
    Rows,
    Tracks,
    blank_rows,
    by_particle,
)
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.images import Images
from gapless.tracking.results.results import Results
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import usual_step_s

_log = logging.getLogger(__name__)

_PIXELS_ACROSS = 6  # a body's width must span this many, and more only cost time
_LOOK_AHEAD_S = 20.0

_Reader = Callable[[int], TiledImage]


def track_reconstruction(
    reconstruction: Images,
    settings: TrackingSettings | None = None,
    progress: Progress = no_progress,
) -> Results:
    """Find, follow and measure the animals in some images.

    Args:
        reconstruction: An open reconstruction, of which the frames written so far are tracked,
            or an ordinary video as `Footage`.
        settings: By default the preset for its instrument.
        progress: Told of each frame; an exception from it cancels.
    """
    images = reconstruction
    settings = settings or TrackingSettings.for_instrument(images.instrument)
    indices = np.flatnonzero(images.written())
    if not len(indices):
        raise GaplessError(f"{images.path} holds no frame yet; finish reconstructing it")
    numbers, times_s = images.numbers[indices], images.times_s[indices]
    step_s, read = usual_step_s(times_s), _reader(images, indices, settings)
    threads = 1 if isinstance(images, Footage) else THREADS  # a video is decoded in order
    progress("Tracking", 0, len(indices))
    evidence = (
        Evidence() if settings.track_anything else weigh_evidence(read, len(indices), settings)
    )
    if evidence.lifeless:
        found, switches, left_out = Tracks(), list[PossibleSwitch](), [lifeless(evidence.lifeless)]
    else:
        found, switches, left_out = _follow(read, threads, numbers, times_s, settings, progress)
    tracks, switches = _lasting(found, switches, times_s, settings)
    if brief := len(found) - len(tracks):
        left_out.insert(0, LeftOut("followed too briefly", brief, "lower min_duration_s"))
    del found
    distant = distant_links(tracks, times_s, settings)
    listed = {(switch.frame, switch.particle) for switch in distant}
    switches = distant + [
        switch for switch in switches if (switch.frame, switch.particle) not in listed
    ]
    tracks, uncertain = settle_heads(smoothed(tracks, settings.length_um), step_s, settings)
    if settings.calcium:
        tracks = {particle: with_pumps(rows, step_s, settings) for particle, rows in tracks.items()}
    progress("Tracking", len(indices), len(indices))
    automatic = Automatic(
        tracks,
        tuple(sorted(switches)),
        numbers,
        times_s,
        settings,
        images.instrument,
        Path(images.path).resolve() if images.path else None,
        notice=None if tracks else caveats.why_nothing(tuple(left_out), settings),
        images_identity=images.identity,
        footage=images.given if isinstance(images, Footage) else None,
        record=images.record,
        left_out=tuple(left_out),
        uncertain_heads=tuple(uncertain),
        drift_um=plate_drift_um(tracks, numbers, times_s),
    )
    doubted = len({switch.particle for switch in distant})
    return Results(_with_messages(automatic, images, doubted, evidence.still))


def _with_messages(automatic: Automatic, images: Images, distant: int, still: bool) -> Automatic:
    """A reconstruction's own warnings were given when it was made, and are only stored."""
    earlier, new = images.warnings(), list[str]()
    if still and automatic.notice:  # a specimen need not be worms
        _log.info("%s", automatic.notice)
    else:
        new += caveats.warnings(automatic, distant)
    if len(automatic.numbers) < len(images):
        new.insert(0, f"Only {len(automatic.numbers)} of {len(images)} frames are reconstructed.")
    for warning in (*earlier, *new) if automatic.footage else new:
        _log.warning("%s", warning)
    notes = tuple(caveats.caveats(automatic))
    return dataclasses.replace(automatic, warnings=(*earlier, *new), caveats=notes)


def _reader(images: Images, indices: NDArray[np.intp], settings: TrackingSettings) -> _Reader:
    """Gives the image of each place in `indices`, as coarse as the animals allow."""
    pixels_um = np.array([grid.pixel_um for grid in images.grids])
    level = max(int((pixels_um <= settings.width_um / _PIXELS_ACROSS).sum()) - 1, 0)
    if isinstance(images, Footage):
        return Foreground(images, level, settings).read
    return lambda place: images.read(int(indices[place]), level).image


def _follow(
    read: _Reader,
    threads: int,
    numbers: NDArray[np.int64],
    times_s: Floats,
    settings: TrackingSettings,
    progress: Progress,
) -> tuple[Tracks, list[PossibleSwitch], list[LeftOut]]:
    tracker = _prepared_tracker(read, times_s, settings, progress)
    encounters, census, parts = Encounters(settings), Census(len(numbers), settings), []
    shapes = ahead(lambda place: detect(read(place), settings), range(len(numbers)), threads)
    with closing(shapes):
        for place, blobs in enumerate(shapes):
            progress("Tracking", place, len(numbers))
            number, t_s = int(numbers[place]), float(times_s[place])
            detections = tracker.link(blobs, t_s)
            encounters.note(detections, number, t_s)
            census.note(place, tracker.unclaimed, [each.brightness for each in detections])
            parts.append(_rows(detections, number, t_s, settings))
    return *encounters.audit(by_particle(np.concatenate(parts))), census.left_out()


def _prepared_tracker(
    read: _Reader, times_s: Floats, settings: TrackingSettings, progress: Progress
) -> Tracker:
    """If animals start tangled, meet them later when they are apart and follow them back."""
    tracker, blobs = Tracker(settings), detect(read(0), settings)
    typical = typical_size([], blobs, settings)
    if all(blob.rejection or is_one_body(Group([], [blob]), typical) for blob in blobs):
        return tracker
    step_s, since_s = 0.8 * settings.width_um / settings.max_speed_um_s, times_s - times_s[0]
    _, chosen = np.unique(since_s[since_s <= _LOOK_AHEAD_S] // step_s, return_index=True)
    for done, place in enumerate(chosen[:0:-1].tolist(), 1):
        tracker.update(read(place), float(times_s[place]))
        progress("Initialising tracks", done, len(chosen) - 1)
    return tracker


def _rows(
    detections: Sequence[Detection], frame: int, t_s: float, settings: TrackingSettings
) -> Rows:
    rows = blank_rows(len(detections), WORKING_ROW)
    if detections:
        rows["frame"], rows["t_s"] = frame, t_s
        rows["particle"] = [detection.animal.particle for detection in detections]
        rows["state"] = [CONTACT if detection.contact else SEEN for detection in detections]
        for name in ("centre_um", "midline_um", "misfit", "brightness", "light"):
            rows[name] = [getattr(detection, name) for detection in detections]
    postures = {k: detection.posture for k, detection in enumerate(detections) if detection.posture}
    if postures:
        widths_um, measured = np.array([p.widths_um for p in postures.values()]), list(postures)
        rows["measured"][measured] = True
        rows["width_um"][measured] = widths_um[:, 8:-8].mean(axis=1)
        light = np.array([posture.light for posture in postures.values()])
        rows["asymmetry"][measured] = asymmetry(widths_um, light)
    if widths := {k: d.widths_um for k, d in enumerate(detections) if d.widths_um is not None}:
        widths_um = np.array(list(widths.values()))
        rows["bluntness"][list(widths)] = bluntness(widths_um, pharynx=settings.calcium)
    return rows


def _lasting(
    tracks: Tracks,
    switches: list[PossibleSwitch],
    times_s: NDArray[np.float64],
    settings: TrackingSettings,
) -> tuple[Tracks, list[PossibleSwitch]]:
    """The tracks that were seen for long enough, numbered from 0 as they appear."""
    step_s = usual_step_s(times_s)
    kept = [
        particle
        for particle, rows in tracks.items()
        if len(rows) * step_s >= settings.min_duration_s or len(rows) >= len(times_s) / 2
    ]
    kept.sort(key=lambda p: (tracks[p]["frame"][0], *tracks[p]["centre_um"][0]))
    names = {particle: name for name, particle in enumerate(kept)}
    return {name: tracks[particle] for particle, name in names.items()}, sorted(
        switch._replace(particle=names[switch.particle], other=names.get(switch.other, -1))
        for switch in switches
        if switch.particle in names
    )
