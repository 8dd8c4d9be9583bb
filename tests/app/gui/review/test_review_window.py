import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image
from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QInputDialog, QLabel, QListView, QWidget

from gapless.app.gui.plots import PARTIAL_COLOUR
from gapless.app.review.snapshot import STATES
from gapless.drivers.simulation import Animals
from gapless.tracking import load_results
from gapless.tracking.styling import track_colour
from support.experiments import (
    PHARYNX,
    PUMPS_S,
    WORMS,
    write_doubted_copy,
    write_partial_copy,
    write_reconstruction,
    write_results,
)
from support.instruments import SMALL
from support.window import (
    bring_forward,
    click_at,
    dialog,
    drag,
    drawn_at,
    named,
    point_at,
    press,
    problem,
    reviewed,
    type_key,
    wait,
)

LEFT, SHIFT = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.ShiftModifier
CONTROL = Qt.KeyboardModifier.ControlModifier


def show(window, path):
    window.panel.open(path)
    review = window.panel.review
    wait(window, lambda: review.session.opened and review.session.opened.experiment.path == path)
    return review, reviewed(window)


def drop(widget, path):
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(str(path))])
    point, how = widget.rect().center(), (Qt.DropAction.CopyAction, data, LEFT, Qt.NoModifier)
    QApplication.sendEvent(widget, QDragEnterEvent(QPointF(point), *how))
    QApplication.sendEvent(widget, QDropEvent(QPointF(point), *how))


def test_the_table_the_slider_and_the_image_are_tied_together(window, results, answer, tmp_path):
    review, opened = show(window, results)
    table = review.table
    titles = [table.horizontalHeaderItem(n).text() for n in range(table.columnCount())]
    table.sortByColumn(titles.index("Speed\n(µm/s)"), Qt.SortOrder.DescendingOrder)
    QTest.mouseClick(table.viewport(), LEFT, pos=table.visualItemRect(table.item(0, 0)).center())
    review.playback.strip.setValue(4)
    scene = reviewed(window).scene
    assert (scene.number, scene.t_s) == (6, 1.5)  # across the two missing frames
    moment = review.playback.moment
    assert moment.text() == "Frame 6, 1.500 s"
    assert scene.marks.position_um(opened.chosen) == pytest.approx((300, 800), abs=60)
    assert scene.close_up.max() > 5
    assert drawn_at(window, 300, 800, 300) > 100 > drawn_at(window, 300, -800, 300)

    click_at(window, 1200, -1075)
    assert table.key_in(table.currentRow()) == opened.chosen == table.key_in(2)

    review.animal.measure.value = "Curvature"
    reviewed(window)
    kymograph, first_s, last_s = opened.snapshot.kymograph(opened.chosen)
    assert np.isnan(kymograph).all(axis=1).nonzero()[0].tolist() == [4, 5]
    assert (first_s, last_s) == (-0.125, 2.375)

    press(window, review.playback.play)
    wait(window, lambda: not review.session.playing)
    assert reviewed(window).scene.number == 9

    press(window, review.exports.projection)
    wait(window, lambda: "Time projection" in window.viewer.layers)
    press(window, review.exports.strip)
    strip = dialog(window, "close-ups").findChild(QLabel).pixmap()
    assert strip.width() > 7 * strip.height()
    press(window, review.exports.straightened)
    answer(tmp_path / "straight.png")
    press(window, named(dialog(window, "straightened"), "PNG…"))
    assert (tmp_path / "straight.png").exists()
    assert not problem(window)


def test_possible_id_switches_are_stepped_through_and_corrected_with_the_mouse(
    window, results, tmp_path
):
    folder = write_doubted_copy(results, tmp_path / "doubted", frames=[2, 7])
    review, opened = show(window, folder)
    assert review.corrections.checks.rowCount() == 2
    box = review.corrections
    assert not any(each.isVisible() for each in (box.swap, box.flip, box.delete))

    seen = []
    for button in (box.next_check, box.next_check, box.next_check, box.last_check):
        press(window, button)
        seen.append(opened.number)
    assert seen == [2, 7, 2, 7]
    before = reviewed(window).scene.marks
    assert window.viewer.scene.camera.center[1:] == pytest.approx(before.position_um(opened.chosen))
    press(window, box.swap)
    after = reviewed(window).scene.marks
    assert after.position_um(opened.chosen) == before.position_um(opened.other)
    type_key(window, Qt.Key.Key_Z, CONTROL)
    assert not reviewed(window).snapshot.edits
    type_key(window, Qt.Key.Key_Y, CONTROL)
    assert len(reviewed(window).snapshot.edits) == 1
    assert not box.redo.isEnabled()
    press(window, box.undo)

    window.panel.canvas.fit()
    click_at(window, *reviewed(window).scene.marks.position_um(opened.chosen))
    press(window, box.split)
    new_track = int(reviewed(window).snapshot.summary["particle"].max())
    click_at(window, *opened.scene.marks.position_um(new_track), SHIFT)
    press(window, box.join)
    reviewed(window)
    type_key(window, Qt.Key.Key_Delete)
    reviewed(window)
    assert [edit.action for edit in load_results(folder).edits] == ["split", "join", "delete"]
    assert review.table.rowCount() == 2


