import os

import numpy as np
import pytest

from gapless.errors import GaplessError
from gapless.optics import Array, Instrument
from gapless.optics.design import SearchSettings, check_design, search_spots
from gapless.optics.design.coverage import Period
from gapless.optics.design.proposals import Lattice, best_proposal, break_symmetry
from support.spots import rastered, with_spots

PRESET = Instrument()
CLOSER = Instrument(array=Array(rows=3, columns=4, pitch_um=(6000, 6500)))
BRIEF = SearchSettings(starts=2, proposals=500, steps=600)


def test_a_short_search_beats_the_published_spots_within_their_extent():
    settings = SearchSettings(starts=2, proposals=3000, steps=6000, min_robustness=1.5)
    result = search_spots(PRESET, settings)
    found, published = check_design(result.instrument), check_design(PRESET)
    assert found.spots == 15
    assert found.scale_robustness == result.chosen.scale_robustness >= published.scale_robustness
    assert found.visible_spots[1] < published.visible_spots[1] / 2
    assert (np.array(found.extent_um) <= published.extent_um).all()
    assert result.instrument.doe.spots_um[-1] == (0, 0)
    assert result.instrument.doe.weights == PRESET.doe.weights
    shares, ambiguous_share = rastered(result.instrument, 100)
    assert (shares[0], ambiguous_share) == (0, 0)


def test_proposals_are_symmetric_on_the_template_until_the_symmetry_is_broken():
    lattice, rng = Lattice(Period(PRESET), np.array([6800, 6000])), np.random.default_rng(0)
    proposal_um = best_proposal(lattice, 15, 8000, rng)
    assert sorted(proposal_um.tolist()) == sorted((-proposal_um).tolist())
    assert (np.abs(proposal_um) == (2900, 2400)).all(axis=1).sum() >= 4
    before = check_design(with_spots(proposal_um))
    after = check_design(with_spots(break_symmetry(lattice, proposal_um, rng)))
    assert before.pan_visible
    assert after.pan_visible
    assert after.ambiguous_share <= before.ambiguous_share
    assert after.autocorrelation_peak < before.autocorrelation_peak


def test_another_array_gets_the_fewest_spots_that_meet_the_targets():
    result = search_spots(CLOSER, BRIEF.replace(max_spots=12, max_seen_once=0.1))
    *met, missed = result.candidates
    assert [len(found.spots_um) for found in result.candidates][:2] == [11, 9]
    assert result.chosen == met[-1]
    assert (result.chosen.meets_targets, missed.meets_targets) == (True, False)
    assert result.instrument.array == CLOSER.array
    assert check_design(result.instrument).problems == ()


def test_the_result_depends_on_the_seed_and_not_on_the_cores(monkeypatch):
    settings = BRIEF.replace(max_spots=9, min_robustness=1.5, steps=200)
    first, other = (search_spots(CLOSER, settings.replace(seed=seed)) for seed in (0, 1))
    monkeypatch.setattr(os, "cpu_count", lambda: 1)
    assert search_spots(CLOSER, settings) == first != other


def test_progress_can_cancel_the_search():
    def cancel(stage, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        search_spots(CLOSER, BRIEF.replace(starts=10_000), cancel)


@pytest.mark.parametrize(
    ("instrument", "changes", "message"),
    [
        (PRESET, {"max_spots": 5}, "must leave parts blind"),
        (PRESET, {"max_spots": 7}, "no pattern of 7 spots"),
        (PRESET, {"extent_um": (5000, 5000)}, "over 5550 × 4494"),
        (Instrument(array=Array(pitch_um=(3450, 4506))), {}, "no gaps"),
    ],
)
def test_a_hopeless_search_says_why(instrument, changes, message):
    with pytest.raises(GaplessError, match=message):
        search_spots(instrument, BRIEF.replace(**changes))
