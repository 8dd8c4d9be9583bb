import numpy as np
import pandas as pd
import pytest

from gapless import GaplessError
from support.videos import two_pumping

EDITS = [
    ("split", 0, 20), ("swap", 0, 1, 15), ("delete", 1), ("delete", 0, 5, 9), ("flip", 0),
    ("move", 0, 7, 10.0, 20.0), ("add_pump", 1, 0.55), ("remove_pump", 0, 0.46),
]  # fmt: skip


def tables(results):
    return results.tracks, results.traces, results.pumps, results.summary


def same(first, second):
    return all(a.equals(b) for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize("edit", EDITS, ids=str)
def test_every_edit_can_be_undone_and_redone(edit):
    results = two_pumping()
    before = tables(results)
    getattr(results, edit[0])(*edit[1:])
    after = tables(results)
    assert not same(before, after)
    assert results.undo().action == edit[0]
    assert same(tables(results), before)
    assert results.undo() is None
    results.redo()
    assert same(tables(results), after)
    assert results.redo() is None


def test_a_split_shares_out_pumps_and_a_join_mends_it():
    results = two_pumping()
    before = tables(results)
    new = results.split(0, 20)
    assert results.summary.set_index("particle")["pumps"].to_dict() == {0: 2, 1: 2, new: 1}
    results.join(0, new)
    assert same(tables(results), before)
    assert [str(edit) for edit in results.edits] == ["split 0 at frame 20, giving 2", "join 2 to 0"]


def test_measurements_and_pumps_follow_a_swap():
    results = two_pumping()
    results.swap(0, 1, 24)
    pumps_s = results.pumps.query("particle == 0")["t_s"]
    assert pumps_s.tolist() == pytest.approx([0.2, 0.45, 0.8], abs=0.02)
    assert results.tracks.query("particle == 0 and frame == 24")["speed_um_s"].item() > 500


def test_deleted_frames_are_interpolated_and_a_moved_point_is_marked():
    results = two_pumping()
    results.delete(0, 5, 9)
    results.move(0, 7, 10, 20)
    rows = results.tracks.query("particle == 0").set_index("frame")
    assert rows["state"].loc[6:8].tolist() == ["interpolated", "edited", "interpolated"]
    assert rows.loc[7, ["y_um", "x_um"]].tolist() == [10, 20]
    assert results.summary["pumps"][0] == 2


def test_a_flip_turns_the_midline_and_the_sign_of_the_speed():
    results = two_pumping()
    own = results.tracks["particle"] == 0
    midlines, speeds = results.midlines[own], results.tracks["signed_speed_um_s"][own]
    results.flip(0)
    np.testing.assert_array_equal(results.midlines[own], midlines[:, ::-1])
    pd.testing.assert_series_equal(results.tracks["signed_speed_um_s"][own], -speeds)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (("delete", 7), "no particle 7"),
        (("join", 0, 1), "two animals"),
        (("join", 0, 0), "two different"),
        (("split", 0, 0), "after its first frame"),
        (("swap", 0, 1, 40), "end before"),
        (("delete", 0, 9, 5), "choose other frames"),
        (("move", 0, 99, 0, 0), "not in this video"),
        (("move", 0, 1, np.nan, 0), "finite"),
        (("add_pump", 0, 9), "choose a time within"),
        (("add_pump", 0, 0.2), "already"),
        (("remove_pump", 1, 0.55), "no pump within"),
    ],
    ids=str,
)
def test_an_impossible_edit_is_refused_and_changes_nothing(edit, words):
    results = two_pumping()
    with pytest.raises(GaplessError, match=words):
        getattr(results, edit[0])(*edit[1:])
    assert results.edits == ()
    assert same(tables(results), tables(two_pumping()))
