"""Driving a live session without a window."""

import time
from types import SimpleNamespace

import numpy as np

from gapless.optics import load_instrument
from gapless.tracking import TrackingSettings
from gapless.tracking.trace import trace_of
from support.cameras import wait_until

PATIENCE_S = 240  # the first preview may have to compile, on a busy machine


def preview_where(session, condition):
    """Take previews, as a window does, until one meets the condition."""
    deadline_s = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline_s:
        if preview := session.take(timeout_s=0.1):
            session.shown(preview)
            if condition(preview):
                return preview
    raise AssertionError(f"no such preview came; the last error was {session.worker.error}")


def fresh_preview(session):
    """The preview of a frame that is exposed from now on."""
    session.snap()
    ring = session.array.ring
    return preview_where(session, lambda preview: preview.scene.number == ring.next_number - 1)


def recorded(session, request):
    """The path and the status of a recording, once it is on disk."""
    session.record(request).result(PATIENCE_S)
    wait_until(lambda: not session.recordings.busy)
    return session.recordings.finished


def long_trace(mode="fluorescence", hidden=range(0)):
    """In place of `AnimalFollower.trace`: 10 s of pumps at 2 Hz, but for some `hidden` frames."""
    frames = np.setdiff1d(np.arange(600), hidden)
    settings = TrackingSettings.for_instrument(load_instrument(mode))
    trace = trace_of(1e4 + frames / 60, 1.0 + (frames % 30 < 5), 0.0 * frames, settings)
    return SimpleNamespace(recent=lambda: trace)
