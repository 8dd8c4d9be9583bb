import numpy as np
import pytest

from gapless.drivers.simulation import Pharynx, Sprite, StillSpecimen
from gapless.tracking import LiveTrace, TrackingSettings, track_reconstruction
from support.videos import Video, beside_truth, crawler, pharynges


def pump_times(results, particle):
    return results.pumps.query("particle == @particle")["t_s"].tolist()


@pytest.mark.parametrize("fps", [60, 120])
def test_pumps_at_5_hz_with_a_pause_are_timed_and_a_quiet_pharynx_has_none(fps):
    pumps_s = (0.2, 0.4, 0.6, 0.8, 1.6, 1.8)
    specimen = pharynges(
        crawler((-200, 0), 0, Pharynx, pumps_s=pumps_s), crawler((200, 0), 0, Pharynx)
    )
    results = track_reconstruction(Video(specimen, np.arange(2 * fps) / fps, reach_um=600))
    assert pump_times(results, 0) == pytest.approx(pumps_s, abs=0.015)
    assert results.summary["pumps"].tolist() == [6, 0]
    assert results.summary["pauses"].tolist() == [1, 0]
    assert results.summary["bout_rate_hz"][0] == pytest.approx(5, rel=0.05)
    assert results.pumps["dff"].median() == pytest.approx(1, abs=0.15)
    assert results.traces.query("particle == 1")["dff"].abs().max() < 0.05


def test_steps_in_gain_and_a_bad_frame_are_not_pumps():
    def gain_at(t_s):
        """Onto a brighter sensor, off it again, and one flash."""
        return 1 + 0.4 * (0.5 < t_s < 1.3) + 0.5 * (round(60 * t_s) == 105)

    specimen = pharynges(crawler((0, 0), 0, Pharynx))
    results = track_reconstruction(
        Video(specimen, np.arange(120) / 60, reach_um=600, gain_at=gain_at)
    )
    assert results.traces["dff"].max() > 0.3
    assert results.pumps.empty


def test_crossing_pharynges_keep_their_own_pumps():
    first_s, second_s = np.arange(0.2, 2.3, 0.25), np.arange(0.3, 2.3, 0.37)
    specimen = pharynges(
        crawler((0, -180), 0, Pharynx, pumps_s=first_s.tolist()),
        crawler((180, 0), 270, Pharynx, pumps_s=second_s.tolist()),
    )
    results = track_reconstruction(Video(specimen, np.arange(144) / 60, reach_um=600))
    assert (results.tracks["state"] == "contact").mean() > 0.2
    assert beside_truth(results.tracks, specimen)["error_um"].max() < 20
    assert pump_times(results, 0) == pytest.approx(first_s, abs=0.02)
    assert pump_times(results, 1) == pytest.approx(second_s, abs=0.02)


def test_a_glowing_background_is_taken_off_the_trace():
    specimen = pharynges(crawler((0, 0), 0, Pharynx, brightness=20))
    haze = StillSpecimen([Sprite.centred(np.full((120, 120), 1, np.float32), (0, 0), 3)])
    clear, hazy = (
        track_reconstruction(Video(scene, [0], reach_um=600)).traces["fluorescence"].item()
        for scene in (specimen, specimen.among(haze))
    )
    assert hazy == pytest.approx(clear, rel=0.03)


def test_too_few_frames_a_second_for_pumps_is_warned_of(caplog):
    results = track_reconstruction(Video(pharynges(crawler((0, 0), 0, Pharynx)), np.arange(9) / 20))
    assert results.summary["pump_rate_hz"].isna().all()
    assert "Pumps will be missed" in results.warnings[0]
    assert "Pumps will be missed" in caplog.text


def steady(rate_hz, **traits):
    pumps_s = np.arange(0.125, 1, 1 / rate_hz).tolist()
    return pharynges(
        crawler((0, 0), 0, Pharynx, pumps_s=pumps_s, repeat_s=1, speed_um_s=5, **traits)
    )


def test_the_pump_rate_of_a_time_lapse_counts_only_filmed_time():
    times_s = np.add.outer([0, 30, 60], np.arange(30) / 30).ravel()
    results = track_reconstruction(Video(steady(4), times_s, reach_um=600, numbers=np.arange(90)))
    assert results.summary.loc[0, ["pumps", "pauses"]].tolist() == [12, 0]
    assert results.summary["pump_rate_hz"][0] == pytest.approx(4, rel=0.05)
    assert results.bursts["bout_rate_hz"].tolist() == pytest.approx([4] * 3, rel=0.05)
    assert not results.warnings


