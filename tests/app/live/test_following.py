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
from gapless.optics import Sensor, field_grid, load_instrument
from gapless.optics.geometry import sensor_centres_um
from gapless.recon import Reconstructor
from gapless.storage import TiledImage
from gapless.tracking import LiveTrace, TrackingSettings
from support.cameras import wait_until
from support.instruments import TINY
from support.live import preview_where

ONE_SENSOR = load_instrument("fluorescence").with_array(1, 1)
LOOP_S, RATE_HZ = 2.0, 2.0


def test_a_followed_pharynx_is_measured_between_previews_and_through_a_replays_loop(tmp_path):
    """The one that pumps ends each pass where a silent one begins it."""
    instrument = ONE_SENSOR.replace(sensor=Sensor(height_px=1024, width_px=4096), frame_rate_fps=30)
    y_um, x_um = sensor_centres_um(instrument)[0, 0]
    pumps_s = [0.25 + n / RATE_HZ for n in range(int(LOOP_S * RATE_HZ))]
    pharynges = [
        Pharynx(path_um=[(y_um, x), (y_um, x + 1)], speed_um_s=200, pumps_s=pumps, brightness=20)
        for x, pumps in ((x_um - 400, pumps_s), (x_um, ()))
    ]
    raw = tmp_path / "raw.ome.zarr"
    simulate(raw, instrument=instrument, specimen=Animals(pharynges), frames=int(30 * LOOP_S))
    with LiveSession(Setup(replay=raw, backend="cpu")) as session:
        session.start()
        worker = session.worker

        def followed_for_long(preview):
            marks, trace = preview.scene.marks, worker.previewer.follower.trace
            chosen = preview.chosen
            if chosen is None and len(marks.particles) == 2:
                chosen = int(marks.particles[marks.points_um[:, 1].argmin()])
            elif chosen in marks.particles and len(marks.particles) == 2:
                assert chosen == marks.particles[marks.points_um[:, 1].argmin()]
            worker.ask_for(ViewRequest(chosen=chosen))
            times_s = trace.recent(math.inf).times_s if trace else []
            return len(times_s) > 80 and np.ptp(times_s) > 1.5 * LOOP_S

        preview_where(session, followed_for_long)
        recent = worker.previewer.follower.trace.recent(math.inf)
    assert len(recent.pumps_s) >= 3
    beats = np.diff(recent.pumps_s) * RATE_HZ
    assert beats == pytest.approx(np.maximum(np.rint(beats), 1), abs=0.25)


def test_an_animal_whose_track_is_lost_is_not_exchanged_for_a_neighbour(monkeypatch):
    """The patch holds an animal throughout, but after a pause nothing says that it is the same."""
    solved = SimpleNamespace(image=TiledImage.from_dense(field_grid(TINY), np.ones((1, 1))))
    monkeypatch.setattr(Reconstructor, "reconstruct_region", lambda *_: solved)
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
