import threading
from dataclasses import replace

import numpy as np
import pytest

from gapless.app.live import actions, meter
from gapless.app.live.budget import DetailBudget
from gapless.app.live.recording import RecordingRequest
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.pipelines.simulate import simulate
from gapless.drivers import Controls, FaultSettings, open_array
from gapless.drivers.aids import autofocus, measure_exposure
from gapless.drivers.controls import format_sensors
from gapless.errors import GaplessError
from gapless.optics import Instrument, load_instrument, save_instrument
from gapless.progress import no_progress
from gapless.storage import Frame, open_recording
from support.batch import CRAWLERS, film, store
from support.cameras import wait_until
from support.experiments import SLOW
from support.instruments import TINY
from support.live import PATIENCE_S, fresh_preview, recorded


def test_a_replay_is_previewed_calibrated_and_recorded_with_its_calibration(tmp_path):
    simulate(tmp_path / "raw.ome.zarr", instrument=SLOW, frames=4, frame_rate_fps=0.5)
    design = Instrument().with_array(2, 2)
    with LiveSession(Setup(design, replay=tmp_path / "raw.ome.zarr")) as session:
        before = fresh_preview(session).scene.quality.unexplained_light
        actions.calibrate_now(session, tmp_path, no_progress)
        assert fresh_preview(session).scene.quality.unexplained_light < before / 2
        found = load_instrument(tmp_path / "calibration-001.toml")
        assert np.array(found.doe.affine) == pytest.approx(np.array(SLOW.doe.affine), abs=0.002)

        recorded(session, RecordingRequest(tmp_path, "again", length_s=0))
    with open_recording(tmp_path / "again-001.ome.zarr") as recording:
        assert (len(recording), recording.instrument.doe) == (1, found.doe)


def test_a_captured_background_hides_what_is_static_while_the_exposure_is_its_own(caplog):
    with LiveSession(Setup(TINY, specimen="beads")) as session:
        light = fresh_preview(session).coarse.image.tiles.sum()
        actions.capture_background(session, no_progress)
        assert fresh_preview(session).coarse.image.tiles.sum() < light / 20
        actions.set_controls(session, exposure_ms=6)
        assert "no longer fits" in caplog.text
        assert fresh_preview(session).coarse.image.tiles.sum() > 0.8 * light
        actions.set_controls(session, exposure_ms=5)
        assert fresh_preview(session).coarse.image.tiles.sum() < light / 20


def test_every_route_that_changes_the_light_sets_a_background_aside_until_it_is_undone():
    with LiveSession(Setup(TINY, specimen="empty")) as session:
        array, worker = session.connected()
        prop, control = array.set_property, lambda **values: array.apply(Controls(**values))
        control(sensors=(0, 1, 2))
        worker.background.hold(counts := np.ones(TINY.frame_shape, np.float32), "captured")
        for change, undo in (
            (lambda: prop("Array", "Gain", 0.25), lambda: control(gain=1)),
            (lambda: control(illumination=0.5), lambda: prop("Light", "Intensity", 100)),
            (lambda: prop("LED", "State", 1), lambda: prop("LED", "State", "0")),
            (
                lambda: array.set_preset("Stimulus", "On"),
                lambda: array.set_preset("Stimulus", "Off"),
            ),
            (lambda: control(binning=2), lambda: control(binning=4)),
            (lambda: control(sensors=None), lambda: control(sensors=(0, 1))),
        ):
            change()
            assert worker.background.counts is None
            undo()
            assert worker.background.counts is counts
        control(focus_um=5, frame_rate_fps=30)
        prop("Array", "FrameRate", 20)
        array.set_preset("Stimulus", "Off")
        assert worker.background.counts is counts


def test_another_calibration_back_end_or_time_out_leaves_the_rest_alone(tmp_path):
    optics = TINY.replace(doe=TINY.doe.replace(affine=((1.0, 0.0), (0.0, 1.0))))
    save_instrument(optics, tmp_path / "optics.toml")
    with LiveSession(Setup(TINY, specimen="beads")) as session:
        actions.set_controls(session, exposure_ms=2, gain=3, illumination=0.2, frame_rate_fps=20)
        actions.capture_background(session, no_progress)
        array, worker = session.connected()
        controls, counts = array.controls, worker.background.counts
        session.start()
        for change in (
            {"calibration": tmp_path / "optics.toml"},
            {"backend": "cpu"},
            {"faults": FaultSettings(timeout_s=9, keep_going=True)},
        ):
            session.switch(replace(session.setup, **change))
            assert session.array is array
            assert (array.controls, array.running) == (controls, True)
            assert session.worker.background.counts is counts
        assert array.faults.timeout_s == 9
        assert fresh_preview(session).scene.instrument.doe == optics.doe


def test_stop_puts_the_light_out_while_a_long_job_holds_the_sessions_thread():
    with LiveSession(Setup(TINY, specimen="empty")) as session:
        session.start()
        wait_until(lambda: session.array.light_on)
        release = threading.Event()
        session.later("Something slow", lambda: release.wait(PATIENCE_S))
        session.later("Starting", session.start)
        stopped = session.stop_now()
        wait_until(lambda: not session.array.light_on)
        release.set()
        stopped.result(PATIENCE_S)
        assert not session.running


