import threading

import imageio_ffmpeg
import pandas as pd
import pytest
import tifffile
from PIL import Image
from qtpy.QtCore import Qt

from gapless.app.gui.review import export_box
from gapless.drivers import Recorder, SensorArray
from gapless.recon import Reconstructor
from gapless.storage import Reconstruction, Recording, open_recording
from gapless.tracking import LiveTracker, Results, load_results
from support.window import click_at, drawn_at, press, problem, reviewed, wait

SLOW_WORK = {
    SensorArray: ("__init__", "start", "stop", "apply", "snap"),
    Recorder: ("__init__", "start"),
    Reconstructor: ("__init__", "preview", "refine"),
    LiveTracker: ("update",),
    Recording: ("read",),
    Reconstruction: ("__init__", "read"),
    Results: ("split", "move", "undo", "save"),
    export_box: ("export",),
}


@pytest.fixture
def threads_of_slow_work(monkeypatch):
    threads = {}

    def watch(owner, name):
        original, used = getattr(owner, name), threads.setdefault((owner.__name__, name), set())

        def watched(*arguments, **options):
            used.add(threading.current_thread())
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    for owner, names in SLOW_WORK.items():
        for name in names:
            watch(owner, name)
    return threads


def test_live_record_review_correct_and_export_with_nothing_slow_on_the_interfaces_thread(
    threads_of_slow_work, window, answer, shown_files, tmp_path
):
    panel, live, review = window.panel, window.panel.live, window.panel.review
    live.operate.controls.exposure.value = 6
    press(window, live.start)
    wait(window, lambda: live.session.last and len(live.session.last.scene.marks.particles) >= 3)
    assert live.session.array.controls.exposure_ms == 6

    def follows_an_animal():
        scene = panel.canvas.scene
        if scene.marks.position_um(live.preview.chosen) is None:  # at first, or if it was lost
            click_at(window, *scene.marks.points_um[0])
            assert live.preview.chosen == scene.marks.particles[0]
        return "Speed" in live.preview.facts.text()

    wait(window, follows_an_animal)
    assert panel.page is live.preview
    wait(window, lambda: not live.preview.close_up.pixmap().isNull())

    live.recording.length.value = 1.5
    press(window, live.record)
    wait(window, lambda: live.session.recordings.finished)
    press(window, live.stop)
    wait(window, lambda: not live.session.running)
    with open_recording(tmp_path / "gapless/recording-001.ome.zarr") as recording:
        assert len(recording) + sum(lost.count for lost in recording.lost) == 6
        assert recording.complete

    panel.show_page(review)
    press(window, review.last)
    assert reviewed(window).scene.field.white_level() > 5  # solved on demand
    press(window, review.analysis.analyse)
    wait(window, lambda: review.session.opened and review.session.opened.snapshot)
    review.playback.strip.setValue(3)
    opened = reviewed(window)
    folder, animals = tmp_path / "gapless/recording-001-results-001", review.table.rowCount()
    assert animals >= 3
    wait(window, lambda: shown_files == [folder / "report.html"])

    y_um, x_um = opened.scene.marks.points_um[0]
    assert drawn_at(window, y_um, x_um, 600) > 60
    click_at(window, y_um, x_um)
    press(window, review.corrections.split)
    reviewed(window)
    assert review.table.rowCount() == animals + 1 == len(load_results(folder).summary)
    press(window, review.corrections.undo)
    click_at(window, y_um + 300, x_um, Qt.KeyboardModifier.ControlModifier)
    reviewed(window)
    assert [edit.action for edit in load_results(folder).edits] == ["move"]

    review.exports.part.value = export_box.ANIMAL
    exports = {"a.mp4": review.exports.mp4, "a.ome.tif": review.exports.tiff}
    for name, button in (exports | {"a.png": review.exports.png}).items():
        answer(tmp_path / name)
        press(window, button)
        wait(window, (tmp_path / name).exists)
    frames = len(opened.experiment)
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "a.mp4")[0] == frames
    assert len(tifffile.imread(tmp_path / "a.ome.tif")) == frames
    with Image.open(tmp_path / "a.png") as picture:
        assert picture.convert("L").getextrema()[1] > 100

    press(window, review.report)
    wait(window, lambda: len(shown_files) == 2)
    assert "1 correction" in shown_files[1].read_text("utf-8")
    for work, threads in threads_of_slow_work.items():
        assert threads, work
        assert threading.main_thread() not in threads, work
    assert "failed" not in problem(window)
    table = pd.read_csv(folder / "tracks.csv").set_index(["frame", "particle"])
    moved = table.loc[opened.number, opened.chosen]
    assert moved["y_um"] == pytest.approx(y_um + 300, abs=30)
