"""A background that is learnt from a live stream, a few sensors at a time."""

import logging
import threading
import time
from concurrent.futures import Executor, Future
from dataclasses import replace
from pathlib import Path

import numpy as np

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.recon.background.file import load_background, save_background
from gapless.recon.background.resting import Bodies, Stillness
from gapless.recon.reconstructor import check_shape
from gapless.recon.stalling import FreezeWatch
from gapless.storage import Frame
from gapless.storage.cells import Floats
from gapless.storage.static.landmarks import Landmarks
from gapless.storage.static.learning import FEWEST_SAMPLES, StaticLight
from gapless.storage.static.posing import in_pose

_SAMPLE_EVERY_S = 0.5
_SENSORS_PER_UPDATE = 6
_PUBLISH_EVERY_S = 5.0  # each new background costs the solver some work
_PUBLISHING_SHARE = 0.1  # of the time, at most


class RunningBackground:
    """The static light of a live stream. Its methods may be called from different threads.

    It is learnt as a recording's is, so neither a resting animal nor a specimen that is all static
    fades from the view. It follows a chip that drifts, however far, and starts afresh if it jumps.

    Args:
        instrument: Gives the shape of the frames, and the optics that find resting animals.
        executor: Where to look for those, which takes seconds. By default `update` does it.
    """

    def __init__(self, instrument: Instrument, executor: Executor | None = None) -> None:
        self.instrument, self._executor = instrument, executor
        self._lock = threading.RLock()
        self.counts: Floats | None = None
        """What to subtract, or None. A change is a new array, every few seconds at most."""
        self.frozen = False
        """While set, `update` learns nothing."""
        self.status = ""
        """A few words for the user on what is being removed."""
        self._publishing: Future[None] | None = None
        self._held: Landmarks | None = None
        self.reset()

    def reset(self) -> None:
        """Forget everything and start learning again."""
        with self._lock:
            self.frozen = False
            self._forget()
            self._sampled_s = np.full(len(self._learnt.images), -np.inf)
            self._due_s, self._watched_s = _PUBLISH_EVERY_S, 0.0
            self._previous_s, self._watch = np.inf, FreezeWatch()

    def update(self, frame: Frame) -> None:
        """Learn from the few sensors whose turn it is. The frame is not kept."""
        check_shape("frame", frame.pixels.shape, self.instrument)
        with self._lock:
            if self.frozen and not self._refuted(frame):
                return
            # A replay that loops, or a restarted camera, sets the frames' clock back.
            self._watched_s += max(frame.t_s - self._previous_s, 0)
            self._previous_s, frame = frame.t_s, self._watch.marked(frame)
            self._learn(frame)
            if self._publishing and self._publishing.done():
                finished, self._publishing = self._publishing, None
                finished.result()
            if self._watched_s >= self._due_s and not self._publishing:
                self._due_s = self._watched_s + _PUBLISH_EVERY_S
                work = self._learnt, self._as_in(frame), replace(frame, pixels=frame.pixels.copy())
                if self._executor:
                    self._publishing = self._executor.submit(self._publish, *work)
                else:
                    self._publish(*work)

    def hold(self, counts: Floats, status: str) -> None:
        """Use these counts, frozen, unless the next frames show another chip."""
        with self._lock:
            self.counts, self.frozen, self.status = counts, True, status
            self._held, self._unlike = Landmarks.of(counts), 0

    def load(self, path: str | Path) -> None:
        """Use a saved background, frozen."""
        self.hold(load_background(path, self.instrument), f"from {Path(path).name}")

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Save the background in use, or else what has been learnt, as of an empty chip."""
        with self._lock:
            counts = self.counts
            if counts is None and np.median(self._learnt.samples) >= FEWEST_SAMPLES:
                counts = self._learnt.images.reshape(self.instrument.frame_shape).copy()
        if counts is None:
            raise GaplessError("no background has been learnt yet; let it run for a few seconds")
        settings = {"method": "running"}
        save_background(counts, path, self.instrument, settings=settings, overwrite=overwrite)

    def _forget(self) -> None:
        self.counts, self.status = None, "learning"
        self._learnt = StaticLight(self.instrument.frame_shape, patience=2 * FEWEST_SAMPLES)
        self._unlike, self._bodies = 0, list[Bodies]()
        self._held = None

    def _refuted(self, frame: Frame) -> bool:
        """Counts that were given are trusted for good once a frame has shown their chip."""
        if self._held is None:
            return False
        found = self._held.locate(frame.pixels)
        if not self._held.contradicted(found, frame.missing):
            self._held = None
        self._unlike += 2 * found.fits.sum() < len(found.fits)  # in the dark, all of them fit
        if self._held is None or self._unlike < FEWEST_SAMPLES:
            return False
        logging.getLogger(__name__).warning(
            "The background %s does not match the static light in view, so it is not used.",
            self.status,
        )
        self.reset()
        return True

    def _learn(self, frame: Frame) -> None:
        sensors, images = frame.present_sensors(), frame.pixels.reshape(self._learnt.images.shape)
        waited_s = self._watched_s - self._sampled_s[sensors]
        longest = np.argsort(-waited_s, kind="stable")[:_SENSORS_PER_UPDATE]
        for sensor in sensors[longest[waited_s[longest] >= _SAMPLE_EVERY_S]]:
            self._unlike = 0 if self._learnt.add(sensor, images[sensor]) else self._unlike + 1
            self._sampled_s[sensor] = self._watched_s
        if self._unlike >= 2 * len(sensors) > 0:
            self._forget()

    def _as_in(self, frame: Frame) -> Floats:
        """The sensors were sampled at different moments, so all take the pose of this one."""
        learnt = self._learnt
        for sensor in np.flatnonzero(learnt.samples).tolist():
            learnt.keep_up(sensor)
        found = learnt.landmarks.locate(frame.pixels)
        images, unseen = learnt.images.copy(), learnt.samples == 0
        images[unseen] = frame.pixels.reshape(images.shape)[unseen]
        for sensor in np.flatnonzero(found.shown & learnt.landmarks.spread).tolist():
            images[sensor] = in_pose(images[sensor], found.poses[sensor])
        return images.reshape(frame.pixels.shape)

    def _publish(self, learnt: StaticLight, counts: Floats, frame: Frame) -> None:
        began_s, instrument = time.perf_counter(), self.instrument
        parts, bodies = Stillness.of(counts, learnt), self._bodies[-1:]
        found: tuple[Floats | None, str] = None, "nothing moves, so nothing is removed"
        if not parts.on_chip and np.median(learnt.samples) < FEWEST_SAMPLES:
            found = None, "learning"
        elif parts.on_chip or parts.moves:
            if parts.may_hold_animals:
                bodies += parts.bodies([frame], instrument)
                parts = parts.release(bodies, instrument)
            resting = ", and any resting animal" * parts.crowded
            found = counts, f"removing {parts.static_share:.0%} of the light{resting}"
            found = found if parts.holds_anything() else (None, "nothing static to remove")
        with self._lock:
            if learnt is self._learnt and not self.frozen:
                (self.counts, self.status), self._bodies = found, bodies
            if self._executor:
                self._due_s += (time.perf_counter() - began_s) / _PUBLISHING_SHARE