def test_each_head_is_drawn_in_its_tracks_colour_and_a_click_on_it_picks_that_animal(
    window, results
):
    _, opened = show(window, results)
    marks, overlay = opened.scene.marks, window.panel.canvas.ids
    for particle, midline_um in zip(marks.particles, marks.midlines_um, strict=True):
        click_at(window, *midline_um[0])
        assert reviewed(window).chosen == particle
        drawn = overlay.grab().toImage().pixelColor(point_at(window, *midline_um[0]))
        assert drawn.name() == track_colour(particle)


def test_the_strip_goes_to_an_animal_and_its_range_limits_edits_and_exports(
    window, results, answer, tmp_path
):
    review, opened = show(window, results)
    strip, particles = review.playback.strip, opened.snapshot.particles
    assert strip.mapToGlobal(QPoint()).y() > window.panel.host.canvas.geometry().bottom()
    assert "forward" in {STATES[code] for code in opened.snapshot.states.flat}
    QTest.mouseClick(strip, LEFT, pos=strip.place_of(5, row=2).toPoint())
    assert (reviewed(window).chosen, opened.index) == (particles[2], 5)

    QTest.mouseClick(strip, LEFT, SHIFT, strip.place_of(5, row=0).toPoint())
    assert (opened.chosen, opened.other) == (particles[2], particles[0])
    QTest.mouseClick(strip, LEFT, pos=strip.place_of(5, row=2).toPoint())

    QTest.mousePress(strip, LEFT, pos=strip.place_of(4).toPoint())
    QTest.mouseMove(strip, strip.place_of(2).toPoint())
    QTest.mouseRelease(strip, LEFT, pos=strip.place_of(2).toPoint())
    assert (reviewed(window).chosen, opened.range_frames) == (particles[2], (2, 6))
    answer(tmp_path / "part.ome.tif")
    review.exports.part.value = "Chosen animal"
    press(window, review.exports.tiff)
    wait(window, (tmp_path / "part.ome.tif").exists)
    assert len(tifffile.imread(tmp_path / "part.ome.tif")) == 3
    answer(tmp_path / "figure.svg")
    press(window, review.exports.panels)
    wait(window, (tmp_path / "figure.svg").exists)
    assert "Field, 0.50 s" in (tmp_path / "figure.svg").read_text("utf-8")

    press(window, review.corrections.delete)
    hidden = reviewed(window).snapshot.states[2] == STATES.index("not seen")
    assert np.flatnonzero(hidden).tolist() == [2, 3, 4]
    type_key(window, Qt.Key.Key_Escape)
    assert opened.range is None


def test_a_body_partly_out_of_view_shows_in_the_strip_the_table_and_the_hint(
    window, results, tmp_path
):
    review, opened = show(window, write_partial_copy(results, tmp_path / "edge", 1, slice(6, 8)))
    strip, table = review.playback.strip, review.table
    drawn = strip.grab().toImage()
    colours = [drawn.pixelColor(strip.place_of(n, row=1).toPoint()).name() for n in range(1, 8)]
    assert [colour == PARTIAL_COLOUR for colour in colours] == [False] * 5 + [True] * 2
    assert [table.item(row, table.columnCount() - 1).text() for row in range(3)] == ["0", "25", "0"]
    QTest.mouseClick(strip, LEFT, pos=strip.place_of(7, row=1).toPoint())
    assert reviewed(window).snapshot.partial_spans_s(opened.chosen) == [(1.875, 2.375)]
    assert "partly out of view" in review.corrections.hint.text()


def test_delete_in_another_list_leaves_the_chosen_track_alone(window, results):
    review, opened = show(window, results)
    review.table.selectRow(0)
    press(window, named(window.panel, "Layers"))
    layers = window.qt.findChild(QWidget, "layer list").findChild(QListView)
    bring_forward(review.regions.table)
    for focus, edits in ((layers, 0), (review.regions.table, 0), (review.playback.strip, 1)):
        type_key(window, Qt.Key.Key_Shift)
        focus.setFocus()
        reviewed(window)
        type_key(window, Qt.Key.Key_Delete)
        wait(window, lambda: review.session.idle)
        assert len(opened.snapshot.edits) == edits


