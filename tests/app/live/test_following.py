import json
import math
from contextlib import closing

import numpy as np
import pytest

from gapless.app.launch.live import live
from gapless.app.live.background import LiveBackground
from gapless.app.live.followed_animal import FollowedAnimal, Place
from gapless.app.live.follower import AnimalFollower
from gapless.app.live.meter import followed_metrics
from gapless.app.live.preview import Previewer
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.live.side_tasks import SideTasks
from gapless.app.pipelines.simulate import simulate
from gapless.app.viewing.scene import ViewRequest
from gapless.drivers import open_array
from gapless.drivers.simulation import Animals, Pharynx, Worm, make_specimen
from gapless.optics import Sensor, load_instrument
from gapless.optics.geometry import sensor_centres_um
from gapless.storage import TiledImage
from gapless.tracking import LiveTrace, Trace, TrackingSettings
from support.live import long_trace, preview_where
from support.videos import Video, crawler, pharynges, worms

ONE_SENSOR = load_instrument("fluorescence").with_array(1, 1)
LOOP_S, RATE_HZ = 2.0, 2.0


def test_a_followed_pharynx_is_measured_between_previews_and_through_a_replays_loop(tmp_path):
    """The one that pumps ends each pass where a silent one begins it."""
    instrument = ONE_SENSOR.replace(sensor=Sensor(height_px=1024, width_px=4096), frame_rate_fps=30)
    y_um, x_um = sensor_centres_um(instrument)[0, 0]
    pumps_s = [0.25 + n / RATE_HZ for n in range(int(LOOP_S * RATE_HZ))]
    pair = [
        Pharynx(path_um=[(y_um, x), (y_um, x + 1)], speed_um_s=200, pumps_s=pumps, brightness=20)
        for x, pumps in ((x_um - 400, pumps_s), (x_um, ()))
    ]
    raw = tmp_path / "raw.ome.zarr"
    simulate(raw, instrument=instrument, specimen=Animals(pair), frames=int(30 * LOOP_S))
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
            worker.ask_for(ViewRequest(chosen=chosen, choice=None if chosen is None else 0))
            times_s = trace.recent(math.inf).times_s if trace else []
            return len(times_s) > 80 and np.ptp(times_s) > 1.5 * LOOP_S

        preview_where(session, followed_for_long)
        recent = worker.previewer.follower.trace.recent(math.inf)
    assert len(recent.pumps_s) >= 3
    beats = np.diff(recent.pumps_s) * RATE_HZ
    assert beats == pytest.approx(np.maximum(np.rint(beats), 1), abs=0.25)


def test_a_late_request_under_an_old_track_id_does_not_choose_another_animal(monkeypatch):
    """The followed animal's ID changes twice before the window has heard of the first change."""
    monkeypatch.setattr(Previewer, "_present_id", lambda _, chosen, *__: chosen + 1)
    instrument = ONE_SENSOR.replace(sensor=Sensor(height_px=1024, width_px=1024))
    with open_array(instrument) as array, closing(SideTasks()) as tasks:
        frame = array.snap()
        with closing(Previewer(array, instrument, "cpu", LiveBackground(array), tasks)) as shown:
            chosen = [
                shown.preview(frame, ViewRequest(chosen=asked, choice=n), streaming=False).chosen
                for asked, n in ((3, 1), (3, 1), (3, 1), (4, 1), (4, 2))
            ]
    assert chosen == [3, 4, 5, 6, 4]


@pytest.mark.parametrize(
    ("mode", "hidden", "rate_hz", "words"),
    [
        ("fluorescence", (), 2, None),
        ("darkfield", (), None, None),
        ("fluorescence", range(195, 435), None, "only 60% of the time"),
        ("fluorescence", [n for n in range(600) if n % 4], None, "only 15 times a second"),
    ],
)
def test_the_command_gives_a_pump_rate_or_says_why_not(
    monkeypatch, caplog, mode, hidden, rate_hz, words
):
    monkeypatch.setattr(AnimalFollower, "trace", long_trace(mode, hidden))
    small = load_instrument(mode).with_array(1, 1)
    metrics = live(small, backend="cpu", headless=True, seconds=0.2, follow=0)
    assert metrics.get("pump_rate_hz") == pytest.approx(rate_hz, abs=0.11)
    assert words in caplog.text if words else "pump rate" not in caplog.text


def test_live_takes_the_presets_and_settings_of_recordings(tmp_path):
    small, report = load_instrument().with_array(1, 1), tmp_path / "report.json"
    options = {"backend": "cpu", "headless": True, "seconds": 0.1, "report": report}
    live(small, preset="larva", tracking={"width_um": 20}, **options)
    used = json.loads(report.read_bytes())["tracking"]
    assert (used["length_um"], used["width_um"]) == (400, 20)


