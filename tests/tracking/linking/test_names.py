"""Every animal keeps its name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gapless.drivers.simulation import Animals, Imager, Worm, make_specimen
from gapless.drivers.simulation.specimens.bodies import bend
from gapless.optics import load_instrument
from gapless.recon import Reconstructor
from gapless.tracking import LiveTracker, TrackingSettings, track_reconstruction
from gapless.tracking.detection.detection import detect
from gapless.tracking.linking.identity import rejoined
from gapless.tracking.linking.pairing import link
from gapless.tracking.linking.tracker import Tracker
from gapless.tracking.observations import CONTACT, WORKING_ROW, blank_rows
from support.videos import Video, beside_truth, crawler, heads_right, worms

CONTACTS = {
    "crossing": (crawler((0, -750), 0), crawler((-750, 0), 90)),
    "head on": (crawler((0, -700), 0), crawler((30, 700), 180)),
    "overtaking": (crawler((0, -1100), 0, speed_um_s=330), crawler((30, 0), 0, speed_um_s=70)),
    "over a sleeper": (crawler((0, -750), 0), crawler((0, 0), 60, speed_um_s=0)),
    "touching at the start": (crawler((0, 0), 0), crawler((0, 0), 50)),
    "three at once": (crawler((0, -750), 0), crawler((-650, 375), 120), crawler((650, 375), 240)),
}


@pytest.mark.parametrize("name", CONTACTS)
def test_like_worms_keep_position_and_name_through_a_contact(name):
    specimen = worms(*CONTACTS[name])
    tracks = track_reconstruction(Video(specimen, np.arange(50) / 5)).tracks
    rows = beside_truth(tracks, specimen)
    assert len(tracks) == len(rows) == 50 * len(specimen.animals)
    assert set(rows["state"]) == {"seen", "contact"}
    assert rows["error_um"].max() < 80


def test_a_single_frame_of_crossed_worms_is_untangled():
    specimen = worms(crawler((0, 0), 0), crawler((100, 150), 80), crawler((1500, 0), 0))
    rows = beside_truth(track_reconstruction(Video(specimen, [0])).tracks, specimen)
    assert sorted(rows["state"]) == ["contact", "contact", "seen"]
    assert rows["error_um"].max() < 80


def test_worms_that_never_part_are_counted_but_not_measured():
    specimen = worms(crawler((0, 0), 0, speed_um_s=20), crawler((100, 150), 80, speed_um_s=20))
    results = track_reconstruction(Video(specimen, np.arange(12) / 2))
    assert results.summary["length_um"].isna().tolist() == [True, True]
    assert "2 animals were never seen alone" in " ".join(results.caveats)


def test_a_chain_of_dead_worms_that_touch_is_taken_apart_whatever_their_brightness():
    places = [((0, 0), 0, 10), ((380, 700), 60, 25), ((900, 480), 170, 8), ((500, -100), 70, 14)]
    chain = [crawler(at, way, speed_um_s=0, brightness=light) for at, way, light in places]
    specimen = worms(*chain, crawler((-1500, 0), 0, speed_um_s=0))
    tracks = track_reconstruction(Video(specimen, [0, 1])).tracks
    assert (len(tracks), (tracks["state"] == "contact").any()) == (10, True)
    assert beside_truth(tracks, specimen)["error_um"].max() < 100


@pytest.mark.parametrize(
    ("seed", "pair"),
    [(32, (10, 14)), (40, (3, 6, 10))],
    ids=["two that lie on each other throughout", "two dim ones that turn under a bright one"],
)
def test_models_hold_through_escapes_in_a_tangle(seed, pair):
    plate = make_specimen("foragers", load_instrument().with_array(4, 3), seed=seed, count=15)
    plate.startle(np.random.default_rng(seed).uniform(0.5, 4))
    times_s = np.arange(60) / 5
    lines = np.array([plate.midlines(t_s)[list(pair)] for t_s in times_s])
    middle_um = lines.mean(axis=(0, 1, 2))

    class Tangle:
        def sprites(self, t_s):
            bodies = [plate.bodies(t_s)[animal] for animal in pair]
            moved = [body._replace(midline_um=body.midline_um - middle_um) for body in bodies]
            return [sprite for body in moved for sprite in bend(*body, 5)]

        def midlines(self, t_s, points):
            return plate.midlines(t_s, points)[list(pair)] - middle_um

    results = track_reconstruction(Video(Tangle(), times_s))
    right = heads_right(results, Tangle())
    assert len(results.summary) == len(right) == len(pair)
    assert all(len(each) > len(times_s) / 2 and all(each) for each in right.values())


@pytest.mark.parametrize("start_s", [0, 3, 4.5])
def test_an_adult_that_curls_up_among_larvae_is_not_taken_for_two(start_s):
    larvae = [crawler((y, -1500), 0, length_um=700, width_um=42) for y in (-2000, -1500, 2000)]
    loop = [(220 * (1 - np.cos(a)), 220 * np.sin(a)) for a in np.arange(13) * np.pi / 6]
    adult = Worm(path_um=[(0, -700), *loop, (0, 900)], length_um=1150, width_um=70, speed_um_s=250)
    results = track_reconstruction(Video(worms(adult, *larvae), np.arange(start_s, 10, 0.2)))
    assert results.tracks["coiled"].any()
    assert len(results.summary) == 4


def test_a_worm_at_the_limit_of_the_presets_sizes_is_not_taken_for_coiled():
    video = Video(worms(crawler((0, 0), 0)), np.arange(20) / 5)
    strokes_um = [
        blob.area_um2 / blob.thickness_um
        for index in range(20)
        for blob in detect(video.read(index).image, TrackingSettings())
    ]
    settings = TrackingSettings(length_um=2.5 * np.median(strokes_um), size_factor=2.5)
    tracks = track_reconstruction(video, settings).tracks
    assert len(tracks) > 10
    assert not tracks["coiled"].any()


def test_two_worms_end_to_end_are_not_one_long_one():
    others = [crawler((y_um, 0), 0, speed_um_s=0) for y_um in (-1500, 900, 1500)]
    specimen = worms(crawler((0, -410), 180), crawler((0, 410), 0), *others)
    tracks = track_reconstruction(Video(specimen, np.arange(8) / 5)).tracks
    assert len(tracks) == 5 * 8
    assert beside_truth(tracks, specimen)["error_um"].max() < 80


def test_two_pharynges_that_lay_side_by_side_get_a_track_each_as_soon_as_they_part():
    instrument = load_instrument("fluorescence").with_array(3, 3)
    specimen = make_specimen("pharynges", instrument, seed=0)
    imager, solver = Imager(instrument, specimen), Reconstructor(instrument)
    tracker = LiveTracker(TrackingSettings.preset("pharynx"))
    tracks = [tracker.update(solver.preview(imager.frame(n, n / 4.8))) for n in range(13)]
    assert [len(tracks[0]), len(tracks[-1])] == [7, 8]
    assert beside_truth(tracks[-1], specimen)["error_um"].max() < 40


def test_a_hidden_worm_is_looked_for_where_it_would_be_by_then():
    runner = crawler((0, -1000), 0, speed_um_s=450)
    decoy = crawler((250, -550), 0, speed_um_s=0)  # appears nearer to where the runner vanished

    def specimen_at(t_s):
        return worms(runner) if t_s < 1 else worms() if t_s < 2.5 else worms(runner, decoy)

    results = track_reconstruction(Video(worms(), np.arange(20) / 5, specimen_at=specimen_at))
    rows = beside_truth(results.tracks.query("particle == 0"), worms(runner))
    assert rows["state"].tolist() == ["seen"] * 5 + ["interpolated"] * 8 + ["seen"] * 7
    assert rows["error_um"].max() < 60
    assert results.doubtful_joins[["frame", "particle", "other"]].to_numpy().tolist() == [
        [13, 0, -1]
    ]


def test_a_worm_that_crawls_through_a_hole_in_the_picture_stays_one_animal():
    class Holed(Video):
        def _render(self, index):
            frame = super()._render(index)
            frame.image.tiles[np.isin(frame.image.places[:, 1], (20, 21))] = 0  # 290 µm wide
            return frame

    specimen = worms(crawler((0, -1000), 0, length_um=1300, speed_um_s=250))
    tracks = track_reconstruction(Holed(specimen, np.arange(40) / 5)).tracks
    assert tracks["particle"].tolist() == [0] * 40
    assert tracks["coiled"].any()


def test_a_worm_that_a_jolt_of_the_stage_moves_away_and_back_is_never_two():
    here, there = (worms(crawler((y_um, -500), 0)) for y_um in (0, 450))
    video = Video(here, np.arange(40) / 10, specimen_at=lambda t: there if 1 <= t < 1.3 else here)
    tracks = track_reconstruction(video).tracks
    assert tracks["frame"].is_unique
    assert "contact" not in set(tracks["state"])


@pytest.mark.parametrize(("brightness", "animals"), [(25, 1), (2, 2)])
def test_a_track_goes_on_in_a_tangled_body_only_if_that_is_about_as_bright(brightness, animals):
    rows = blank_rows(20, WORKING_ROW)
    rows["frame"], rows["t_s"], rows["brightness"] = range(20), np.arange(20) / 10, 25
    rows["state"][10:], rows["brightness"][10:] = CONTACT, brightness
    parts, _ = rejoined({0: rows[:10], 1: rows[10:]}, rows["t_s"], TrackingSettings())
    assert len(parts) == animals


def test_two_worms_in_single_file_are_two_beside_others_of_their_width():
    others = [crawler((y_um, 0), 0) for y_um in (-1800, -1200, 1200, 1800)]
    specimen = worms(crawler((0, -400), 0), crawler((0, 400), 0), *others)
    assert len(track_reconstruction(Video(specimen, [0])).summary) == 6


def test_swimmers_that_thrash_against_each_other_keep_their_names_and_their_bends():
    pair = [
        crawler((y_um, 0), heading, swim_hz=hz, speed_um_s=60, brightness=level)
        for y_um, heading, hz, level in ((0, 0, 2.2, 14), (420, 60, 1.8, 6))
    ]
    results = track_reconstruction(Video(worms(*pair), np.arange(30) / 10))
    assert {"contact"} <= set(results.tracks["state"]) <= {"contact", "seen"}
    assert sorted(results.summary["bend_frequency_hz"]) == pytest.approx([1.8, 2.2], rel=0.05)


def test_names_last_across_lost_frames():
    specimen = worms(crawler((0, -1000), 0), crawler((400, 0), 180))
    numbers = [0, 1, 2, 3, 4, 20, 21, 22, 23]
    tracks = track_reconstruction(Video(specimen, np.array(numbers) / 5)).tracks
    assert tracks.groupby("particle")["frame"].agg(list).tolist() == [numbers, numbers]
    assert beside_truth(tracks, specimen)["error_um"].max() < 40


def test_worms_leave_and_enter():
    specimen = worms(
        crawler((0, 600), 0, speed_um_s=300), crawler((-2200, -900), 90, speed_um_s=300)
    )
    summary = track_reconstruction(Video(specimen, np.arange(35) / 5, reach_um=1500)).summary
    assert len(summary) == 2
    assert summary["last_frame"][0] < 25
    assert summary["first_frame"][1] > 5
    assert summary["length_um"][1] == pytest.approx(1000, rel=0.05)


def test_the_same_input_gives_the_same_tracks():
    video = Video(worms(*CONTACTS["three at once"]), np.arange(14, 20) / 4)
    first, second = (track_reconstruction(video).tracks for _ in range(2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.parametrize("live", [False, True])
def test_names_confused_in_a_contact_are_exchanged_back(monkeypatch, live):
    link = Tracker.link

    def confusing(self, blobs, frame, t_s):
        rows = link(self, blobs, frame, t_s)
        rows["particle"] = rows["model"] = rows["model"] ^ (t_s >= 5)
        return rows

    monkeypatch.setattr(Tracker, "link", confusing)
    specimen = worms(crawler((0, -750), 0, length_um=850), crawler((-750, 0), 90, brightness=14))
    video = Video(specimen, np.arange(10, 55) / 5)
    if live:
        tracker = LiveTracker()
        tracks = pd.concat([tracker.update(video.read(k)) for k in range(len(video))])
        tracks = tracks.query("t_s < 5 or t_s > 10")
    else:
        results = track_reconstruction(video)
        tracks = results.tracks
        assert results.doubtful_joins["reason"].tolist() == ["IDs exchanged after a contact"]
    assert beside_truth(tracks, specimen)["error_um"].max() < 100


def test_a_crowd_of_500_is_followed():
    rng = np.random.default_rng(0)
    crowd = [crawler(rng.uniform(-11e3, 11e3, 2).tolist(), rng.uniform(0, 360)) for _ in range(500)]
    video = Video(Animals(crowd, pixel_um=12), [0, 0.2], pixel_um=12.7, reach_um=12000)
    tracks = track_reconstruction(video).tracks
    # Some lie along each other, and two frames do not part them.
    assert tracks.groupby("frame").size().between(470, 500).all()
    assert (tracks.groupby("particle").size() == 2).sum() > 450


def test_linking_solves_a_subnet_that_trackpy_alone_refuses():
    points = np.random.default_rng(0).uniform(0, 100, (500, 2))
    assert link(points, points[::-1] + 0.01, 50) == [(499 - row, row) for row in range(500)]


def test_live_tracking_counts_touching_worms_at_uneven_intervals():
    specimen = worms(*CONTACTS["crossing"], crawler((1500, 0), 0), crawler((1500, 0), 120))
    times_s = np.cumsum(np.random.default_rng(1).uniform(0.1, 0.6, 25))
    video, tracker = Video(specimen, times_s, pixel_um=12.7), LiveTracker(TrackingSettings())
    tracks = pd.concat(tracker.update(video.read(index)) for index in range(len(video)))
    rows = beside_truth(tracks, specimen)
    assert len(tracks) == len(rows) == 4 * 25
    assert rows["error_um"].max() < 100
    assert rows["speed_um_s"].median() == pytest.approx(150, rel=0.1)
    assert set(tracker.tails(2)["t_s"]) == set(times_s[times_s >= times_s[-1] - 2])

    tracker.update(video.read(0))  # as when a replay starts again
    assert set(tracker.tails(60)["t_s"]) == {times_s[0]}
    tracker.reset()
    assert tracker.tails(60).empty


def test_live_speed_is_steady_when_the_picture_moves_in_jumps():
    specimen = worms(crawler((0, 0), 0))
    video, tracker = Video(specimen, np.arange(8) / 2, pixel_um=12.7), LiveTracker()
    frames = (replace(video.read(n // 2), number=n, t_s=n / 4) for n in range(16))
    speeds = pd.concat(map(tracker.update, frames))["speed_um_s"].iloc[6:]
    true_um_s = specimen.truth(2.0)["speed_um_s"].iloc[0]
    np.testing.assert_allclose(speeds, true_um_s, rtol=0.15)


def test_live_names_survive_a_change_of_exposure_and_a_dark_frame():
    gains = [1, 1, 1, 0.2, 0.2, 0, 3, 3]
    specimen = worms(crawler((0, 0), 0), crawler((0, 0), 70), crawler((1500, 0), 0))
    video = Video(specimen, np.arange(8) / 4, gain_at=lambda t_s: gains[round(4 * t_s)])
    tracker = LiveTracker()
    names = [tracker.update(video.read(index))["particle"].tolist() for index in range(8)]
    assert names == [[0, 1, 2] if gain else [] for gain in gains]


@pytest.mark.parametrize(("step_s", "doubtful"), [(1, False), (10, True)])
def test_links_across_long_waits_are_listed_and_warned_of_but_1_fps_is_not(step_s, doubtful):
    specimen = worms(*(crawler((800 * k - 1200, 0), 180 * k, speed_um_s=100) for k in range(4)))
    results = track_reconstruction(Video(specimen, np.arange(3) * step_s, pixel_um=12.7))
    assert len(results.doubtful_joins) == 8 * doubtful
    assert ["too far apart" in warning for warning in results.warnings] == [True] * doubtful
    assert "reversals" in results.caveats[0]