def test_regions_are_drawn_and_nothing_else_can_be_dragged(window, results, monkeypatch):
    review, opened = show(window, results)
    press(window, review.regions.tools["add_ellipse"])
    drag(window, (-600, 200), (1400, 1400))
    wait(window, lambda: opened.snapshot.regions)
    (region,) = load_results(results).regions
    assert np.ptp(region.points_um, axis=0) == pytest.approx((2000, 1200), abs=60)
    reviewed(window)
    row = [review.regions.table.item(0, place).text() for place in range(3)]
    assert row == ["Region 1", "1", "33.3"]
    assert list(window.viewer.layers["Regions"].features["name"]) == ["Region 1"]
    assert not window.viewer.help

    click_at(window, *opened.scene.marks.points_um[0])
    assert opened.chosen is not None  # the mouse is back with the animals
    for layer in window.viewer.layers:
        layer.mode = "transform"
        assert layer.mode == "pan_zoom", layer.name

    monkeypatch.setattr(QInputDialog, "getText", lambda *_, **__: ("food", True))
    review.regions.table.selectRow(0)
    press(window, review.regions.rename)
    reviewed(window)
    assert list(window.viewer.layers["Regions"].features["name"]) == ["food"]
    review.regions.table.selectRow(0)
    press(window, review.regions.remove)
    reviewed(window)
    assert not load_results(results).regions
    assert "Regions" not in window.viewer.layers


def test_a_plate_of_another_size_replaces_the_field_quietly(window, results, tmp_path, qtlog):
    show(window, results)
    larger = write_reconstruction(tmp_path / "larger", WORMS, [0], 4, SMALL.with_array(3, 3))
    show(window, larger)
    assert window.viewer.layers[0].name == "Field"
    assert not [each.message for each in qtlog.records if "Proxy" in each.message]
    assert not window.viewer.help  # which would offer a tool that our layers refuse


def test_pumps_are_added_and_removed_on_the_trace(window, tmp_path):
    folder = write_results(tmp_path / "pumps", PHARYNX, range(54), fps=30, preset="pharynx")
    review, opened = show(window, folder)
    review.table.selectRow(0)
    reviewed(window)

    def click_trace(t_s, modifier):
        plot = review.animal.trace.widget
        point = plot.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(t_s, 0.3)))
        QTest.mouseClick(plot.viewport(), LEFT, modifier, point)
        return reviewed(window).snapshot.pump_times_s(opened.chosen)

    found = click_trace(1.2, Qt.KeyboardModifier.NoModifier)
    assert found == pytest.approx(PUMPS_S, abs=0.05)
    assert opened.t_s == pytest.approx(1.2, abs=0.02)
    assert len(click_trace(found[0], Qt.KeyboardModifier.ControlModifier)) == 2
    click_trace(1.1, Qt.KeyboardModifier.ControlModifier)
    assert list(load_results(folder).pumps["t_s"]) == pytest.approx([0.9, 1.1, 1.4], abs=0.05)


def test_no_tracks_a_wrong_folder_and_moved_or_exchanged_images(window, results, answer, tmp_path):
    empty = write_results(tmp_path / "empty", Animals([]))
    window.panel.inbox.clear()
    review, _ = show(window, empty)
    assert review.notes.isVisible()
    assert "No animal was found" in review.notes.toPlainText()
    assert not review.corrections.next_check.isVisible()
    click_at(window, 0, 0)

    own, video = tmp_path / "own", "reconstruction.ome.zarr"
    shutil.copytree(results, own, ignore=shutil.ignore_patterns(video))
    load_results(own).locate(shutil.copytree(results / video, own / video))
    shutil.rmtree(own / video)
    shutil.copytree(empty / video, own / video)  # another plate's, with the same frames
    _, opened = show(window, own)
    assert opened.experiment.images is None
    assert "without their images" in problem(window)
    assert len(opened.scene.marks.particles) == 3

    (tmp_path / "nothing").mkdir()
    window.panel.open(tmp_path / "nothing")
    wait(window, lambda: "is no recording" in problem(window))
    answer(empty / video)
    press(window, review.locate)
    assert reviewed(window) is opened
    answer(results / video)
    press(window, review.locate)
    assert reviewed(window).scene.white
    assert load_results(own).reconstruction_path == results / video
    wait(window, lambda: not problem(window))  # each message went with its cause


def test_a_drop_and_the_file_menu_open_for_review(window, results, answer):
    video, session = results / "reconstruction.ome.zarr", window.panel.review.session

    def opens(path):
        wait(window, lambda: session.opened and session.opened.experiment.path == path)
        return window.panel.page is window.panel.review

    drop(window.panel.host.canvas.parent().parent(), video)
    assert opens(video)
    answer(results)
    window.viewer.window.file_menu.actions()[0].trigger()
    assert opens(results)
    window.viewer.open(video, plugin="gapless")  # as File > Open Folder does
    assert opens(video)
    reviewed(window)
    assert "Reconstruction" not in window.viewer.layers


def test_the_review_command_draws_saves_and_exits(gapless, results, tmp_path):
    picture = tmp_path / "review.png"
    assert gapless("review", results, "--screenshot", picture).status == 0
    with Image.open(picture) as saved:
        canvas = np.asarray(saved.convert("L"))[60:500, 20:780]
    assert 0.0005 < (canvas > 150).mean() < 0.05  # a few worms on black
    assert "exists" in gapless("review", results, "--screenshot", picture).err
