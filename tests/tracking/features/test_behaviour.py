"""The field's measures, on true midlines and through the tracker."""

import io

import numpy as np
import pytest
from scipy import ndimage

from gapless import GaplessError
from gapless.drivers.simulation import make_specimen
from gapless.storage import Event, Record
from gapless.tracking import plots, straighten, track_reconstruction
from gapless.tracking.features.bends import bend_frequency_hz
from support.instruments import SMALL
from support.videos import Video, crawler, true_results, worms


def test_states_follow_a_run_a_pause_with_a_swinging_head_and_a_reversal():
    worm = crawler((0, 0), 0, pauses_s=[(2, 4)], reversals_s=[(6, 8)], head_swing_deg=25)
    results = true_results(worms(worm), np.arange(100) / 10)
    motion = results.tracks["motion"].to_numpy()[5::10]
    assert "".join(state[0] for state in motion) == "ffppffbbff"
    shares = results.summary.loc[0, ["forward_share", "backward_share", "paused_share"]]
    assert shares.tolist() == pytest.approx([0.6, 0.2, 0.2], abs=0.05)
    assert results.tracks.query("2.5 < t_s < 3.5")["bend_frequency_hz"].isna().all()


@pytest.mark.parametrize("fps", [6, 60])
def test_bend_frequency_holds_for_crawlers_swimmers_and_thrashing_on_the_spot(fps):
    specimen = worms(
        crawler((0, 0), 0, speed_um_s=100, head_swing_deg=30),
        crawler((0, 0), 0, speed_um_s=400),
        crawler((0, 0), 0, swim_hz=2),
        crawler((0, 0), 0, swim_hz=1.5, speed_um_s=0),
    )
    summary = true_results(specimen, np.arange(8 * fps) / fps).summary
    np.testing.assert_allclose(
        summary["bend_frequency_hz"], specimen.truth(1)["bend_frequency_hz"], 0.1
    )
    np.testing.assert_allclose(summary["wavelength_um"][:2], 620, rtol=0.08)
    np.testing.assert_allclose(summary["amplitude_um"][1], 130, rtol=0.15)


def test_curvature_is_signed_and_its_wave_runs_from_head_to_tail():
    results = true_results(worms(crawler((0, 0), 0, speed_um_s=200)), np.arange(30) / 10)
    curvature = results.curvature(0).to_numpy()
    assert curvature.min() < -5 < 5 < curvature.max()
    later = curvature[2:]  # by when the body has slid on by one node
    assert (
        np.abs(later[:, 1:] - curvature[:-2, :-1]).max() < 1 < np.abs(later - curvature[:-2]).max()
    )
    with pytest.raises(GaplessError, match="no particle 7"):
        results.curvature(7)


def test_time_that_was_not_filmed_counts_in_nothing_and_each_burst_has_its_row():
    times_s = np.r_[0:2:0.1, 4:6:0.1, 30:32:0.1]
    numbers = np.r_[0:20, 40:60, 60:80]  # two seconds were lost, and then came a second burst
    results = true_results(
        worms(crawler((0, 0), 0, reversals_s=[(7, 29)])), times_s, numbers=numbers
    )
    (row,) = results.summary.itertuples()
    assert row.duration_s == pytest.approx(5.7)
    assert row.distance_um == pytest.approx(5.7 * 150, rel=0.03)
    assert row.reversals == 0
    assert results.tracks["speed_um_s"].between(140, 160).all()
    assert results.bursts[["burst", "start_s", "duration_s"]].to_numpy() == pytest.approx(
        np.array([[0, 0, 3.8], [1, 30, 1.9]])
    )


def test_frames_too_far_apart_give_no_direction():
    tracks = true_results(worms(crawler((0, 0), 0)), np.arange(5) * 8).tracks
    assert set(tracks["motion"]) == {"unknown"}
    assert tracks[["signed_speed_um_s", "bend_frequency_hz"]].isna().all(axis=None)


@pytest.mark.parametrize("speed_um_s", [0, 150])
def test_drift_of_the_plate_is_not_speed_and_crawling_in_step_is_not_drift(speed_um_s):
    specimen = worms(*(crawler((0, 0), 10 * k, speed_um_s=speed_um_s) for k in range(4)))
    still, drifting = (
        true_results(specimen, np.arange(30) / 10, drift_um_s=drift)
        for drift in ((0, 0), (30, -40))
    )
    assert still._automatic.drift_um is None
    for name in ("speed_um_s", "signed_speed_um_s", "displacement_um", "paused_share"):
        np.testing.assert_allclose(drifting.summary[name], still.summary[name], 0.02, atol=0.5)


