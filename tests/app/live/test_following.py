import math
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from gapless.app.live.following import AnimalFollower
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.pipelines.simulate import simulate
from gapless.app.viewing.scene import ViewRequest
from gapless.drivers import RingBuffer
from gapless.drivers.simulation import Animals, Pharynx
from gapless.optics import Sensor, load_instrument
from gapless.optics.geometry import sensor_centres_um
from gapless.recon import Reconstructor
from gapless.tracking import LiveTrace, TrackingSettings
from support.cameras import wait_until
from support.instruments import TINY
from support.live import preview_where

ONE_SENSOR = load_instrument("fluorescence").with_array(1, 1)
LOOP_S, RATE_HZ = 2.0, 2.0


def test_a_followed_pharynx_is_measured_between_previews_and_through_a_replays_loop(tmp_path):
    """It crawls so far in one pass that the tracker takes it for another at the next."""
    instrument = ONE_SENSOR.replace(sensor=Sensor(height_px=1024, width_px=4096), frame_rate_fps=30)
    y_um, x_um = sensor_centres_um(instrument)[0, 0]
    pumps_s = [0.25 + n / RATE_HZ for n in range(int(LOOP_S * RATE_HZ))]
    path_um = [(y_um, x_um - 250), (y_um, x_um + 250)]
    pharynx = Pharynx(path_um=path_um, speed_um_s=250, pumps_s=pumps_s, brightness=20)
    raw = tmp_path / "raw.ome.zarr"
    simulate(raw, instrument=instrument, specimen=Animals([pharynx]), frames=int(30 * LOOP_S))
    with LiveSession(Setup(replay=raw, backend="cpu")) as session:
        session.start()
        worker, ids = session.worker, set()
        chosen = int(preview_where(session, has_animals).scene.marks.particles[0])

        def followed_for_long(preview):
            nonlocal chosen
            if preview.request.chosen == chosen:
                chosen = preview.chosen
            trace = worker.previewer.follower.trace
            if trace is None and has_animals(preview):  # it was lost while that was compiled
                chosen = int(preview.scene.marks.particles[0])
            worker.ask_for(ViewRequest(chosen=chosen))
            if trace is None:
                return False
            ids.add(chosen)
            recent = trace.recent(math.inf)
            return len(ids) > 1 and len(recent.times_s) > 100 and worker.previewer.follower.patch

        preview_where(session, followed_for_long)
        follower = worker.previewer.follower
        recent = follower.trace.recent(math.inf)
    assert len(recent.pumps_s) >= 3
    beats = np.diff(recent.pumps_s) * RATE_HZ
    assert beats == pytest.approx(np.maximum(np.rint(beats), 1), abs=0.25)


def has_animals(preview):
    return len(preview.scene.marks.particles) > 0


def test_an_animal_whose_track_is_lost_is_not_exchanged_for_a_neighbour(monkeypatch):
    """The patch holds an animal throughout, but after a pause nothing says that it is the same."""
    monkeypatch.setattr(Reconstructor, "reconstruct_region", lambda *_: SimpleNamespace(image=None))
    monkeypatch.setattr(LiveTrace, "add", lambda *_: (0.0, 0.0))
    ring = RingBuffer(TINY.frame_shape, np.uint8)
    background = SimpleNamespace(counts_for=lambda _: None)
    settings = TrackingSettings.preset("pharynx")
    follower = AnimalFollower(SimpleNamespace(ring=ring), TINY, "cpu", background, settings)

    def expose(t_s):
        ring.publish(ring.claim(), t_s)
        wait_until(lambda: follower.patch and follower.patch.t_s == t_s)

    with closing(follower):
        for t_s in (0.0, 0.1):
            follower.follow(4, (0.0, 0.0), t_s)
            expose(t_s)
        follower.follow(4, None, 0.1)
        expose(0.2)
        assert follower.vouched_position_um(4) == (0, 0)
        expose(30.0)
        follower.follow(4, None, 30.0)
        assert (follower.patch, follower.vouched_position_um(4)) == (None, None)
