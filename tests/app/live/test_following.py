import math
from contextlib import closing

import numpy as np
import pytest

from gapless.app.launch.live import live
from gapless.app.live.background import LiveBackground
from gapless.app.live.followed import FollowedAnimal, Place, WayBack
from gapless.app.live.following import _PHARYNX_PATCH_BODIES, AnimalFollower
from gapless.app.live.meter import followed_metrics
from gapless.app.live.preview import Previewer
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.live.side_tasks import SideTasks
from gapless.app.pipelines.simulate import simulate
from gapless.app.viewing.scene import ViewRequest
from gapless.drivers import open_array
from gapless.drivers.simulation import Animals, Pharynx, make_specimen
from gapless.optics import Sensor, load_instrument
from gapless.optics.geometry import sensor_centres_um
from gapless.recon.solver.following import Overview
from gapless.storage import TiledImage
from gapless.tracking import LiveTrace, Trace, TrackingSettings
from support.live import long_trace, preview_where
from support.videos import Video, crawler, pharynges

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


@pytest.mark.parametrize(("previewed_t_s", "used_t_s"), [(9.9, 10.5), (10.2, 10.5), (10.7, 10.7)])
def test_a_replays_new_pass_begins_with_the_overview_of_the_way_back(previewed_t_s, used_t_s):
    way = WayBack(Place(0.5, (0.0, 0.0)), TrackingSettings.preset("pharynx"))
    with closing(AnimalFollower(None, ONE_SENSOR, "cpu", None, TrackingSettings())) as follower:
        follower.overview = Overview(previewed_t_s, None, None, None)
        assert bool(follower._newest_overview(way, 10.0)) == (previewed_t_s > 10)
        way.overview = Overview(0.5, None, None, None)
        assert follower._newest_overview(way, 10.0).t_s == used_t_s


def test_a_late_request_under_an_old_track_id_does_not_choose_another_animal(monkeypatch):
    """The followed animal's ID changes twice before the window has heard of the first change."""
    monkeypatch.setattr(Previewer, "_present_id", lambda _, chosen, *__: chosen + 1)
    instrument = ONE_SENSOR.replace(sensor=Sensor(height_px=1024, width_px=1024))
    with open_array(instrument) as array, closing(SideTasks(instrument)) as tasks:
        frame = array.snap()
        with closing(Previewer(array, instrument, "cpu", LiveBackground(array), tasks)) as shown:
            chosen = [
                shown.preview(frame, ViewRequest(chosen=asked, choice=n), streaming=False).chosen
                for asked, n in ((3, 1), (3, 1), (3, 1), (4, 1), (4, 2))
            ]
    assert chosen == [3, 4, 5, 6, 4]


@pytest.mark.parametrize(
    ("mode", "touched"), [("fluorescence", True), ("fluorescence", False), ("darkfield", True)]
)
def test_the_command_gives_a_pump_rate_only_in_fluorescence_and_doubts_it_after_a_contact(
    monkeypatch, caplog, mode, touched
):
    monkeypatch.setattr(AnimalFollower, "trace", long_trace(touched))
    small = load_instrument(mode).with_array(1, 1)
    metrics = live(small, backend="cpu", headless=True, seconds=0.2, follow=0)
    assert metrics["followed_in_contact"] == touched
    assert metrics.get("pump_rate_hz", 0) == pytest.approx(2 * (mode == "fluorescence"), abs=0.11)
    assert ("may be partly" in caplog.text) == (touched and "pump_rate_hz" in metrics)
    assert "measured for only" not in caplog.text


def test_the_command_says_when_a_pump_rate_is_of_a_part_of_the_time(monkeypatch, caplog):
    monkeypatch.setattr(AnimalFollower, "trace", long_trace(hidden=range(195, 435)))
    metrics = live(ONE_SENSOR, backend="cpu", headless=True, seconds=0.2, follow=0)
    assert metrics["followed_share"] == 0.6
    assert "measured for only 60% of the time" in caplog.text
    assert "may have been missed" not in caplog.text


def test_the_command_says_when_pumps_can_fall_between_the_measurements(monkeypatch, caplog):
    monkeypatch.setattr(
        AnimalFollower, "trace", long_trace(hidden=[n for n in range(600) if n % 4])
    )
    metrics = live(ONE_SENSOR, backend="cpu", headless=True, seconds=0.2, follow=0)
    assert metrics["followed_too_seldom"]
    assert "only 15 times a second, so pumps may have been missed" in caplog.text
    assert "of the time" not in caplog.text


