"""The host limits a GPU, so what a frame asks of it is counted."""

from dataclasses import replace

import numpy as np
import pytest

from gapless.drivers.simulation import Imager, as_built, make_specimen
from gapless.optics import Bounds, load_instrument
from gapless.recon import Reconstructor
from support.gpu import install_stand_in
from support.instruments import SMALL


@pytest.mark.parametrize("built", [False, True])
def test_a_frame_of_a_video_replays_graphs_in_at_most_60_launches_and_4_waits(monkeypatch, built):
    cupy = install_stand_in(monkeypatch)
    from support.gpu.video import film, ledgers

    for ledger in ledgers(cupy, *film(SMALL, 4, built=built))[2:]:
        assert ledger.kernels["sample_sensors"] == 2  # coarsely, and at full resolution
        assert not ledger.launches["capture"]
        assert ledger.launches.total() <= 60, ledger.launches
        assert ledger.waits.total() <= 4, ledger.waits


@pytest.mark.parametrize(
    ("mode", "animals"), [("darkfield", "worms"), ("fluorescence", "pharynges")]
)
def test_a_follower_uploads_the_pixels_that_it_needs_on_a_stream_of_its_own(
    monkeypatch, mode, animals
):
    cupy, instrument = (
        install_stand_in(monkeypatch),
        as_built(load_instrument(mode).with_array(2, 2)),
    )
    from support.gpu.strict_cupy import Ledger

    specimen = make_specimen(animals, instrument, count=2)
    frame = Imager(instrument, specimen).frame()
    region = Bounds.around(*specimen.truth(0.0).loc[0, ["y_um", "x_um"]], 300)
    previewer = Reconstructor(instrument, backend="cuda")
    previewing = cupy.ledger = Ledger()
    previewer.preview(frame)

    def follow():
        follower = Reconstructor(instrument, backend="cuda")
        for t_s in (0.01, 0.02):
            cupy.ledger = Ledger()
            patch = follower.reconstruct_region(
                replace(frame, t_s=t_s), region, previewer.overview()
            )
        return patch.image.tiles

    found = follow()
    assert cupy.ledger.bytes["upload"] < frame.pixels.nbytes / 8
    assert len(cupy.ledger.streams) == len(previewing.streams) == 1
    assert cupy.ledger.streams != previewing.streams
    monkeypatch.setattr(
        "gapless.recon.solver.excerpt.Excerpt.upload", lambda _, pixels: cupy.asarray(pixels)
    )
    assert found.any()
    np.testing.assert_array_equal(found, follow())
