import numpy as np
import pytest

from gapless.tracking import track_reconstruction
from support.videos import Painted, Video, crawler, heads_right, worms


def tracked(specimen, times_s):
    return track_reconstruction(Video(specimen, times_s, pixel_um=12, reach_um=2200))


@pytest.mark.parametrize("alike_ends", [False, True])
def test_an_escape_that_goes_further_and_longer_backwards_keeps_its_head(alike_ends):
    escaping = worms(
        crawler(
            (0, 0), 0, speed_um_s=300, reversals_s=[(0.6, 4)], reversal_speed_um_s=450, turns_s=[4]
        )
    )
    times_s = np.arange(45) / 5
    painted = Painted(times_s, [escaping.midlines(t_s) for t_s in times_s], alike_ends=alike_ends)
    results = tracked(painted, times_s)
    assert results.tracks["coiled"].any()
    assert all(heads_right(results, painted)[0])
    assert results.summary["reversals"].tolist() == [1]
    assert set(results.tracks.query("1 < t_s < 3.7")["motion"]) == {"backward"}


def test_a_swinging_end_is_the_head_and_an_animal_that_gives_no_sign_is_listed():
    resting = worms(
        crawler((-500, 0), 0, speed_um_s=0, head_swing_deg=25),
        crawler((0, 0), 180, speed_um_s=0, head_swing_deg=25),
        crawler((500, 0), 0, speed_um_s=0),
    )
    times_s = np.arange(14) / 4
    painted = Painted(times_s, [resting.midlines(t_s) for t_s in times_s], alike_ends=True)
    results = tracked(painted, times_s)
    right = heads_right(results, painted)
    assert all(right[0] + right[1])
    listed = results.uncertain_heads.set_index("particle")
    assert listed.loc[2, ["first_frame", "last_frame"]].tolist() == [0, 13]
    assert "head is uncertain" in " ".join(results.caveats)
    results.flip(2, 0, 13)
    assert 2 not in results.uncertain_heads["particle"].tolist()


def test_an_animal_that_comes_back_the_other_way_round_is_known_by_its_looks():
    before, after = crawler((0, 0), 0, speed_um_s=200), crawler((0, 500), 180, speed_um_s=0)
    times_s = np.r_[0:2:0.2, 20:22:0.2]
    painted = Painted(times_s, [worms(before if t < 9 else after).midlines(t) for t in times_s])
    assert all(heads_right(tracked(painted, times_s), painted)[0])