def test_responses_tell_who_reversed_after_an_event_and_who_could_not_be_judged():
    specimen = worms(
        crawler((0, 0), 0, reversals_s=[(4.5, 7)], reversal_speed_um_s=300),
        crawler((0, 0), 0),
        crawler((0, 0), 0, reversals_s=[(3, 5)]),
    )
    events = Event(4, 40, "stimulus", "LED"), Event(5, 50, "stimulus", "LED", ends=True)
    record = Record(
        events=(Event(1, 10, "change", "focus_um"), *events, Event(9.5, 95, "mark", "tap"))
    )
    results = true_results(specimen, np.arange(100) / 10, record=record)
    flash = results.responses.query("event == 'LED'").reset_index()
    assert flash["reversed"].tolist() == pytest.approx([1, 0, np.nan], nan_ok=True)
    assert flash["reversed_before"].tolist() == [0, 0, 1]
    assert flash["latency_s"][0] == pytest.approx(0.5, abs=0.15)
    assert flash["speed_after_um_s"][0] > 1.5 * flash["speed_before_um_s"][0]
    assert results.responses.query("event == 'tap'")["reversed"].isna().all()  # too near the end
    curve = results.response_curves.query("event == 'LED'")
    assert curve.query("t_s < -1.3")["backward_share"].max() == 0
    assert curve.query("1.5 < t_s < 2.5")["backward_share"].tolist() == pytest.approx([1 / 3] * 3)
    assert set(results.responses["event"]) == {"LED", "tap"}
    for figure in (
        plots.plot_responses(results),
        plots.plot_motion(results),
        plots.plot_kymograph(results, 0),
    ):
        figure.savefig(io.BytesIO(), dpi=20)


def test_a_straightened_animal_keeps_its_markings_in_place():
    shading = [1] * 13 + [3] + [1] * 7
    video = Video(worms(crawler((0, 0), 30, shading=shading, speed_um_s=300)), np.arange(6) / 3)
    results = track_reconstruction(video)
    straight = straighten(results, 0, images=video, most=4)
    assert straight.frames.tolist() == [0, 2, 3, 5]
    middle = straight.pixels.shape[2] // 2
    marks = straight.pixels[:, :, middle].argmax(axis=1) * straight.pixel_um
    np.testing.assert_allclose(marks, 40 + 650, atol=35)
    assert straight.pixels[:, :, [0, -1]].max() < 1
    assert len(plots.plot_straightened(straight).axes) == 2
    with pytest.raises(GaplessError, match="no midline"):
        straighten(results, 0, [99], images=video)


@pytest.mark.parametrize(("name", "seconds", "fps"), [("foragers", 12, 4), ("swimmers", 3, 12)])
def test_bend_frequency_holds_in_an_arena_so_small_that_animals_keep_turning(name, seconds, fps):
    specimen = make_specimen(name, SMALL, seed=100, count=3)
    found = true_results(specimen, np.arange(seconds * fps) / fps).summary["bend_frequency_hz"]
    true = np.array(
        [specimen.truth(t_s)["bend_frequency_hz"] for t_s in np.arange(0, seconds, 0.5)]
    )
    # The truth takes the whole trail's mean wavelength, which is a tenth longer than in a turn.
    np.testing.assert_allclose(found, np.nanmedian(np.where(true > 0, true, np.nan), axis=0), 0.15)


def test_bend_frequency_carries_on_through_an_omega_turn():
    specimen = worms(crawler((0, 0), 0, speed_um_s=200, turns_s=(4,)))
    rates_hz = true_results(specimen, np.arange(60) / 5).tracks["bend_frequency_hz"].dropna()
    assert len(rates_hz) > 45
    np.testing.assert_allclose(rates_hz, specimen.truth(1)["bend_frequency_hz"][0], 0.15)


def test_postures_that_jitter_in_time_do_not_raise_a_swimmers_frequency():
    specimen, times_s = worms(crawler((0, 0), 0, swim_hz=2)), np.arange(120) / 30
    late_s = np.random.default_rng(0).normal(0, 0.05, len(times_s))
    lines = np.array([specimen.midlines(t_s, 25)[0] for t_s in 1 + times_s + late_s])
    rates_hz = bend_frequency_hz(times_s, lines, 1 / 30, np.zeros(len(times_s), bool))
    assert np.median(rates_hz) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("traits", "times_s", "reason"),
    [
        ({}, np.arange(0, 3, 0.25), "less than one whole wave"),
        ({"swim_hz": 2.2}, np.arange(0, 8, 1 / 3.5), "Under 6 fps"),
    ],
)
def test_a_bend_frequency_that_the_frames_cannot_give_is_empty(traits, times_s, reason):
    results = track_reconstruction(Video(worms(crawler((0, -500), 0, **traits)), times_s))
    assert results.summary["bend_frequency_hz"].isna().tolist() == [True]
    assert reason in " ".join(results.caveats)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_resting_animals_under_a_trembling_camera_are_paused(count):
    specimen = worms(*(crawler((0, 0), 50 * k, speed_um_s=0) for k in range(count)))
    shake_um = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 70, (90, 2)), 1.5, 0)
    summary = true_results(specimen, np.arange(90) / 15, shake_um=shake_um).summary
    assert summary["paused_share"].min() > 0.9
    assert summary["reversals"].sum() == 0


def test_an_animal_that_leaves_the_view_keeps_its_speed_and_does_not_turn():
    specimen = worms(crawler((0, 500), 0, speed_um_s=250))
    results = track_reconstruction(Video(specimen, np.arange(50) / 8, reach_um=1500))
    leaving = results.tracks.query("state == 'partial'")
    assert len(leaving) > 10
    assert leaving["speed_um_s"].isna().all()
    (row,) = results.summary.itertuples()
    assert (row.speed_um_s, row.turns) == (pytest.approx(250, rel=0.05), 0)


def test_a_camera_that_slows_down_midway_still_films():
    times_s = np.r_[0 : 2 : 1 / 30, 2:6:0.1]
    (row,) = true_results(worms(crawler((0, 0), 0)), times_s).summary.itertuples()
    assert (row.duration_s, row.distance_um) == pytest.approx((5.9, 5.9 * 150), rel=0.05)
