from dataclasses import replace

import numpy as np
import pandas as pd

from gapless.app.viewing.marks import TRAIL_SEGMENTS, Marks, colours_of

COLUMNS = ["particle", "y_um", "x_um"]


def test_tails_are_thinned_end_at_their_animal_and_never_join_two():
    rows = [(particle, 100.0 * particle, x) for x in range(500) for particle in (7, 2, 4)]
    trails = pd.DataFrame(rows, columns=COLUMNS)
    marks = Marks.from_tables(trails.iloc[-3:-1], trails)
    assert list(marks.particles) == [2, 7]
    assert list(marks.segment_particles) == [2] * TRAIL_SEGMENTS + [7] * TRAIL_SEGMENTS
    assert np.ptp(marks.segments_um[..., 0], axis=1).max() == 0
    assert marks.segments_um[[0, -1], [0, 1], 1].tolist() == [0, 499]
    assert marks.segment_ages[-1] == 0 < marks.segment_ages[0]


def test_a_click_picks_the_body_under_it_though_another_centre_is_nearer():
    table = pd.DataFrame([(1, 0.0, 0.0), (2, 100.0, 450.0), (3, -90.0, 0.0)], columns=COLUMNS)
    midlines_um = np.array(
        [[(0, -500), (0, 500)], [(-400, 400), (600, 500)], np.full((2, 2), np.nan)]
    )
    marks = replace(Marks.from_tables(table, table), midlines_um=midlines_um)
    clicks = [(0, 490), (5, 250), (300, 460), (-80, 0), (900, 0)]
    assert [marks.nearest(*click, 200) for click in clicks] == [1, 1, 2, 3, None]


def test_no_animals_single_points_and_unknown_positions_are_harmless():
    nothing = pd.DataFrame([], columns=COLUMNS)
    assert Marks.from_tables(nothing, nothing).nearest(0, 0, 1e9) is None
    assert colours_of(np.zeros(0, np.int64)).shape == (0, 4)
    table = pd.DataFrame([(1, 5.0, 5.0), (2, np.nan, 0.0)], columns=COLUMNS)
    marks = Marks.from_tables(table, table)
    assert len(marks.segments_um) == 0
    assert (marks.nearest(0, 5, 6), marks.nearest(0, 5, 4), marks.position_um(2)) == (1, None, None)
