import numpy as np
import pytest

from gapless.drivers.simulation import Animals, Pharynx, Worm, eggs, make_specimen, truth_image
from gapless.errors import GaplessError
from gapless.optics import Instrument, field_grid, load_instrument
from gapless.optics.geometry import sensor_at
from support.instruments import SMALL, TINY

PRESET = Instrument()


@pytest.fixture(scope="module")
def worms():
    return make_specimen("worms", PRESET)


def _light(specimen, t_s):
    return sum(s.pixels.sum() * s.grid.pixel_um**2 for s in specimen.sprites(t_s))


def test_the_default_is_sixty_worms_of_real_size_and_speed(worms):
    truth = worms.truth(0.0)
    assert truth["animal"].tolist() == list(range(60))
    assert truth["length_um"].between(850, 1150).all()
    assert truth["forward_um_s"].between(100, 270).all()
    assert truth["speed_um_s"].between(70, 250).all()
    lengths_um = np.linalg.norm(np.diff(worms.midlines(0.0), axis=1), axis=2).sum(axis=1)
    assert lengths_um == pytest.approx(truth["length_um"], rel=0.005)
    assert np.median([worm.brightness for worm in worms.animals]) == pytest.approx(10, abs=1.5)


@pytest.mark.parametrize(
    "instrument", [SMALL, TINY, PRESET.with_array(1, 1), PRESET.with_array(1, 4)]
)
def test_worms_stay_within_the_hull_and_never_jump_or_fold(instrument):
    worms = make_specimen("worms", instrument, count=25, seed=1)
    times_s = np.concatenate([np.arange(0, 900, 9.7), [1e7]])
    now, later = (np.array([worms.midlines(t_s + dt, 33) for t_s in times_s]) for dt in (0, 0.1))
    assert (np.abs(now) < instrument.hull_um / 2 / instrument.magnification).all()
    assert np.linalg.norm(later - now, axis=3).max() < 28
    steps = np.diff(now, axis=2) @ (1, 1j)
    assert np.abs(np.angle(steps[..., 1:] / steps[..., :-1])).max() < 1


def test_worms_cross_the_gaps_and_sometimes_reverse(worms):
    truths = [worms.truth(t_s) for t_s in np.arange(0, 60, 3.0)]
    places_um = np.array([truth[["y_um", "x_um"]] for truth in truths]) * PRESET.magnification
    on_sensor = sensor_at(PRESET, places_um) >= 0
    assert (on_sensor.any(axis=0) & ~on_sensor.all(axis=0)).sum() > 30
    assert 0.02 < np.mean([truth["forward_um_s"] < 0 for truth in truths]) < 0.15


def test_a_drawn_worm_lies_on_its_midline_with_its_brightness_and_no_seams():
    worm = Animals([Worm(path_um=[(0, 0), (300, 400), (300, 2000)], brightness=12)])
    grid = field_grid(SMALL)
    image = truth_image(worm, 3.0, grid).dense()
    along = image[*np.rint(grid.to_pixels(worm.midlines(3.0, 600)[0, 15:-15])).astype(int).T]
    assert 4 < along.min() < along.max() < 36
    assert image[image > 4].mean() == pytest.approx(12, rel=0.1)
    assert (image > 4).sum() * grid.pixel_um**2 == pytest.approx(1000 * 60 * 0.88, rel=0.1)
    assert [_light(worm, t_s) for t_s in (0, 1, 2)] == pytest.approx(
        [_light(worm, 3)] * 3, rel=0.01
    )


def test_a_placed_worm_follows_its_orders():
    worm = Worm(
        path_um=[(50, 0), (50, 10)], speed_um_s=100, pauses_s=[(2, 4)], reversals_s=[(5, 6)]
    )
    animals = Animals([worm, worm.replace(speed_um_s=0)])
    truths = [animals.truth(t_s) for t_s in (0, 2, 3, 5, 5.5, 6, 16)]
    assert [t["x_um"][0] for t in truths] == pytest.approx(
        [0, 200, 200, 300, 250, 200, 1200], abs=25
    )
    assert [np.sign(t["forward_um_s"][0]) for t in truths] == [1, 0, 0, -1, -1, 1, 1]
    assert all(t["head_x_um"][0] > t["x_um"][0] + 400 for t in truths)
    assert all(abs(t["y_um"][0] - 50) < 25 for t in truths)
    assert truths[0].iloc[1].equals(truths[-1].iloc[1])