class Watched:
    """A followed animal and a neighbour 100 µm away, both going 100 µm/s, in simulated time."""

    def __init__(self, monkeypatch, start_y_um=0.0, start_s=0.0, touching=False, kind="pharynx"):
        self.dropped_since_s, self.t_s = [], start_s
        monkeypatch.setattr(
            LiveTrace, "move_to", lambda _, __, since_s: self.dropped_since_s.append(since_s)
        )
        start = Place(start_s, (start_y_um, 100 * start_s), touching)
        self.animal = FollowedAnimal(start, 0.0, TrackingSettings.preset(kind))

    def run(self, until_s, pass_t_s=0.0):
        """Each patch finds whichever is nearer to where it looks. Gives the y of each."""
        found = []
        while (t_s := self.t_s + 0.02) <= until_s + 1e-6:
            self.t_s = t_s
            if centre_um := self.animal.centre_for(t_s, pass_t_s):
                found.append(100.0 * (centre_um[0] > 50))
                self.animal.note(t_s, (found[-1], 100 * (t_s - pass_t_s)))
        return found

    def compare(self, y_um=0.0, pass_t_s=0.0, touching=False):
        t_s = self.t_s - 0.1  # the tracks lag
        self.animal.compare(Place(t_s, (y_um, 100 * (t_s - pass_t_s)), touching), pass_t_s)


def test_a_patch_that_began_on_a_neighbour_is_moved_and_its_trace_dropped(monkeypatch):
    watched = Watched(monkeypatch, start_y_um=60)
    assert set(watched.run(0.3)) == {100}
    watched.compare()
    assert watched.animal.position_um(0.2) is None
    assert set(watched.run(0.6)) == {0}
    assert watched.dropped_since_s == [pytest.approx(0.02)]
    watched.compare()
    assert watched.animal.position_um(0.5) == pytest.approx((0, 50))


def test_an_animal_that_was_chosen_in_a_contact_is_the_one_whose_track_comes_out_of_it(monkeypatch):
    watched = Watched(monkeypatch, start_y_um=55, touching=True)
    assert set(watched.run(0.3)) == {100}
    watched.compare(y_um=55, touching=True)
    watched.run(0.6)
    watched.compare()
    assert set(watched.run(0.9)) == {0}
    watched.compare()
    assert watched.animal.confirmed
    assert set(watched.run(4, pass_t_s=2)) == {0}


def test_a_confirmed_animal_is_kept_when_the_fields_track_strays_or_ends(monkeypatch):
    watched = Watched(monkeypatch)
    watched.run(0.3)
    watched.compare()
    watched.compare(y_um=900)
    watched.animal.compare(None, 0.0)
    assert watched.run(0.6) == [0] * 15


def test_a_worms_patch_that_has_gone_over_to_another_comes_back_to_its_track(monkeypatch):
    watched = Watched(monkeypatch, kind="adult")
    watched.run(0.3)
    watched.compare()
    assert watched.animal.led_by_track
    watched.compare(y_um=900)
    assert watched.animal.centre_for(0.32, 0.0)[0] == 900


@pytest.mark.parametrize("touching", [False, True])
def test_a_worm_outlasts_its_track_unless_that_ends_in_a_contact(monkeypatch, touching):
    watched = Watched(monkeypatch, kind="adult")
    watched.run(0.3)
    watched.compare()
    watched.compare(touching=touching)
    watched.animal.compare(None, 0.0)
    assert bool(watched.run(0.6)) != touching


def test_a_worm_that_a_replay_takes_up_again_chooses_its_new_track(monkeypatch):
    watched = Watched(monkeypatch, kind="adult")
    watched.run(0.3)
    watched.compare()
    watched.run(2.3, pass_t_s=2)
    watched.compare(y_um=900, pass_t_s=2)
    assert watched.run(2.6, pass_t_s=2) == [0] * 15
    assert not watched.animal.led_by_track
    watched.compare(pass_t_s=2)
    assert watched.animal.led_by_track


def test_after_a_pause_an_animal_without_a_track_is_not_measured(monkeypatch):
    """The patch holds an animal throughout, but nothing says that it is the same."""
    watched = Watched(monkeypatch)
    watched.run(0.3)
    watched.compare()
    watched.t_s = 30.0
    watched.run(30.02)
    watched.animal.compare(None, 0.0)
    assert not watched.run(31)
    assert not watched.animal.present


@pytest.mark.parametrize("first_y_um", [0.0, 100.0])
def test_a_replay_takes_it_up_where_its_way_back_ends_unless_that_is_anothers(
    monkeypatch, first_y_um
):
    watched = Watched(monkeypatch, start_s=1.0)
    watched.run(2)
    watched.animal.way_back.earliest = Place(0.41, (first_y_um, 41.0))
    assert not watched.run(2.4, pass_t_s=2)
    assert set(watched.run(2.9, pass_t_s=2)) == {first_y_um}
    assert watched.run(4, pass_t_s=2)[-40:] == [0] * 40
    assert (2 in watched.dropped_since_s) == bool(first_y_um)
    assert set(watched.run(6, pass_t_s=4)) == {0}


