import threading

import numba
import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

from gapless.app.gui.live import source_box
from gapless.app.gui.live.properties import PropertyDialog
from gapless.app.live import status, worker
from gapless.app.live.follower import AnimalFollower
from gapless.optics import load_instrument
from gapless.recon import Reconstructor
from gapless.storage import open_recording
from support.experiments import SLOW
from support.live import long_trace
from support.window import PATIENCE_S, drawn_at, press, previews, problem, wait


def go_live(window):
    press(window, window.panel.live.start)
    previews(window)
    return window.panel.live, window.panel.live.session


def test_deleting_or_renaming_layers_while_live_is_harmless(window):
    live, _ = go_live(window)
    layers = window.viewer.layers
    layers["Field"].name = "mine"
    layers.remove("Trails")
    previews(window, 2)
    assert [layer.name for layer in layers] == ["mine", "Sensor outlines", "Animals"]
    assert np.asarray(layers["mine"].data[3]).max() > 5
    layers.clear()
    previews(window, 2)
    assert not layers
    press(window, live.start)
    wait(window, lambda: len(layers) == 4)
    assert not problem(window)


def test_a_trace_with_a_long_pause_is_left_blank_there_and_gives_no_pump_rate(
    open_window, monkeypatch
):
    monkeypatch.setattr(AnimalFollower, "trace", long_trace(hidden=range(195, 435)))
    window = open_window(load_instrument("fluorescence").with_array(1, 1).replace(frame_rate_fps=4))
    tab = go_live(window)[0].preview
    window.panel.show_page(tab)
    wait(window, lambda: "only 60% of the time" in " ".join(tab.facts.text().split()))
    times_s, dff = tab.trace.widget.getPlotItem().listDataItems()[0].getData()
    assert times_s[np.isnan(dff)] == pytest.approx([1e4 + 435 / 60])
    assert "Hz" not in tab.facts.text()
    monkeypatch.setattr(
        AnimalFollower, "trace", long_trace(hidden=[n for n in range(600) if n % 4])
    )
    wait(window, lambda: "only 15 times a second" in " ".join(tab.facts.text().split()))


def test_a_preset_is_chosen_while_live(window):
    live, _ = go_live(window)
    live.preview.preset.value = "larva"
    wait(window, lambda: live.session.worker.previewer.tracker.settings.length_um == 400)
    previews(window, 2)
    assert not problem(window)


def test_a_change_of_binning_and_repeated_starts_and_stops_are_harmless(window):
    live, session = go_live(window)
    live.operate.controls.binning.value = 2
    wait(window, lambda: session.last.scene.instrument.sensor.binning == 2)
    assert window.viewer.layers["Field"].scale[0] == pytest.approx(2.2 / SLOW.magnification)
    live.operate.controls.binning.value = 4
    for button in (live.stop, live.start, live.start, live.stop, live.stop, live.start) * 2:
        press(window, button)
    wait(window, lambda: not session.jobs.current)
    wait(window, lambda: session.last.scene.instrument.sensor.binning == 4)
    previews(window, 2)
    assert session.running
    assert len(window.viewer.layers) == 4
    assert sum(thread.name == "gapless-preview" for thread in threading.enumerate()) == 1
    assert not problem(window)


def test_an_empty_field_has_no_tracks_and_its_errors_say_what_to_do(open_window, answer, tmp_path):
    window = open_window(specimen="empty")
    live, session = go_live(window)
    operate = live.operate
    assert session.metrics()["tracks"] == len(window.panel.canvas.ids.marks.particles) == 0
    assert not problem(window)

    operate.controls.rate.value = 5000
    wait(window, lambda: "use at most" in problem(window))
    wait(window, lambda: operate.controls.rate.value == 0)
    press(window, window.panel.footer.dismiss)
    assert not problem(window)

    answer(tmp_path / "absent.cfg")
    cameras = live.set_up.cameras
    window.panel.show_page(live.set_up)
    cameras.source.camera.value = source_box.CONFIG
    wait(window, lambda: "absent.cfg" in problem(window))
    wait(window, lambda: cameras.source.camera.value == "Simulator")

    press(window, cameras.calibrate)
    wait(window, lambda: "field is empty" in problem(window))
    assert not live.record.isVisible()
    window.panel.show_page(live.recording)
    live.recording.name.value = "a/b"
    press(window, live.record)
    wait(window, lambda: "cannot name a file" in problem(window))
    previews(window, 2)


