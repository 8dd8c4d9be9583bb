import threading

import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

from gapless.drivers.opening import MCAM, UNPACKED
from gapless.drivers.ramona import Mcam
from gapless.optics import load_instrument
from gapless.optics.wiring import Wiring
from gapless.storage import open_recording
from support import owl
from support.instruments import HALF, TINY
from support.window import PATIENCE_S, click_at, press, previews, wait

SCOPE = HALF.with_array(2, 2).replace(frame_rate_fps=5)


def go_live(window, step):
    live = window.panel.live
    press(window, live.start)
    previews(window)
    window.panel.show_page(live.set_up)
    press(window, live.set_up.steps[step])
    return live.session


def test_tiles_are_exchanged_and_flipped_with_the_mouse_into_one_dated_file(open_window):
    window = open_window(SCOPE)
    step, left = window.panel.live.set_up.cameras, Qt.MouseButton.LeftButton
    session, tiles = go_live(window, step), window.panel.live.set_up.tiles
    wait(window, lambda: tiles.names)
    QTest.mousePress(tiles, left, pos=tiles.cell(0).center().toPoint())
    QTest.mouseRelease(tiles, left, pos=tiles.cell(3).center().toPoint())
    press(window, step.flips[1])
    step.angle.value = 7
    wait(window, lambda: tiles.names[0] == "(1, 1)" and not session.jobs.current)
    saved = load_instrument(session.setup.calibration)
    assert session.setup.calibration.name == "calibration-001.toml"
    assert Wiring.of(saved).sources.tolist() == [3, 1, 2, 0]
    assert Wiring.of(saved).flips[3].tolist() == [False, True]
    assert saved.doe.rotation_deg == pytest.approx(7)
    wait(window, lambda: "calibrated on 20" in window.panel.live.operate.source.text())

    assert tiles.isVisible()
    assert tiles.size() == window.panel.host.canvas.size()
    window.panel.show_page(window.panel.live.operate)
    assert not tiles.isVisible()
    assert Wiring.of(previews(window, 2).scene.instrument).sources.tolist() == [3, 1, 2, 0]


def test_a_misfit_is_offered_a_calibration_and_a_known_length_gives_the_scale(open_window):
    window = open_window(SCOPE, config=UNPACKED)
    live, step = window.panel.live, window.panel.live.set_up.scale
    session = go_live(window, step)
    live.operate.controls.gain.value, step.length.value = 2, 1600
    press(window, step.mark)
    for x_um in (-1000, 1000):
        click_at(window, 0, x_um)
    press(window, step.use)
    wait(window, lambda: session.setup.instrument != SCOPE and not session.jobs.current)
    assert session.array.instrument.magnification == pytest.approx(
        1.25 * SCOPE.magnification, rel=0.01
    )
    assert session.array.controls.gain == 2
    window.panel.show_page(live.operate)
    wait(window, live.operate.calibrate.isVisible)


def test_an_mcam_is_recorded_at_its_rate_from_the_live_window(open_window, monkeypatch):
    owl.install(monkeypatch)
    reserved = threading.Event()
    reserve = Mcam.reserve
    monkeypatch.setattr(
        Mcam, "reserve", lambda *given: reserved.wait(PATIENCE_S) and reserve(*given)
    )
    window = open_window(TINY.replace(frame_rate_fps=40), config=MCAM)
    live, session = window.panel.live, window.panel.live.session
    live.operate.controls.exposure.value = 4
    live.recording.length.value, live.recording.pre_trigger.value = 1, 0.5
    press(window, live.start)
    wait(window, lambda: session.running and not live.recording.pre_trigger.enabled)
    press(window, live.record)
    wait(window, lambda: "camera's memory" in window.panel.footer.metrics.text())
    assert not session.array.light_on
    reserved.set()
    wait(window, lambda: session.recordings.finished)
    with open_recording(session.recordings.finished[0]) as recording:
        assert recording.times_s[-1] == pytest.approx(39 / 40, rel=1e-3)
    assert session.running