def test_a_slow_indicators_ripple_is_counted_with_no_setting():
    video = Video(steady(4, decay_s=1.5, pump_gain=0.1), np.arange(90) / 30, reach_um=300)
    results = track_reconstruction(video)
    assert results.summary["pump_rate_hz"][0] == pytest.approx(4, rel=0.1)
    assert not results.warnings


def test_a_pulsing_lamp_makes_no_pumps_and_hides_none():
    pumps_s = (0.3, 0.9, 1.4, 2.3)
    quiet = [crawler((y_um, 0), 0, Pharynx) for y_um in (0, 200, 400)]
    specimen = pharynges(crawler((-200, 0), 0, Pharynx, pumps_s=pumps_s), *quiet)
    video = Video(
        specimen, np.arange(90) / 30, reach_um=700, gain_at=lambda t: 1 + 0.3 * (t % 0.5 < 0.12)
    )
    results = track_reconstruction(video)
    assert results.summary["pumps"].tolist() == [4, 0, 0, 0]
    assert pump_times(results, 0) == pytest.approx(pumps_s, abs=0.04)
    assert "lamp" in results.warnings[0]


def test_a_followed_animals_live_trace_gives_its_own_pump_rate():
    specimen = pharynges(*steady(4).animals, crawler((90, 0), 0, Pharynx, pumps_s=(0.5, 1.5)))
    video = Video(specimen, np.arange(61) / 30, reach_um=400)
    trace = LiveTrace(TrackingSettings.preset("pharynx"), (10, 20))
    assert np.isnan(trace.recent().pump_rate_hz)
    centres_um = [trace.add(video.read(index).image, index / 30) for index in range(61)]
    assert np.abs(centres_um).max() < 60
    assert trace.add(Video(pharynges(), [0]).read(0).image, 2.1) is None
    recent = trace.recent()
    assert (recent.pump_rate_hz, recent.rate_fps) == pytest.approx((4, 30), rel=0.05)
    trace.add(video.read(0).image, 0)  # as when a replay starts again
    assert trace.recent().times_s.tolist() == [0]


def test_a_live_trace_does_not_go_over_to_a_neighbour_when_its_animal_vanishes():
    own, neighbour = (crawler((y_um, 0), 0, Pharynx, speed_um_s=0) for y_um in (0, 120))
    video = Video(
        pharynges(own, neighbour),
        np.arange(20) / 10,
        reach_um=400,
        specimen_at=lambda t_s: pharynges(neighbour) if 0.45 < t_s < 1.45 else video.specimen,
    )
    trace = LiveTrace(TrackingSettings.preset("pharynx"), (0, 0))
    found = [trace.add(video.read(index).image, t_s) for index, t_s in enumerate(video.times_s)]
    assert [each and abs(each[0]) < 30 for each in found] == [True] * 5 + [None] * 10 + [True] * 5


def test_a_live_pump_rate_is_not_lowered_by_the_frames_that_a_busy_computer_skips():
    times_s = np.arange(925) / 100
    times_s = times_s[times_s % 0.37 < 0.27]
    video = Video(pharynges(crawler((0, 0), 0, Pharynx, pumps_s=(0.1,), repeat_s=0.25)), times_s)
    trace = LiveTrace(TrackingSettings.preset("pharynx"), (0, 0))
    for index, t_s in enumerate(times_s):
        trace.add(video.read(index).image, t_s)
    assert trace.recent().pump_rate_hz == pytest.approx(4, rel=0.1)
    assert not trace.recent().touched


@pytest.mark.parametrize(
    "times_s",
    [np.arange(60) / 15, np.r_[0 : 2 : 1 / 40, 3 : 4 : 1 / 40]],
    ids=["seldom", "in part"],
)
def test_a_live_pump_rate_that_could_be_wrong_is_not_given(times_s):
    video = Video(steady(4), times_s, reach_um=300)
    trace = LiveTrace(TrackingSettings.preset("pharynx"), (0, 0))
    assert all(trace.add(video.read(index).image, t_s) for index, t_s in enumerate(times_s))
    assert np.isnan(trace.recent().pump_rate_hz)