def test_zooming_into_a_snap_shows_full_resolution_in_the_right_place(window):
    panel, live = window.panel, window.panel.live
    panel.show_page(live.preview)
    window.qt.activateWindow()
    wait(window, window.qt.isActiveWindow)
    QTest.keyClick(window.qt, Qt.Key.Key_F6)
    first = previews(window).scene
    assert not live.session.running
    y_um, x_um = first.marks.points_um[0]
    panel.canvas.look_at(y_um, x_um, 1000)
    wait(window, lambda: panel.canvas.field.view().level == 0)
    wait(window, lambda: live.preview.resolution.text().startswith("Full resolution"))

    def steps_within_coarse_pixels():
        fine = panel.canvas.scene.field.cut(panel.canvas.field.view())
        return (np.diff(fine) != 0).sum() > 0.5 * (fine > 0).sum()

    wait(window, steps_within_coarse_pixels)
    scene, view = panel.canvas.scene, panel.canvas.field.view()
    assert scene.number == first.number
    fine, box = scene.field.cut(view), view.box(scene.field.grid)
    middle = fine[50:-50, 50:-50]
    brightest = np.add(np.unravel_index(middle.argmax(), middle.shape), box[:2]) + 50
    window.viewer.layers["Trails"].visible = False
    assert drawn_at(window, *scene.field.grid.to_um(brightest), 4) > 100

    live.preview.sensors.value = True
    wait(window, lambda: "Raw sensors" in window.viewer.layers)
    field, raw = (window.viewer.layers[name].extent.world for name in ("Field", "Raw sensors"))
    assert raw[0, 1] > field[1, 1] - 500


def test_the_aids_and_the_devices_properties_act_on_the_array(window):
    live, session = go_live(window)
    aids = live.operate.aids
    wait(window, lambda: "0.00%" in aids.saturated.text())
    QTest.mouseClick(
        aids.sensors, Qt.MouseButton.LeftButton, pos=aids.sensors.cell(1).center().toPoint()
    )
    wait(window, lambda: live.operate.controls.sensors.value == "0, 2-3")

    live.set_up.cameras.properties.click()
    dialog = window.panel.findChild(PropertyDialog)
    wait(window, lambda: "Gain" in dialog.editors)
    dialog.editors["Gain"].setText("16")
    QTest.keyClick(dialog.editors["Gain"], Qt.Key.Key_Return)
    wait(window, lambda: live.operate.controls.gain.value == 16)
    wait(window, lambda: "0.00%" not in aids.saturated.text())
    assert session.worker.exposure.saturated_share > 0


def test_closing_during_a_recording_asks_first_and_then_drains(window, answer, tmp_path):
    live, session = window.panel.live, window.panel.live.session
    live.recording.length.value = 100
    press(window, live.record)
    wait(window, lambda: session.recordings.current)
    recorder, array = session.recordings.current, session.array
    wait(window, lambda: recorder.status.frames_acquired)
    wait(window, lambda: "Recording recording-001" in window.panel.footer.recording.text())
    assert not live.operate.controls.exposure.enabled

    asked = answer(False)
    window.qt.close()
    assert len(asked) == 1
    assert window.qt.isVisible()
    assert session.recordings.acquiring

    answer(True)
    window.qt.close()
    wait(window, lambda: array.closed)
    with open_recording(recorder.path) as recording:
        assert recording.complete
        assert len(recording) == recorder.status.frames_stored > 0


def test_a_failing_preview_and_lost_frames_are_shown_and_the_recording_goes_on(window, monkeypatch):
    def fail(*_):
        raise RuntimeError("out of order")

    live, session = go_live(window)
    live.recording.length.value = 100
    press(window, live.record)
    wait(window, lambda: session.recordings.current)
    with monkeypatch.context() as patch:
        patch.setattr(Reconstructor, "preview", fail)
        wait(window, lambda: "out of order" in problem(window))
    assert "recording go on" in problem(window)
    previews(window, 2)

    session.array.ring.lose(3, "a test")
    wait(window, lambda: "LOST" in window.panel.footer.recording.text())
    press(window, live.stop)
    wait(window, lambda: "frames were lost" in problem(window))
    wait(window, lambda: not session.recordings.busy)
    path, ended = session.recordings.finished
    assert ended.error is None
    assert session.running
    assert "LOST" in window.panel.footer.recording.text()
    with open_recording(path) as recording:
        listed = sum(lost.count for lost in recording.lost)
    assert listed - ended.frames_cancelled == ended.frames_lost >= 3


def test_the_raw_sensors_are_shown_until_the_first_preview_is_compiled(window, monkeypatch):
    compiled, preview = threading.Event(), Reconstructor.preview

    def compile_first(*arguments):
        if not compiled.is_set():
            numba.njit(lambda: 0)()
            compiled.wait(PATIENCE_S)
        return preview(*arguments)

    monkeypatch.setattr(Reconstructor, "preview", compile_first)
    monkeypatch.setattr(worker, "_RAW_AFTER_S", 0.0)
    live, layers = window.panel.live, window.viewer.layers
    press(window, live.start)
    try:
        wait(window, lambda: "Raw sensors" in layers)
        assert np.asarray(layers["Raw sensors"].data[2]).max() > 10
        wait(window, lambda: "routines done" in status.metrics_line(live.session))
        wait(window, lambda: live.light.text() == "Light on")
    finally:
        compiled.set()
    previews(window)
    assert "Raw sensors" not in layers
    press(window, live.stop)
    wait(window, lambda: live.light.text() == "Light off")
