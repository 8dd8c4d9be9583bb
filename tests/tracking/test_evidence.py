import numpy as np
import pytest

from gapless.drivers.simulation import Animals, Sprite, StillSpecimen
from gapless.optics import load_instrument
from gapless.tracking import LiveTracker, TrackingSettings, track_reconstruction
from support.videos import Video, crawler, worms


def bars(places_um):
    """Each as long and as wide as a worm."""
    bar = np.pad(np.full((6, 90), 10, np.float32), 3)
    return StillSpecimen([Sprite.centred(bar, place_um, 10) for place_um in places_um])


RULING = bars([(y_um, x_um) for y_um in range(-2700, 0, 150) for x_um in (-1500, 0, 1500)])


@pytest.mark.parametrize("times_s", [[0], [0, 1, 2]], ids=["snapshot", "video"])
def test_a_ruling_is_no_animal_and_no_fault_even_under_a_fading_lamp(times_s):
    video = Video(RULING, times_s, gain_at=lambda t_s: 1 - 0.25 * t_s)
    results = track_reconstruction(video)
    assert results.tracks.empty
    assert "54 unlike an animal (set track_anything=true)" in results.notice
    assert not results.warnings
    assert len(track_reconstruction(video, TrackingSettings(track_anything=True)).summary) == 54


def test_worms_at_rest_are_animals_by_their_shape():
    specimen = worms(*(crawler((y_um, 0), 0, speed_um_s=0) for y_um in (0, 500)))
    assert len(track_reconstruction(Video(specimen, [0, 1])).summary) == 2


def test_a_snapshot_of_nothing_but_two_worms_that_cross_gives_both():
    specimen = worms(crawler((0, 0), 0), crawler((100, 150), 80))
    assert len(track_reconstruction(Video(specimen, [0])).summary) == 2


def test_a_bar_that_glides_without_bending_is_tracked_only_on_request():
    video = Video(None, [0, 1, 2], specimen_at=lambda t_s: bars([(200 * t_s, 0)]))
    assert track_reconstruction(video).tracks.empty
    summary = track_reconstruction(video, TrackingSettings(track_anything=True)).summary
    assert summary["speed_um_s"].tolist() == pytest.approx([200], 0.1)


@pytest.mark.parametrize(
    ("in_step", "speed_um_s", "left_out"),
    [(False, 150, []), (False, 0, ["faint"]), (True, 150, ["copies"])],
    ids=["a dim animal", "a trail", "a ghost"],
)
def test_a_faint_body_is_judged_by_what_it_does(in_step, speed_um_s, left_out):
    instrument = load_instrument()
    spots_um = instrument.doe.offsets_um / instrument.magnification
    offset_um = spots_um[0] - spots_um[-1] if in_step else np.array([-700, 300])
    faint = crawler(offset_um.tolist(), 0 if in_step else 40, brightness=2, speed_um_s=speed_um_s)
    video = Video(worms(crawler((0, 0), 0, brightness=30), faint), np.arange(8) / 2, reach_um=4000)
    results = track_reconstruction(video)
    assert [reason.split()[0] for reason in results.left_out["reason"]] == left_out
    assert len(results.summary) == 2 - len(left_out)
    live = LiveTracker(instrument=instrument)
    assert [len(live.update(video.read(k))) for k in range(8)][-1] == 2 - len(left_out)


def test_one_worm_that_moves_is_not_outvoted_by_a_ruling():
    specimen = Animals([crawler((1000, 0), 0, speed_um_s=200)], [RULING], pixel_um=5)
    speeds_um_s = track_reconstruction(Video(specimen, range(6))).summary["speed_um_s"]
    assert speeds_um_s.tolist() == pytest.approx([200], 0.2)


def test_moving_worms_that_are_too_small_for_the_settings_earn_a_warning():
    larvae = [crawler((y_um, 0), 0, length_um=330, width_um=20) for y_um in range(300, 2700, 200)]
    video = Video(Animals([*larvae, crawler((-1000, 0), 0)], pixel_um=3), [0, 1, 2], pixel_um=6.3)
    (warning,) = track_reconstruction(video, TrackingSettings(size_factor=2)).warnings
    assert "12 moving, worm-shaped bodies" in warning


def test_a_faint_worm_that_is_seen_too_briefly_to_trust_is_not_dropped_in_silence():
    bright, faint = crawler((-900, 0), 0), crawler((900, 0), 0, brightness=1.4)
    both, one = worms(bright, faint), worms(bright)
    results = track_reconstruction(
        Video(both, np.arange(40) / 5, specimen_at=lambda t_s: both if t_s < 3 else one)
    )
    assert len(results.summary) == 1
    assert [warning.kind for warning in results.warnings] == ["left_out"]


def test_a_faint_worm_that_touches_another_throughout_is_counted():
    pair = crawler((0, -330), 0, brightness=5), crawler((-330, 0), 80, brightness=2.5)
    levels = {-2200: 25, 1500: 25, 2200: 4}
    others = [crawler((y, -400), y / 100, brightness=level) for y, level in levels.items()]
    results = track_reconstruction(Video(worms(*pair, *others), np.arange(9) / 2))
    assert len(results.summary) == 5
    assert (results.summary["seen_share"] < 0.4).sum() == 2


@pytest.mark.parametrize(("velocity_um_s", "animals"), [((0, 300), 1), ((220, 220), 0)])
def test_a_rigid_bar_is_alive_only_if_it_goes_end_first(velocity_um_s, animals):
    def at(t_s):
        return bars([(t_s * velocity_um_s[0] - 900, t_s * velocity_um_s[1] - 900)])

    video = Video(at(0), np.arange(25) / 5, specimen_at=at)
    assert len(track_reconstruction(video).summary) == animals
