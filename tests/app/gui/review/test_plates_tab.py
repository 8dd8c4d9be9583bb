import shutil
import threading

import pandas as pd
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QLineEdit

from gapless.app.pipelines import plates
from gapless.app.report import pictures
from gapless.drivers.simulation import Animals, Worm, truth_image
from gapless.optics import field_grid
from gapless.storage import ReconstructedFrame, ReconstructionWriter, Record
from gapless.tracking import load_results
from support.instruments import SMALL
from support.window import PATIENCE_S, press, problem, reviewed, wait


@pytest.fixture
def day(tmp_path, monkeypatch):
    """Three plates that need only tracking."""
    for drawing in ("track_pictures", "image_pictures", "close_ups"):
        monkeypatch.setattr(pictures, drawing, lambda *_: {})
    (folder := tmp_path / "day").mkdir()
    for number, strain in enumerate(("N2", "unc", "unc-")):
        worm = Animals([Worm(path_um=[(0, 0), (0, 900)], speed_um_s=100 + 20 * number)])
        path, times_s = folder / f"p{number}.ome.zarr", [0, 0.25, 0.5, 0.75]
        about = {"record": Record(notes={"strain": strain}), "source": {"fingerprint": strain}}
        with ReconstructionWriter.create(path, SMALL, range(4), times_s, **about) as writer:
            for index, t_s in enumerate(times_s):
                writer.write(index, ReconstructedFrame(truth_image(worm, t_s, field_grid(SMALL))))
    return folder


def cells(tab, column):
    return [tab.table.item(row, column).text() for row in range(tab.table.rowCount())]


def double_click(table, row, column):
    middle = table.visualItemRect(table.item(row, column)).center()
    QTest.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=middle)
    QTest.mouseDClick(table.viewport(), Qt.MouseButton.LeftButton, pos=middle)


def listed(window, folder):
    tab = window.panel.plates
    window.panel.open(folder)
    wait(window, lambda: window.panel.page is tab and tab.table.rowCount())
    return tab


def test_a_folder_is_analysed_a_note_corrected_and_the_plates_compared(window, day, shown_files):
    tab = listed(window, day)
    assert (cells(tab, 0), cells(tab, 2)) == (["p0", "p1", "p2"], ["N2", "unc", "unc-"])
    press(window, tab.compare)
    wait(window, lambda: "p0, p1, p2; analyse them" in problem(window))
    press(window, tab.analyse)
    wait(window, lambda: cells(tab, 1) == ["done"] * 3)

    double_click(tab.table, 2, 0)
    assert reviewed(window).experiment.path == day / "results/p2"
    window.panel.show_page(tab)
    wait(window, lambda: window.panel.review.session.idle)
    double_click(tab.table, 2, 2)
    editor = tab.table.findChild(QLineEdit)
    editor.setText("unc")
    QTest.keyClick(editor, Qt.Key.Key_Return)
    wait(window, lambda: reviewed(window).experiment.record.notes == {"strain": "unc"})
    assert load_results(day / "results/p2").record.notes == {"strain": "unc"}

    press(window, tab.compare)
    wait(window, lambda: shown_files)
    groups = pd.read_csv(shown_files[0].with_name("plates.csv"), encoding="utf-8-sig")["group"]
    assert list(groups) == ["N2", "unc", "unc"]
    listed(window, day / "results")  # as 'gapless analyze' would have left it
    wait(window, lambda: tab.title.text() == "results\n3 plates, 3 analysed")


def test_a_failure_is_named_and_a_cancelled_queue_does_what_is_left(window, day, monkeypatch):
    analyze, go_on = plates.analyze, threading.Event()

    def slowly(*arguments, **options):
        go_on.wait(PATIENCE_S)
        return analyze(*arguments, **options)

    monkeypatch.setattr(plates, "analyze", slowly)
    shutil.rmtree(day / "p1.ome.zarr/0")
    tab = listed(window, day)
    press(window, tab.analyse)
    wait(window, lambda: cells(tab, 1) == ["being analysed", "waiting", "waiting"])
    press(window, window.panel.footer.cancel)
    go_on.set()
    wait(window, lambda: tab.analyse.text() == "Analyse 3 plates")
    press(window, tab.analyse)
    wait(window, lambda: cells(tab, 1) == ["done", "failed", "done"])
    wait(window, lambda: "Not analysed: p1" in problem(window))
    assert tab.analyse.text() == "Analyse 1 plate"
