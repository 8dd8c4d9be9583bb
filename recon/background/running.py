"""A background that is learnt from a live stream, a few sensors at a time."""

import threading
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.optics.wiring import Wiring
from gapless.recon.background import blocks
from gapless.recon.background.blocks import Balance, Floats
from gapless.recon.background.file import load_background, save_background
from gapless.recon.background.motion import (
    STILL,
    BackgroundFollower,
    Motion,
    follow_chip,
    registered,
)
from gapless.recon.stalling import FreezeWatch
from gapless.storage import Frame

_SAMPLE_EVERY_S = 0.5
_SENSORS_PER_UPDATE = 6
_PUBLISH_EVERY_S = 5.0  # each new background costs the solver some work
_LEAST_SAMPLES = 8
_MEMORY_SAMPLES = 64
_ABSORB_AFTER_SAMPLES = 240  # two minutes: longer than most rests, short enough for new debris
_WORTH_REMOVING = 0.02  # the static share of the light
_FLICKER = (0.8, 1.25)  # beyond this, someone has changed the lamp or the exposure
_RECENTRE_PX = 1.5


class _SensorHistory:
    """One sensor's mean image over the moments when nothing covered it, kept in `counts`."""

    def __init__(self, pixels: NDArray[Any], counts: Floats) -> None:
        self.counts = counts
        self.counts[:] = pixels
        self.samples = 1
        self._latest = blocks.block_means(pixels)
        self._floor, self._mean, self._peak = (self._latest.copy() for _ in range(3))
        self._clear_samples = np.ones_like(self._latest)
        self._covered_samples = np.zeros_like(self._latest)
        self._unseen = np.zeros(self._latest.shape, bool)
        self._noise = 0.0

    def add(self, pixels: NDArray[Any], *, chip_is_there: bool) -> bool:
        """Learn from an image, unless the whole sensor has changed, as with exposure or gain."""
        means = blocks.block_means(pixels)
        if chip_is_there and self.samples >= _LEAST_SAMPLES:
            lit, static = (blocks.plainly_lit(each, self._noise) for each in (means, self._floor))
            if blocks.has_gone_dark(lit, static):
                return True  # it will see the chip again once it is uncovered
        noise = blocks.block_noise(means - self._latest)
        if self.samples > 1:  # a sudden change must not pass for noise
            noise = self._noise + (min(noise, 2 * self._noise) - self._noise) / 4
        self._noise = noise
        excess = (means - self._floor) / blocks.tolerance(self._floor, self._noise)
        if max((excess > 1).mean(), (excess < -1).mean()) > 0.8:
            return False
        self._covered_samples = (self._covered_samples + 1) * (excess > 1)
        afresh = (excess < -1) | (self._covered_samples > _ABSORB_AFTER_SAMPLES) | self._unseen
        self._unseen[:] = False
        clear = afresh | ~blocks.widened(excess > 1)
        self._clear_samples[afresh] = 0
        self._clear_samples = np.minimum(self._clear_samples + clear, _MEMORY_SAMPLES)
        shares = clear / self._clear_samples
        blocks.blend(self.counts, pixels, shares)
        self._floor += shares * (means - self._floor)
        self.samples += 1
        self._mean += (means - self._mean) / min(self.samples, _MEMORY_SAMPLES)
        self._peak = np.maximum(means, self._peak + (self._floor - self._peak) / _MEMORY_SAMPLES)
        self._latest = means
        return True

    def move(self, motion: Motion) -> None:
        """Undo a motion of what has been learnt."""
        before = blocks.block_means(self.counts)
        self.counts[:] = registered(self.counts, motion)
        change = blocks.block_means(self.counts) - before
        for means in (self._latest, self._floor, self._mean, self._peak):
            means += change
        for axis, drift_px in enumerate(motion[1:]):  # what has drifted into view is learnt afresh
            sources = np.arange(self.counts.shape[axis]) + drift_px
            beyond = np.flatnonzero((sources < 0) | (sources > len(sources) - 1))
            self._unseen.swapaxes(0, axis)[beyond // blocks.BLOCK_PX] = True

    def balance(self) -> Balance:
        return Balance.weigh(self._floor, self._mean, self._peak, self._noise)


class RunningBackground:
    """The static light of a live stream. Its methods may be called from different threads.

    It offers a background only once animals have been seen to move off their places, so neither a
    slow animal nor a specimen that is all static fades from the view. It follows a chip that
    drifts, however far, and starts afresh if the chip jumps.

    Args:
        instrument: Gives the shape of the frames, and their wiring.
    """

    def __init__(self, instrument: Instrument) -> None:
        self.instrument, self._wiring = instrument, Wiring.of(instrument)
        self._lock = threading.Lock()
        self.counts: Floats | None = None
        """What to subtract, or None. A change is a new array, every few seconds at most."""
        self.frozen = False
        """While set, `update` changes nothing."""
        self.status = ""
        """A few words for the user on what is being removed."""
        self.reset()

    def reset(self) -> None:
        """Forget everything and start learning again."""
        with self._lock:
            self.frozen = False
            self._forget()
            self._sampled_s = np.full(self.instrument.frame_shape[:2], -np.inf)
            self._published_s = self._watched_s = 0.0
            self._previous_s, self._watch = np.inf, FreezeWatch()

    def rewire(self, wiring: Wiring) -> None:
        """Take the wiring that a calibration has found. A frozen background stays in use."""
        with self._lock:
            if all(map(np.array_equal, wiring, self._wiring)):
                return
            self._wiring, held = wiring, (self.counts, self.status)
            self._forget()
            if self.frozen:
                self.counts, self.status = held

    def update(self, frame: Frame) -> None:
        """Learn from the few sensors whose turn it is. The frame is not kept."""
        if frame.pixels.shape != self.instrument.frame_shape:
            raise GaplessError(
                f"the frame is shaped {frame.pixels.shape}, not {self.instrument.frame_shape}; "
                "start a new background for the new binning"
            )
        with self._lock:
            if self.frozen:
                return
            # A replay that loops, or a restarted camera, sets the frames' clock back.
            self._watched_s += max(frame.t_s - self._previous_s, 0)
            self._previous_s, frame = frame.t_s, self._watch.marked(frame)
            if sensors := self._due(frame):
                self._learn(frame.arranged(self._wiring), sensors)
            if self._watched_s - self._published_s >= _PUBLISH_EVERY_S:
                self._published_s = self._watched_s
                self._keep_up()
                self._publish()

    def hold(self, counts: Floats, status: str) -> None:
        """Use these counts, frozen."""
        with self._lock:
            self.counts, self.frozen, self.status = counts, True, status

    def load(self, path: str | Path) -> None:
        """Use a saved background, frozen."""
        self.hold(load_background(path, self.instrument), f"from {Path(path).name}")

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Save the background in use, or else what has been learnt, as of an empty chip."""
        with self._lock:
            counts = self.counts
            if counts is None and self._has_seen_enough():
                counts = self._as_delivered()
        if counts is None:
            raise GaplessError("no background has been learnt yet; let it run for a few seconds")
        settings = {"method": "running"}
        save_background(counts, path, self.instrument, settings=settings, overwrite=overwrite)

    def _forget(self) -> None:
        self.counts, self.status = None, "learning"
        self._learnt = np.zeros(self.instrument.frame_shape, np.float32)
        self._histories: dict[tuple[int, ...], _SensorHistory] = {}
        self._chip: BackgroundFollower | None = None
        self._motions: list[Motion | None] = []  # since the last publication
        self._followed = False

    def _as_delivered(self) -> Floats:
        """It learns from arranged frames, in which a chip drifts the same way on every sensor."""
        return self._wiring.inverse().arrange(self._learnt.copy())

    def _learn(self, frame: Frame, sensors: list[tuple[int, ...]]) -> None:
        if not self._histories:
            self._chip = follow_chip(frame.pixels)
        motion = self._chip.locate(frame.pixels, frame.missing) if self._chip else None
        if motion and not _FLICKER[0] < motion.lamp < _FLICKER[1]:
            motion = None
        self._motions.append(motion)
        for sensor in sensors:
            history = self._histories.get(sensor)
            image = registered(frame.pixels[sensor], motion or STILL)
            if history is None or not history.add(image, chip_is_there=motion is not None):
                self._histories[sensor] = _SensorHistory(image, self._learnt[sensor])
            self._sampled_s[sensor] = self._watched_s

    def _keep_up(self) -> None:
        """Move what has been learnt to where the chip now is, and take new landmarks from it."""
        motions, self._motions = self._motions, []
        recent = [motion for motion in motions[len(motions) // 2 :] if motion]
        if self._followed and motions and not recent:
            self._forget()
            return
        self._followed = self.counts is not None and len(recent) > 0.4 * len(motions)
        if recent:
            lamp, *drift_px = np.median(recent, axis=0).tolist()
            if np.abs(drift_px).max() > _RECENTRE_PX or abs(lamp - 1) > 0.1:
                for history in self._histories.values():  # by whole pixels, which blurs nothing
                    history.move(Motion(1 / lamp, *-np.rint(drift_px)))
        self._chip = follow_chip(self._learnt)

    def _due(self, frame: Frame) -> list[tuple[int, ...]]:
        waited_s = self._watched_s - self._sampled_s
        if frame.missing is not None:
            waited_s[self._wiring.arrange(frame.missing)] = 0
        longest = np.argsort(-waited_s, axis=None, kind="stable")[:_SENSORS_PER_UPDATE]
        sensors = [divmod(int(number), waited_s.shape[1]) for number in longest]
        return [sensor for sensor in sensors if waited_s[sensor] >= _SAMPLE_EVERY_S]

    def _has_seen_enough(self) -> bool:
        samples = [history.samples for history in self._histories.values()]
        return bool(samples) and float(np.median(samples)) >= _LEAST_SAMPLES

    def _publish(self) -> None:
        if not self._has_seen_enough():
            self.counts, self.status = None, "learning"
            return
        balance = sum((history.balance() for history in self._histories.values()), Balance())
        if balance.too_soon:
            self.counts, self.status = None, "waiting for the animals to move"
        elif balance.static_share < _WORTH_REMOVING:
            self.counts, self.status = None, "nothing static to remove"
        elif balance.static_share > 0.999 and self.counts is None:
            self.status = "nothing moves, so nothing is removed"
        else:
            self.counts = self._as_delivered()
            self.status = f"removing {balance.static_share:.0%} of the light"