def test_a_time_lapse_of_z_stacks_leaves_the_light_off_and_the_stage_where_it_was(tmp_path):
    request = RecordingRequest(
        tmp_path, "lapse", 0, 1.0, bursts=2, interval_s=0.1, z_range_um=20, z_step_um=20
    )
    with LiveSession(Setup(TINY, specimen="empty")) as session:
        session.start()
        _, status = recorded(session, request)
        assert (status.frames_stored, status.error) == (4, None)
        assert (session.array.light_on, session.array.controls.focus_um) == (False, 0)


def test_a_sparse_recording_is_smaller_once_the_background_is_known(tmp_path):
    with LiveSession(Setup(TINY, specimen="mask")) as session:
        sizes = []
        for _ in range(2):
            request = RecordingRequest(tmp_path, "still", length_s=0.25, sparse=True)
            _, status = recorded(session, request)
            sizes.append(status.size_bytes / status.frames_stored)
            actions.capture_background(session, no_progress)
    assert sizes[1] < sizes[0] / 2


def test_a_set_up_that_fails_leaves_the_old_one_streaming(tmp_path):
    with LiveSession(Setup(TINY)) as session:
        session.start()
        array = session.array
        with pytest.raises(GaplessError, match=r"absent\.toml"):
            session.switch(Setup(TINY, calibration=tmp_path / "absent.toml"))
        assert session.array is array
        session.switch(Setup(TINY.replace(mode="fluorescence")))
        assert array.closed
        assert session.running
        assert session.worker.previewer.tracker.settings.calcium


@pytest.mark.parametrize("start_um", [-260, 130])
def test_autofocus_finds_the_sharpest_plane(start_um):
    with open_array(TINY, specimen="bars") as array:
        array.apply(Controls(focus_um=start_um))
        assert autofocus(array) == array.controls.focus_um == pytest.approx(0, abs=15)


def test_autofocus_on_an_empty_field_puts_the_stage_back():
    with open_array(TINY, specimen="empty") as array:
        array.apply(Controls(focus_um=40))
        with pytest.raises(GaplessError, match="nothing sharp"):
            autofocus(array)
        assert array.controls.focus_um == 40


@pytest.mark.parametrize(("dtype", "full"), [(np.uint8, 255), (np.uint16, 4095)])
def test_the_saturated_share_leaves_out_missing_sensors(dtype, full):
    pixels = np.full((1, 3, 128, 128), 3, dtype)
    pixels[0, 0, :32] = pixels[0, 2] = full
    frame = Frame(pixels, missing=np.array([[False, False, True]]))
    exposure = measure_exposure(frame, 8 * pixels.itemsize)
    assert (exposure.saturated_share, exposure.edges[-1]) == (1 / 8, full + 1)
    assert exposure.shares.sum() == 1


def test_a_sensors_own_ceiling_below_full_scale_is_saturation():
    light = np.random.default_rng(0).uniform(200, 4095, (1, 2, 512, 512))
    light[0, 0] = np.minimum(light[0, 0], 3700)
    exposure = measure_exposure(Frame(light.astype(np.uint16)), 12)
    assert exposure.saturated_share == pytest.approx((light == 3700).mean(), abs=0.01)


def test_a_frozen_sensor_is_named_live(tmp_path):
    pixels = film(CRAWLERS, 6).copy()
    pixels[:, 1, 2] = pixels[0, 1, 2]
    replay = store(tmp_path / "raw.ome.zarr", pixels, TINY.replace(frame_rate_fps=20))
    with LiveSession(Setup(replay=replay)) as session:
        session.start()

        def warnings():
            preview = session.take(PATIENCE_S)
            return preview.scene.quality.warnings

        wait_until(lambda: "Sensor (1, 2) is frozen" in "".join(warnings()), PATIENCE_S)


def test_sensors_are_shown_as_ranges():
    assert format_sensors((4, 0, 1, 2)) == "0-2, 4"
    assert format_sensors(None) == "all"


def test_detail_is_refined_while_it_keeps_up_and_is_tried_again_after_a_slow_spell():
    budget = DetailBudget()
    budget.spent(1000, 0.02)
    assert budget.allows(5000)
    budget.spent(1000, 30.0)
    assert budget.allows(10)
    assert not budget.allows(1000)
    assert any(budget.allows(1000) for _ in range(100))


def test_the_latency_is_the_median_age_of_the_previews_since_the_restart(monkeypatch):
    monkeypatch.setattr(meter, "time", type("Clock", (), {"perf_counter": lambda: 100.0}))
    counted = meter.Meter()
    counted.count(10.0)
    counted.restart()
    for age_s in (0.1, 5.0, 0.1, 0.3, 0.4):
        counted.count(100 - age_s)
    assert (counted.previews, counted.median_latency_ms) == (5, 300)
