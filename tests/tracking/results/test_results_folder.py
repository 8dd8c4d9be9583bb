import io
import json
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gapless import GaplessError
from gapless.tracking import Results, is_results, load_results, plots, track_reconstruction
from gapless.tracking.linking.identity import PossibleSwitch
from gapless.tracking.observations import blank_rows
from support.videos import Video, two_pumping, worms

EXAMPLE = Path(__file__).parents[1] / "examples" / "results-1"


@pytest.fixture
def saved(tmp_path):
    results = two_pumping()
    results.save(tmp_path / "results")
    return results


def test_edits_are_stored_as_they_are_made_and_can_be_undone_later(saved):
    saved.swap(0, 1, 15)
    saved.delete(1)
    loaded = load_results(saved.folder)
    pd.testing.assert_frame_equal(loaded.tracks, saved.tracks)
    loaded.undo()
    loaded.undo()
    pd.testing.assert_frame_equal(load_results(saved.folder).tracks, two_pumping().tracks)


def test_saving_brings_the_tables_up_to_date(saved):
    saved.delete(1)
    saved.save()
    for name in ("tracks", "traces", "pumps", "summary"):
        table = pd.read_csv(saved.folder / f"{name}.csv")
        pd.testing.assert_frame_equal(table, getattr(saved, name), check_dtype=False, atol=0.01)
    assert not list(saved.folder.glob("*kept*"))


def test_wcon_holds_each_midline_head_first(saved):
    saved.delete(1, 3, 3)
    saved.save()
    wcon = json.loads((saved.folder / "tracks.wcon").read_text(), parse_constant=pytest.fail)
    assert [wcon["units"][name] for name in "txy"] == ["s", "um", "um"]
    assert [record["id"] for record in wcon["data"]] == ["0", "1"]
    record, rows = wcon["data"][1], saved.tracks.query("particle == 1")
    assert {len(record[name]) for name in ("t", "x", "y", "cx", "cy", "head")} == {40}
    assert (record["head"][0], record["head"][3], record["x"][3]) == ("L", "?", [record["cx"][3]])
    np.testing.assert_allclose(record["x"][0], saved.midlines[rows.index[0], :, 1], atol=0.06)


def test_nothing_is_overwritten_unless_asked_and_earlier_edits_are_kept_even_then(saved):
    saved.delete(1)
    with pytest.raises(GaplessError, match="--overwrite"):
        two_pumping().save(saved.folder)
    two_pumping().save(saved.folder, overwrite=True)
    assert load_results(saved.folder).edits == ()
    assert "delete" in (saved.folder / "edits.kept1.json").read_text()


def test_somebody_elses_table_is_never_replaced(tmp_path):
    (tmp_path / "tracks.csv").write_text("mine")
    with pytest.raises(GaplessError, match="another folder"):
        two_pumping().save(tmp_path, overwrite=True)
    assert (tmp_path / "tracks.csv").read_text() == "mine"


def test_two_editors_cannot_drop_each_others_edits(saved):
    load_results(saved.folder).delete(0)
    with pytest.raises(GaplessError, match="open the results again"):
        saved.delete(1)
    assert saved.edits == ()


def test_results_that_were_replaced_take_no_more_edits(saved):
    track_reconstruction(Video(worms(), [0])).save(saved.folder, overwrite=True)
    for attempt in (lambda: saved.delete(1), saved.save):
        with pytest.raises(GaplessError, match="open the results again"):
            attempt()


def test_a_table_saved_again_by_a_spreadsheet_misleads_nothing_and_is_kept(saved, caplog):
    resaved = saved.tracks.to_csv(sep=";", decimal=",").encode("utf-16")
    (saved.folder / "tracks.csv").write_bytes(resaved)
    loaded = load_results(saved.folder)
    pd.testing.assert_frame_equal(loaded.tracks, saved.tracks)
    loaded.save()
    assert (saved.folder / "tracks.kept1.csv").read_bytes() == resaved
    assert "tracks.kept1.csv" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_edits_saved_again_by_a_windows_editor_are_read(saved, encoding):
    saved.delete(1)
    path = saved.folder / "edits.json"
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert load_results(saved.folder).edits == saved.edits


