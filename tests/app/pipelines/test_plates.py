"""A folder of plates. The reports hold no pictures here, since those take the most time."""

import shutil

import numpy as np
import pytest
import tifffile

from gapless import GaplessError, analyze, analyze_plates, correct_notes, list_plates, load_results
from gapless.app.pipelines.plates import plate_paths
from gapless.app.report import pictures
from gapless.storage import Frame, Record, RecordingWriter
from support.batch import CRAWLERS, SLOW, film

OPTIONS = {"calibrate": False, "background": "none", "tracking": {"length_um": 110, "width_um": 16}}
WORDS = ("--no-calibrate", "--background=none", "--set=length_um=110", "--set=width_um=16")


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    for name in ("track_pictures", "close_ups", "image_pictures"):
        monkeypatch.setattr(pictures, name, lambda *_: {})


def record(path, first, **notes):
    pixels = film(CRAWLERS)[first : first + 3]
    with RecordingWriter(path, SLOW, pixels.dtype, record=Record(notes=notes)) as writer:
        for number, frame in enumerate(pixels):
            writer.append(Frame(frame, number, number / SLOW.frame_rate_fps))


@pytest.fixture
def day(tmp_path):
    record(tmp_path / "day" / "a.ome.zarr", 0, strain="N2")
    record(tmp_path / "day" / "c.ome.zarr", 3, strain="unc-13")
    return tmp_path / "day"


def states(day, results):
    return {plate.name: plate.state for plate in list_plates(day, results)}


def test_a_failure_is_named_and_a_second_run_does_only_what_is_left(gapless, day):
    results = day / "results"
    (day / "b.nc").touch()
    assert set(states(day, results).values()) == {"not analysed"}
    run = gapless("analyze", day, results, *WORDS)
    assert (run.status, "Analysed 2 of 3" in run.out, "Error: b: " in run.err) == (1, True, True)
    assert states(day, results) == {"a": "done", "b": "failed", "c": "done"}
    assert "is empty" in list_plates(day, results)[1].problem

    (day / "b.nc").unlink()
    record(day / "b.ome.zarr", 6)
    before = {path: path.stat().st_mtime_ns for path in (results / "a").rglob("*.*")}
    assert gapless("analyze", day, results, *WORDS).status == 0
    assert set(states(day, results).values()) == {"done"}
    assert {path: path.stat().st_mtime_ns for path in (results / "a").rglob("*.*")} == before


def test_another_recording_under_a_finished_plates_name_is_not_taken_for_done(day, tmp_path):
    analyze_plates(day, tmp_path / "out", **OPTIONS)
    shutil.rmtree(day / "a.ome.zarr")
    record(day / "a.ome.zarr", 9)
    first, second = analyze_plates(day, tmp_path / "out")
    assert "another recording" in first.problem
    assert (first.state, second.problem) == ("done", "")


def test_cancelling_stops_the_whole_run_and_its_plate_keeps_its_options(day, tmp_path):
    def cancel(stage, done, total):
        if stage == "Tracking":
            assert states(day, tmp_path / "out")["a"] == "being analysed"
            raise RuntimeError("cancelled")

    with pytest.raises(RuntimeError, match="cancelled"):
        analyze_plates(day, tmp_path / "out", progress=cancel, **OPTIONS)
    assert states(day, tmp_path / "out") == {"a": "interrupted", "c": "not analysed"}
    (plate,) = analyze_plates(list_plates(day, tmp_path / "out")[:1])
    assert (plate.state, load_results(plate.results).settings.length_um) == ("done", 110)


def test_corrected_notes_reach_the_results_and_the_report_of_their_recording_alone(day, tmp_path):
    plate, other = list_plates(day, tmp_path / "out")
    correct_notes(plate.results, {"condition": "starved"}, recording=plate.recording)
    assert list_plates(day, tmp_path / "out")[0].notes == {"strain": "N2", "condition": "starved"}
    analyze_plates([plate], **OPTIONS)
    notes = correct_notes(plate.results, {"Strain": "CB4856"})
    assert load_results(plate.results).record.notes == notes
    assert notes == {"strain": "CB4856", "condition": "starved"}
    assert "CB4856" in (plate.results / "report.html").read_text("utf-8")
    again = analyze(plate.recording, plate.results, overwrite=True, **OPTIONS)
    assert again.results.record.notes == notes
    replaced = analyze(other.recording, plate.results, overwrite=True, **OPTIONS)
    assert replaced.results.record.notes == {"strain": "unc-13"}


def test_a_folder_of_one_recordings_sensors_is_no_folder_of_plates(tmp_path):
    height, width = SLOW.sensor_shape
    for name, shape in (("sensors", (2,)), ("plates", (2, 2, 2))):
        (tmp_path / name).mkdir()
        for column in range(2):
            pixels = np.zeros((*shape, height, width), np.uint8)
            path = tmp_path / name / f"r0_c{column}.tif"
            tifffile.imwrite(path, pixels, photometric="minisblack")
    assert plate_paths(tmp_path / "sensors", SLOW) == []
    assert len(plate_paths(tmp_path / "plates", SLOW)) == 2
    with pytest.raises(GaplessError, match="no folder of recordings"):
        analyze_plates(tmp_path / "sensors", tmp_path / "out", instrument=SLOW)


def test_no_recording_in_a_folder_is_passed_over(tmp_path):
    (tmp_path / "a.nc").write_bytes(b"\x89HDF\r\n\x1a\n")
    tifffile.imwrite(tmp_path / "preview.tif", np.zeros((8, 8), np.uint8))
    assert plate_paths(tmp_path, SLOW) == []
    pixels = np.zeros((2, 2, 2, *SLOW.sensor_shape), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="minisblack")
    (tmp_path / "c").mkdir()
    shutil.copy(tmp_path / "a.nc", tmp_path / "c" / "mcam_dataset.nc")
    names = [plate.name for plate in list_plates(tmp_path, tmp_path, SLOW)]
    assert names == ["a_nc", "a_tif", "c-results"]
