"""Tracking a whole reconstruction or video, a few frames in memory at a time."""

import dataclasses
import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.progress import Progress, no_progress
from gapless.sampling import usual_step_s
from gapless.threads import THREADS, ahead
from gapless.tracking import caveats, evidence
from gapless.tracking.curves import Floats
from gapless.tracking.detection.detection import Blob, detect
from gapless.tracking.features.calcium import with_pumps
from gapless.tracking.features.drift import plate_drift_um
from gapless.tracking.features.heads import settle_heads
from gapless.tracking.features.lamp import without_lamp
from gapless.tracking.features.repeats import with_rests
from gapless.tracking.footage.footage import Footage
from gapless.tracking.footage.foreground import Foreground
from gapless.tracking.linking.identity import PossibleSwitch, distant_links, rejoined
from gapless.tracking.linking.tracker import Tracker
from gapless.tracking.observations import Rows, Tracks, by_particle
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.images import Images
from gapless.tracking.results.results import Results
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.spool import spooled
from gapless.warning import WarningText, announce

_log = logging.getLogger(__name__)

_PIXELS_ACROSS = 6  # a body's width must span this many, and more only cost time
_LOOK_AHEAD_S = 20.0
_HELD_ROWS = 30_000

_Shapes = Callable[[int], list[Blob]]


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
    progress("Tracking", 0, len(indices))
    pixels_um = np.array([grid.pixel_um for grid in images.grids])
    level = max(int((pixels_um <= settings.width_um / _PIXELS_ACROSS).sum()) - 1, 0)
    plate = Foreground(images, level, settings) if isinstance(images, Footage) else None

    def shapes(place: int) -> list[Blob]:
        image = plate.read(place) if plate else images.read(int(indices[place]), level).image
        return detect(image, settings)

    survey = _Survey(numbers, times_s, settings)
    survey.run(shapes, plate, progress)
    tracks, switches = survey.animals(None if plate else images.instrument)
    notes = list[WarningText]()
    if plate:
        tracks, filmed = with_rests(tracks, numbers, times_s, plate.repeated, settings)
        numbers, times_s = numbers[filmed], times_s[filmed]
        notes += caveats.repeats(filmed)
    step_s, distant = usual_step_s(times_s), distant_links(tracks, times_s, settings)
    listed = {(switch.frame, switch.particle) for switch in distant}
    switches = distant + [each for each in switches if (each.frame, each.particle) not in listed]
    tracks, uncertain = settle_heads(tracks, step_s, settings)
    if settings.calcium:
        tracks, pulsed = without_lamp(tracks, images.numbers, plate.levels if plate else None)
        tracks = {particle: with_pumps(rows, step_s, settings) for particle, rows in tracks.items()}
        notes += [caveats.PULSING_LAMP] * pulsed
    progress("Tracking", len(indices), len(indices))
    automatic = Automatic(
        tracks,
        tuple(sorted(switches)),
        numbers,
        times_s,
        settings,
        images.instrument,
        Path(images.path).resolve() if images.path else None,
        notice=None if tracks else caveats.why_nothing(survey.left_out, settings),
        images_identity=images.identity,
        footage=images.given if isinstance(images, Footage) else None,
        record=images.record,
        left_out=survey.left_out,
        uncertain_heads=tuple(uncertain),
        drift_um=plate_drift_um(tracks, numbers, times_s, settings),
    )
    if len(indices) < len(images):
        done = f"Only {len(indices)} of {len(images)} frames are reconstructed."
        notes.insert(0, WarningText("incomplete", done))
    if automatic.notice and survey.left_out and not any(e.worm_like for e in survey.left_out):
        _log.info("%s", automatic.notice)  # a specimen need not be worms
    else:
        notes += caveats.warnings(automatic, len({switch.particle for switch in distant}))
    # A reconstruction's own warnings were given when it was made, and are only stored.
    warnings = (announce(images.warnings()) if plate else images.warnings()) + announce(notes)
    told = tuple(caveats.caveats(automatic))
    return Results(dataclasses.replace(automatic, warnings=warnings, caveats=told))