def test_a_file_held_open_elsewhere_gets_one_line_and_loses_nothing(saved, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    before = {path: path.read_bytes() for path in saved.folder.iterdir()}
    monkeypatch.setattr(Path, "replace", refuse)
    for attempt in (saved.save, lambda: saved.delete(1)):
        with pytest.raises(GaplessError, match="close it in other programs"):
            attempt()
    assert saved.edits == ()
    assert {path: path.read_bytes() for path in saved.folder.iterdir()} == before


def test_results_without_animals_are_saved_and_opened(tmp_path):
    track_reconstruction(Video(worms(), [0, 1])).save(tmp_path)
    assert list(pd.read_csv(tmp_path / "tracks.csv")) == list(two_pumping().tracks)
    loaded = load_results(tmp_path)
    assert loaded.population["animals"] == 0
    assert loaded.notice.startswith("No animal was found")


def test_the_plots_show_every_animal_and_pump_and_can_be_empty():
    results = two_pumping()
    assert len(plots.plot_trajectories(results).axes[0].lines) == 2
    marks = [line for line in plots.plot_traces(results).axes[0].lines if line.get_marker() == "v"]
    assert [len(line.get_xdata()) for line in marks] == [3, 2]
    plots.plot_speeds(results).savefig(io.BytesIO(), dpi=20)
    results.delete(0)
    results.delete(1)
    for plot in (plots.plot_trajectories, plots.plot_speeds, plots.plot_traces):
        assert plot(results).axes[0].texts[0].get_text().startswith("No ")


def test_speeds_that_differ_only_by_rounding_are_plotted():
    results = two_pumping()
    speeds = results.tracks["signed_speed_um_s"]
    results.tracks["signed_speed_um_s"] = np.where(speeds.index % 2, 3.0, np.nextafter(3, 4))
    bars = plots.plot_speeds(results).axes[1].patches
    assert sum(bar.get_width() for bar in bars) == len(speeds)


def test_the_stored_example_of_format_1_opens():
    results = load_results(EXAMPLE)
    assert [edit.action for edit in results.edits] == ["split", "join", "move", "add_pump"]
    assert results.tracks.groupby("particle").size().tolist() == [12, 12]
    assert results.pumps["t_s"].tolist() == pytest.approx([0.2, 0.1], abs=0.02)
    assert results.summary["length_um"].tolist() == pytest.approx([140, 140], rel=0.05)


@pytest.mark.parametrize("name", ["results.json", "edits.json"])
def test_a_newer_format_is_refused_with_that_reason(saved, name):
    path = saved.folder / name
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(GaplessError, match="newer gapless"):
        load_results(saved.folder)


def test_another_folder_is_refused(tmp_path):
    assert not is_results(tmp_path)
    with pytest.raises(GaplessError, match="no results folder"):
        load_results(tmp_path)


def opened_or_refused(tmp_path_factory, name, content):
    folder = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("odd"), dirs_exist_ok=True)
    (folder / name).write_bytes(content)
    try:
        results = load_results(folder)
    except GaplessError as error:
        message = str(error)
    else:
        assert len(results.tracks) >= len(results.summary) >= len(results.doubtful_joins)
        return results
    assert "\n" not in message
    assert str(folder) in message
    return None


@settings(max_examples=80)
@given(st.sampled_from(["automatic.npz", "results.json", "edits.json"]), st.data())
def test_damaged_bytes_give_results_or_one_line(tmp_path_factory, name, data):
    content = (EXAMPLE / name).read_bytes()
    start = data.draw(st.integers(0, len(content)))
    patch = data.draw(st.binary(max_size=4))
    rest = content[start + len(patch) :] if data.draw(st.booleans()) else b""
    results = opened_or_refused(tmp_path_factory, name, content[:start] + patch + rest)
    if results and name == "automatic.npz":
        pd.testing.assert_frame_equal(results.tracks, load_results(EXAMPLE).tracks)


@settings(max_examples=80)
@given(st.sampled_from(["results.json", "edits.json"]), st.data())
def test_odd_values_give_results_or_one_line(tmp_path_factory, name, data):
    node = document = json.loads((EXAMPLE / name).read_text())
    while True:
        key = data.draw(
            st.sampled_from(list(node)[::-1] if isinstance(node, dict) else range(len(node)))
        )
        if not (
            isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 3)) < 3
        ):
            break
        node = node[key]
    plain = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)
    node[key] = data.draw(plain | st.lists(plain, max_size=2) | st.just({}))
    opened_or_refused(tmp_path_factory, name, json.dumps(document).encode())


@pytest.mark.parametrize("name", ["results.json", "summary.csv"])
def test_a_first_save_that_failed_can_be_tried_again(tmp_path, monkeypatch, name):
    def refuse_one(draft, path):
        if path.name == name:
            raise OSError(5, "Input/output error")
        return rename(draft, path)

    results, rename, told = two_pumping(), Path.replace, []
    results.on_save.append(told.append)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refuse_one)
        with pytest.raises(GaplessError, match=name):
            results.save(tmp_path)
    results.delete(1)
    results.save(tmp_path)
    assert told == [results]
    assert pd.read_csv(tmp_path / "summary.csv")["particle"].tolist() == [0]
    assert load_results(tmp_path).edits == results.edits


def test_corrections_keep_no_copies_and_read_no_whole_track_for_a_possible_switch():
    numbers, tracks = np.arange(20_000), {0: blank_rows(20_000)}
    tracks[0]["frame"], tracks[0]["t_s"] = numbers, numbers / 100
    doubts = tuple(
        PossibleSwitch(frame, frame / 100, 0, -1, 0, 0, "jump", 0.5) for frame in (5, 15_000)
    )
    automatic = replace(two_pumping()._automatic, tracks=tracks, switches=doubts)
    results = Results(replace(automatic, numbers=numbers, times_s=numbers / 100))
    tracemalloc.start()
    try:
        for t_s in range(10):
            results.add_pump(0, t_s)
        kept, _ = tracemalloc.get_traced_memory()
        tracemalloc.reset_peak()
        assert results.doubtful_joins["particle"].tolist() == [0, 0]
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 1.5 * tracks[0].nbytes
    assert peak - kept < tracks[0]["frame"].nbytes
