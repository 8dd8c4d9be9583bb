"""The host limits a GPU, so what a frame asks of it is counted."""

import pytest

from support.gpu import install_stand_in
from support.instruments import SMALL


@pytest.mark.parametrize("built", [False, True])
def test_a_frame_of_a_video_takes_at_most_150_launches_and_12_waits(monkeypatch, built):
    cupy = install_stand_in(monkeypatch)
    from support.gpu.video import film, ledgers

    for ledger in ledgers(cupy, *film(SMALL, 3, built=built))[1:]:
        assert ledger.launches["sample_sensors"] == 2  # coarsely, and at full resolution
        assert ledger.launches.total() <= 150, ledger.launches
        assert ledger.waits.total() <= 12, ledger.waits