class Watched:
    """Two animals 2.5 lengths apart, of which the upper is chosen, in a replay of 2 s."""

    def __init__(self, kind, first_s=0.0, start_y_um=0.0):
        self.settings = TrackingSettings.preset("pharynx" if kind is Pharynx else "adult")
        self.other_um = 2.5 * self.settings.length_um
        pair = [crawler((y_um, 0), 0, kind, speed_um_s=100) for y_um in (0, self.other_um)]
        specimen = (pharynges if kind is Pharynx else worms)(*pair)
        self.video = Video(specimen, np.arange(20) / 10, reach_um=2 * self.other_um)
        first = Place(first_s, (start_y_um, 100 * first_s))
        self.animal, self.number = (
            FollowedAnimal(first, first, 0.0, self.settings),
            round(10 * first_s),
        )

    def run(self, frames, dark=False):
        """For each frame: which animal is measured, if any."""
        found = []
        for number in range(self.number, self.number + frames):
            t_s, seen_um = number / 10, None
            if self.animal.centre_for(t_s, number // 20 * 2.0):
                image = (Video(worms(), [0]) if dark else self.video).read(number % 20 * (not dark))
                self.animal.note(t_s, seen_um := self.animal.trace.add(image.image, t_s))
            found.append(seen_um and round(seen_um[0] / self.other_um))
        self.number += frames
        return found

    def tracked_as(self, which):
        last = self.number - 1
        place = Place(last / 10, (which * self.other_um, 10 * (last % 20)))
        self.animal.compare(place, last // 20 * 2.0)


@pytest.mark.parametrize(("kind", "followed"), [(Pharynx, 0), (Worm, 1)])
def test_if_patch_and_field_part_a_pharynxs_patch_leads_and_a_worms_track(kind, followed):
    watched = Watched(kind)
    assert watched.run(3) == [0] * 3
    watched.tracked_as(1)
    assert watched.run(3) == [followed] * 3


def test_a_lost_animal_is_not_measured_until_its_track_says_where_it_is():
    watched = Watched(Pharynx)
    watched.run(3)
    watched.run(5, dark=True)
    assert (watched.run(3), watched.animal.present) == ([None] * 3, False)
    watched.tracked_as(0)
    assert watched.run(3) == [0] * 3


def test_each_pass_of_a_replay_takes_it_up_where_its_track_began():
    watched = Watched(Pharynx, first_s=0.5)
    assert watched.run(15) == [0] * 15
    assert watched.run(40) == ([None] * 5 + [0] * 15) * 2


def test_its_place_at_the_end_of_a_pass_says_nothing_of_the_next():
    watched = Watched(Pharynx)
    watched.run(20)
    assert watched.animal.position_um(1.95, 0.0) == pytest.approx((0, 190), abs=60)
    assert watched.animal.position_um(1.95, 2.0) is None


def test_a_patch_keeps_to_its_pharynx_as_another_comes_in_and_crosses():
    specimen = make_specimen("pharynges", ONE_SENSOR.with_array(3, 3), seed=31)
    video = Video(specimen, 0.7 + np.arange(60) * 0.04, reach_um=2000, numbers=range(60))
    true_um = [specimen.truth(t_s).loc[0, ["y_um", "x_um"]] for t_s in video.times_s[::59]]
    settings, centre_um = TrackingSettings.preset("pharynx"), tuple(true_um[0])
    trace = LiveTrace(settings, centre_um)
    for index, t_s in enumerate(video.times_s):
        image = video.read(index).image
        off_um = image.grid.to_um((image.places + 0.5) * image.tile_size) - centre_um
        inside = np.abs(off_um).max(axis=1) < 1.75 * settings.length_um
        centre_um = trace.add(
            TiledImage(image.grid, image.places[inside], image.tiles[inside]), t_s
        )
    assert math.dist(centre_um, true_um[1]) < 15
    assert trace.recent().touched


@pytest.mark.parametrize(("now_s", "rate_fps"), [(9.9, 60), (15, 40), (25, None)])
def test_the_time_since_the_animal_was_lost_counts_against_its_rate(now_s, rate_fps):
    trace = Trace(np.linspace(0, 10, 601), np.zeros(601), np.empty(0), 2.0, 60.0)
    metrics = followed_metrics(trace, now_s)
    assert metrics.get("followed_fps") == rate_fps
    assert ("pump_rate_hz" in metrics) == (rate_fps == 60)