def test_a_way_back_that_goes_astray_keeps_the_part_that_an_earlier_pass_proved(monkeypatch):
    watched = Watched(monkeypatch, start_s=1.0)
    watched.run(2)
    watched.animal.way_back.earliest = Place(0.41, (0.0, 41.0))
    assert watched.run(4, pass_t_s=2) == [0] * 80
    watched.animal.way_back.earliest = Place(0.01, (100.0, 1.0))
    assert set(watched.run(6, pass_t_s=4)) == {0, 100}
    assert watched.run(8, pass_t_s=6) == [0] * 80


def test_a_pass_whose_start_was_missed_is_taken_up_where_the_animal_was_chosen(monkeypatch):
    watched = Watched(monkeypatch, start_s=1.01)
    watched.animal.way_back.earliest, watched.t_s = Place(0.0, (0.0, 0.0)), 2.5
    assert watched.run(4, pass_t_s=2) == [0] * 50


def traced_back(video, animal):
    """One of a video's animals, chosen in its last frame."""
    t_s = video.times_s[-1]
    chosen = Place(t_s, tuple(video.specimen.truth(t_s).loc[animal, ["y_um", "x_um"]]))
    followed = FollowedAnimal(chosen, 0.0, TrackingSettings.preset("pharynx"))
    while (next_s := followed.way_back.next_s) is not None:
        index = np.searchsorted(video.times_s, next_s + 1e-6) - 1
        followed.way_back.add(video.read(index).image, video.times_s[index])
    return followed


@pytest.mark.parametrize("animal", [0, 1])
def test_an_animal_that_begins_a_replay_on_another_is_followed_from_there(animal):
    """From the first frames alone, the two would count as one."""
    pair = [crawler((0, 0), heading, Pharynx, speed_um_s=100) for heading in (-14, 14)]
    video = Video(pharynges(*pair), np.arange(41) / 20, reach_um=400)
    followed = traced_back(video, animal)
    assert followed.way_back.earliest.t_s == 0
    for index, t_s in enumerate(10 + video.times_s):
        assert followed.centre_for(t_s, 10.0)
        followed.note(t_s, seen_um := followed.trace.add(video.read(index).image, t_s))
        true_um = video.specimen.truth(t_s - 10).loc[animal, ["y_um", "x_um"]]
        assert math.dist(seen_um, true_um) < 15
    assert followed.trace.recent().touched


@pytest.mark.parametrize(
    ("seed", "animal", "start_s", "step_s"), [(31, 0, 0.7, 0.04), (23, 6, 2.5, -0.04)]
)
def test_a_patch_keeps_to_its_pharynx_as_another_comes_in_and_crosses(
    seed, animal, start_s, step_s
):
    specimen = make_specimen("pharynges", ONE_SENSOR.with_array(3, 3), seed=seed)
    video = Video(specimen, start_s + np.arange(60) * step_s, reach_um=2000, numbers=range(60))
    true_um = [specimen.truth(t_s).loc[animal, ["y_um", "x_um"]] for t_s in video.times_s[::59]]
    settings, centre_um = TrackingSettings.preset("pharynx"), tuple(true_um[0])
    trace = LiveTrace(settings, centre_um)
    for index in range(len(video)):
        image = video.read(index).image
        off_um = image.grid.to_um((image.places + 0.5) * image.tile_size) - centre_um
        inside = np.abs(off_um).max(axis=1) < _PHARYNX_PATCH_BODIES * settings.length_um / 2
        patch = TiledImage(image.grid, image.places[inside], image.tiles[inside])
        centre_um = trace.add(patch, index * abs(step_s))
    assert math.dist(centre_um, true_um[1]) < 15
    assert trace.recent().touched


def test_the_way_back_ends_where_the_animal_appeared_though_a_neighbour_was_there_before():
    late, neighbour = (crawler((y_um, 0), 0, Pharynx) for y_um in (0, 120))
    video = Video(
        pharynges(late, neighbour),
        np.arange(41) / 20,
        reach_um=500,
        specimen_at=lambda t_s: pharynges(neighbour, *[late][: int(t_s >= 1)]),
    )
    t_s, centre_um, _ = traced_back(video, 0).way_back.earliest
    assert t_s == pytest.approx(1, abs=0.06)
    assert math.dist(centre_um, video.specimen.truth(t_s).loc[0, ["y_um", "x_um"]]) < 15


def test_an_animal_that_was_lost_at_once_is_taken_up_in_the_next_pass(monkeypatch):
    watched = Watched(monkeypatch)
    watched.animal.compare(None, 0.0)
    assert not watched.run(2)
    assert watched.run(4, pass_t_s=2) == [0] * 100


@pytest.mark.parametrize(("now_s", "rate_fps"), [(9.9, 60), (15, 40), (25, None)])
def test_the_time_since_the_animal_was_lost_counts_against_its_rate(now_s, rate_fps):
    trace = Trace(np.linspace(0, 10, 601), np.zeros(601), np.empty(0), 2.0, 60.0)
    metrics = followed_metrics(trace, now_s)
    assert metrics.get("followed_fps") == rate_fps
    assert ("pump_rate_hz" in metrics) == bool(rate_fps)