class _Survey:
    """Follows every body through a video, and then says which are animals."""

    def __init__(
        self, numbers: NDArray[np.int64], times_s: Floats, settings: TrackingSettings
    ) -> None:
        self._numbers, self._times_s, self._settings = numbers, times_s, settings
        self._parts: dict[int, list[Rows]] = defaultdict(list)
        self._census, self._alive = evidence.Census(len(numbers)), list[bool]()
        self.left_out: tuple[evidence.LeftOut, ...] = ()

    def run(self, shapes: _Shapes, plate: Foreground | None, progress: Progress) -> None:
        tracker, held, count = self._prepared_tracker(shapes, progress), list[Rows](), 0
        threads = 1 if plate else THREADS  # a video is decoded in order
        with closing(ahead(shapes, range(len(self._numbers)), threads)) as found:
            for place, blobs in enumerate(found):
                progress("Tracking", place, len(self._numbers))
                if plate and plate.repeated[place]:
                    continue
                rows = tracker.link(blobs, int(self._numbers[place]), float(self._times_s[place]))
                self._census.note(place, tracker.unclaimed, rows)
                self._alive.append(tracker.alive)
                held.append(rows)
                if (count := count + len(rows)) > _HELD_ROWS:
                    held, count = self._put_away(held), 0
        self._put_away(held)

    def _put_away(self, held: list[Rows]) -> list[Rows]:
        for model, rows in by_particle(np.concatenate(held)).items() if held else ():
            self._parts[model].append(spooled(rows))
        return []

    def _prepared_tracker(self, shapes: _Shapes, progress: Progress) -> Tracker:
        """If animals start tangled, meet them later when they are apart and follow them back."""
        settings, times_s = self._settings, self._times_s
        if Tracker(settings).link(shapes(0), 0, 0.0)["measured"].all():
            return Tracker(settings)
        step_s, since_s = 0.8 * settings.width_um / settings.max_speed_um_s, times_s - times_s[0]
        _, chosen = np.unique(since_s[since_s <= _LOOK_AHEAD_S] // step_s, return_index=True)
        tracker, places = Tracker(settings), chosen[:0:-1].tolist()
        with closing(ahead(shapes, places, 1)) as found:
            for done, (place, blobs) in enumerate(zip(places, found, strict=True), 1):
                tracker.link(blobs, 0, float(times_s[place]))
                progress("Initialising tracks", done, len(places))
        return tracker

    def animals(self, instrument: Instrument | None) -> tuple[Tracks, list[PossibleSwitch]]:
        """The animals' tracks, numbered from 0 as they appear, and their possible ID switches."""
        settings, times_s = self._settings, self._times_s
        models = {model: spooled(*self._parts.pop(model)) for model in sorted(self._parts)}
        parts, switches = rejoined(models, times_s, settings)
        tracks = {name: spooled(*each) if each[1:] else each[0] for name, each in parts.items()}
        signs = {name: evidence.signs(rows, times_s, settings) for name, rows in tracks.items()}
        alive = bool(np.mean(self._alive) >= 0.25)
        reasons = evidence.objections(tracks, signs, signs, alive, instrument, settings)
        shapes, worms = self._census.counts()
        worms.update(
            reason
            for name, reason in reasons.items()
            if reason == "faint"
            and signs[name].moves
            and (signs[name].shapely or signs[name].steady)
        )
        self.left_out = evidence.left_out(shapes + Counter(reasons.values()), worms)
        kept = sorted(
            tracks.keys() - reasons.keys(),
            key=lambda name: (tracks[name]["frame"][0], *tracks[name]["centre_um"][0]),
        )
        names = {particle: name for name, particle in enumerate(kept)}
        return {name: tracks[particle] for particle, name in names.items()}, [
            switch._replace(particle=names[switch.particle], other=names.get(switch.other, -1))
            for switch in switches
            if switch.particle in names and (switch.other in names or switch.other < 0)
        ]
