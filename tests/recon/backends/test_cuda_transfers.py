"""Frames on their way to the device, and results on their way back."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gapless import GaplessError
from gapless.drivers.simulation import Imager, make_specimen
from gapless.recon import Reconstructor
from gapless.recon.backends import open_backend
from gapless.storage import Frame
from support.gpu import install_stand_in
from support.instruments import TINY

IMAGER = Imager(TINY, make_specimen("worms", TINY, count=1))
FRAMES = [IMAGER.frame(number, number / 120) for number in range(5)]


def test_a_buffer_may_be_reused_as_soon_as_its_upload_has_started(gpu):
    backend, claims = open_backend(gpu), []
    slots = [np.empty((3, 2, 50, 60), np.uint8)] * 4 + [np.empty((2, 2, 9, 9), np.uint16)] * 3
    for value, slot in enumerate(slots):
        slot[...] = value
        claims.append(backend.upload(slot))
        slot[...] = 99
    for value, claim in reversed(list(enumerate(claims))):
        assert (backend.to_host(claim()) == value).all()


def test_results_that_are_kept_stay_true_and_pin_only_so_much(monkeypatch):
    install_stand_in(monkeypatch)
    backend = open_backend("cuda")
    kept = [backend.to_host(backend.xp.full(20_000, value, np.float32))[1:] for value in range(20)]
    assert all((result == value).all() for value, result in enumerate(kept))
    assert sum(not result.base.flags.owndata for result in kept) == 8
    kept.clear()
    assert not backend.to_host(backend.xp.zeros(20_000, np.float32)).flags.owndata


def test_prefetching_from_another_thread_changes_no_result(backend):
    plain, ahead = Reconstructor(TINY, backend=backend), Reconstructor(TINY, backend=backend)
    with ThreadPoolExecutor(1) as reading:
        for frame, following in zip(FRAMES, FRAMES[1:] + FRAMES[:1], strict=True):
            fetched = reading.submit(ahead.prefetch, following)
            found = ahead.reconstruct(frame).image.tiles
            np.testing.assert_array_equal(found, plain.reconstruct(frame).image.tiles)
            fetched.result()


def test_a_prefetched_frame_is_not_uploaded_again_and_only_its_tiles_come_back(monkeypatch):
    moved = install_stand_in(monkeypatch).ledger.bytes
    solver = Reconstructor(TINY, backend="cuda")
    solver.reconstruct(FRAMES[0])
    solver.prefetch(FRAMES[1])
    moved.clear()
    image = solver.reconstruct(FRAMES[1]).image
    assert moved["upload"] < FRAMES[1].pixels.nbytes / 4  # the kernels' arguments
    assert moved["download"] < image.tiles.nbytes + FRAMES[1].pixels.nbytes / 10


def test_frames_that_are_prefetched_and_never_solved_do_not_pile_up(monkeypatch):
    moved = install_stand_in(monkeypatch).ledger.bytes
    solver = Reconstructor(TINY, backend="cuda")
    solver.preview(FRAMES[0])
    for frame in FRAMES:
        solver.prefetch(frame)
    moved.clear()
    solver.preview(FRAMES[0])
    assert moved["upload"] >= FRAMES[0].pixels.nbytes


def test_a_bad_frame_is_refused_by_the_solve_and_not_by_the_prefetch(backend):
    solver, bad = Reconstructor(TINY, backend=backend), Frame(np.zeros((2, 3, 4, 4), np.uint8))
    solver.preview(FRAMES[0])
    solver.prefetch(bad)
    with pytest.raises(GaplessError, match="shaped"):
        solver.preview(bad)
