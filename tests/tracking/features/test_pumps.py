import numpy as np
import pytest

from gapless.drivers.simulation import Pharynx, Scene, Sprite
from gapless.tracking import track_reconstruction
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
    haze = Scene([Sprite.centred(np.full((120, 120), 1, np.float32), (0, 0), 3)])
    clear, hazy = (
        track_reconstruction(Video(scene, [0], reach_um=600)).traces["fluorescence"].item()
        for scene in (specimen, specimen.among(haze))
    )
    assert hazy == pytest.approx(clear, rel=0.03)


def test_too_few_frames_a_second_for_pumps_is_warned_of(caplog):
    track_reconstruction(Video(pharynges(crawler((0, 0), 0, Pharynx)), np.arange(6) / 10))
    assert "Pumps will be missed" in caplog.text