def test_clutter_adds_light_but_no_animals():
    alone = make_specimen("worms", SMALL, count=1)
    cluttered, clutch = alone.among(eggs(SMALL, 4)), eggs(SMALL, 4)
    assert _light(cluttered, 1) == pytest.approx(_light(alone, 1) + _light(clutch, 1))
    assert cluttered.truth(1).equals(alone.truth(1))


def test_a_pharynx_is_brightest_at_its_pumps():
    pharynx = Animals([Pharynx(path_um=[(0, 0), (0, 1)], pumps_s=[0.3, 0.5], repeat_s=1)])
    times_s = np.arange(0, 2, 0.02)
    light = np.array([_light(pharynx, t_s) for t_s in times_s])
    peaks = (light > np.roll(light, 1)) & (light > np.roll(light, -1)) & (light > 1.2 * light.min())
    assert times_s[peaks] == pytest.approx([0.3, 0.5, 1.3, 1.5])
    assert pharynx.pumps(2)["t_s"].tolist() == pytest.approx([0.3, 0.5, 1.3, 1.5])
    assert light.max() / light.min() == pytest.approx(2, abs=0.1)


def test_pharynges_pump_at_up_to_5_hz_with_pauses_and_some_are_silent():
    pumps = make_specimen("pharynges", load_instrument("fluorescence"), count=10).pumps(400)
    intervals_s = pumps.groupby("animal")["t_s"].diff().dropna()
    assert pumps["animal"].nunique() == 8
    assert intervals_s.min() > 0.1999
    assert 0.01 < (intervals_s > 0.8).mean() < 0.15


@pytest.mark.parametrize(
    "changes",
    [
        {"path_um": [(0, 0)]},
        {"path_um": [(0, 0), (0, 0)]},
        {"pauses_s": [(1, 3)], "reversals_s": [(2, 4)]},
        {"pauses_s": [(1, 3)], "repeat_s": 2},
    ],
)
def test_impossible_orders_are_refused(changes):
    with pytest.raises(GaplessError):
        Worm(**{"path_um": [(0, 0), (0, 1)]} | changes)


def _motion(animals, times_s):
    """The longest step of any point, the sharpest bend, and each head's distance from its tail."""
    lines = np.array([animals.midlines(t_s, 33) for t_s in times_s]) @ (1, 1j)
    steps = np.diff(lines, axis=2)
    bend = np.abs(np.angle(steps[..., 1:] / steps[..., :-1])).max()
    return np.abs(np.diff(lines, axis=0)).max(), bend, np.abs(lines[..., 0] - lines[..., -1])


def test_foragers_pause_back_fast_and_curl_to_their_tails_without_a_jump_or_a_kink():
    foragers, times_s = make_specimen("foragers", SMALL, count=6), np.arange(0, 70, 0.25)
    step_um, bend, spans_um = _motion(foragers, times_s)
    assert step_um < 170
    assert bend < 1
    assert (spans_um.min(axis=0) < 200).all()
    speeds = np.array([foragers.truth(t_s)["forward_um_s"] for t_s in range(30)])
    assert (speeds == 0).any(axis=0).all()
    assert (-speeds.min(axis=0) > 1.25 * speeds.max(axis=0)).all()


def test_a_head_swings_while_the_body_rests_and_a_swimmer_repeats_at_its_rate():
    resting = Worm(path_um=[(0, 0), (0, 1)], speed_um_s=0)
    animals = Animals([resting.replace(head_swing_deg=30), resting.replace(swim_hz=2)])
    lines = np.array([animals.midlines(t_s) for t_s in np.arange(9) / 8])
    sway_um = np.ptp(lines[:, 0, :, 0], axis=0)
    assert sway_um[0] > 60 > 1e-6 > sway_um[16:].max()
    np.testing.assert_allclose(lines[0, 1], lines[4, 1], atol=1e-6)
    assert np.abs(lines[0, 1] - lines[2, 1]).max() > 100


def test_startled_worms_back_away_by_their_chance_and_their_past_stays():
    calm, startled, deaf = (make_specimen("worms", SMALL, count=8) for _ in range(3))
    startled.midlines(30.0)
    startled.startle(5.0)
    startled.startle(5.5)  # while they are escaping already
    deaf.startle(5.0, chance=0)
    np.testing.assert_array_equal(startled.midlines(5.05), calm.midlines(5.05))
    np.testing.assert_array_equal(deaf.midlines(9.0), calm.midlines(9.0))
    assert startled.among(eggs(SMALL, 1)).truth(6.0)["forward_um_s"].between(-520, -200).all()
    step_um, _, spans_um = _motion(startled, np.arange(5, 18, 0.25))
    assert step_um < 130
    assert (spans_um.min(axis=0) < 200).any()
