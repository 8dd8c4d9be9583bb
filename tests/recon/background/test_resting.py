"""No animal goes with the background, and nothing else stays."""

import functools

import numpy as np
import pytest

import gapless
from gapless.drivers.simulation import (
    Animals,
    Imager,
    Pharynx,
    Sprite,
    StillSpecimen,
    Worm,
    as_built,
    debris,
    eggs,
    make_specimen,
    pillars,
    truth_image,
)
from gapless.optics import load_instrument
from gapless.recon import Reconstructor
from gapless.recon.background import RunningBackground, estimate_background
from gapless.recon.background.estimate import find_background
from gapless.storage import Frame
from support.scoring import scores

SCOPE = load_instrument().with_array(2, 2).with_binning(8).replace(frame_rate_fps=1)
PATHS_UM = [[(y, x), (y + 300, x + 3000)] for y in (-1400, 900) for x in (-1700, 200)]
WORMS = Animals(
    [Worm(path_um=path, speed_um_s=v) for path, v in zip(PATHS_UM, (0, 20, 70, 120), strict=True)]
)
DIRT = [*debris(SCOPE, 30).sprites(), *eggs(SCOPE, 10).sprites()]
STATIC = {"clean": StillSpecimen([]), "dust": StillSpecimen(DIRT), "chip": pillars(SCOPE)}


@functools.cache
def film(static, animals=True):
    imager = Imager(SCOPE, WORMS.among(STATIC[static]) if animals else STATIC[static])
    return np.stack([imager.frame(number, number).pixels for number in range(12)])


def solved(pixels, number, counts):
    solver = Reconstructor(SCOPE, backend="cpu")
    solver.background = counts
    return solver.reconstruct(Frame(pixels[number], number, number))


def recorded(pixels):
    return estimate_background(gapless.as_recording(pixels, SCOPE))


def watched(pixels):
    running = RunningBackground(SCOPE)
    for number, each in enumerate(pixels):
        running.update(Frame(each, number, number))
    return running.counts


@pytest.mark.parametrize("learn", [recorded, watched])
@pytest.mark.parametrize(("static", "most"), [("clean", 0.08), ("chip", 0.15), ("dust", 0.3)])
def test_resting_and_slow_animals_stay_while_the_rest_goes(static, most, learn):
    """Dust that shares pixels with them stays too, and here every sensor sees the chip's corner."""
    kept, found = (solved(film(static), 11, counts) for counts in (None, learn(film(static))))
    truth = truth_image(WORMS, 11, found.image.grid).dense()
    assert found.image.dense()[truth > 0].sum() == pytest.approx(truth.sum(), rel=0.03)
    assert scores(found, WORMS)[0] < most
    assert scores(found, WORMS)[1] < max(scores(kept, WORMS)[1] / 3, 0.002)


def test_a_resting_animal_among_pillars_is_tracked_and_counts_as_paused(tmp_path):
    results = gapless.analyze(film("chip"), tmp_path, instrument=SCOPE, calibrate=False).results
    summary = results.summary.sort_values("speed_um_s")
    assert len(summary) == 4
    assert summary["paused_share"].iloc[[0, -1]].tolist() == pytest.approx([1, 0], abs=0.05)


def test_sensors_that_see_only_resting_animals_are_calibrated_on_them(tmp_path):
    design = load_instrument().with_array(3, 3).with_binning(8).replace(frame_rate_fps=1)
    paths_um = [[(y, x), (y + 300, x + 3000)] for y in (-2400, -300, 1900) for x in (-3000, -200)]
    speeds_um_s = (0, 150, 10, 170, 0, 130)
    worms = Animals(
        [Worm(path_um=path, speed_um_s=v) for path, v in zip(paths_um, speeds_um_s, strict=True)]
    )
    gapless.simulate(tmp_path / "raw", specimen=worms, instrument=design, frames=10, built=True)
    assert len(gapless.analyze(tmp_path / "raw", tmp_path / "results").results.summary) == 6


WAYS_UM = np.exp(2j * np.pi * np.arange(7) / 7)[:, None] * (500, 1500)
HEAP = [Worm(path_um=np.c_[way.real, way.imag].tolist(), speed_um_s=0) for way in WAYS_UM]
WALL = Sprite.centred(np.full((6, 480), 15), (-1500, 0), 10)


@pytest.mark.parametrize(("resting", "static"), [(HEAP, []), ([], [WALL])], ids=["heap", "wall"])
def test_a_heap_of_resting_animals_stays_and_a_wall_goes(resting, static):
    animals = Animals([*resting, WORMS.animals[-1]])
    imager = Imager(SCOPE, animals.among(StillSpecimen(static)))
    pixels = np.stack([imager.frame(number, number).pixels for number in range(5)])
    assert scores(solved(pixels, 4, recorded(pixels)), animals)[0] < 0.1


def test_a_resting_first_stage_larva_stays():
    larva = Worm(path_um=[(0, 0), (0, 900)], length_um=250, width_um=15, speed_um_s=0)
    scope = SCOPE.with_binning(4)
    imager = Imager(scope, Animals([larva, WORMS.animals[-1]]))
    pixels = np.stack([imager.frame(number, 3 * number).pixels for number in range(6)])
    counts = estimate_background(gapless.as_recording(pixels, scope))
    own = Imager(scope, Animals([larva])).light()
    assert (counts - 4)[own > 0].sum() < 0.05 * own.sum()


@pytest.mark.parametrize("built", [False, True])
def test_a_pharynx_that_pumps_in_one_place_keeps_its_resting_light(built):
    scope = load_instrument("fluorescence").with_array(2, 2).with_binning(8)
    scope = (as_built(scope) if built else scope).replace(frame_rate_fps=4)
    animals = Animals(
        [
            Pharynx(path_um=[(-500, -600), (-400, 0)], speed_um_s=0, pumps_s=[0.45, 1.2]),
            Pharynx(path_um=[(500, -300), (600, 700)], speed_um_s=200),
        ]
    )
    imager, solver = Imager(scope, animals), Reconstructor(scope, backend="cpu")
    frames = [imager.frame(number, number / 4) for number in range(9)]
    whole = solver.reconstruct(frames[4]).image.tiles.sum()
    pixels = np.stack([frame.pixels for frame in frames])
    solver.background = estimate_background(gapless.as_recording(pixels, scope))
    assert solver.background is not None
    assert solver.reconstruct(frames[4]).image.tiles.sum() == pytest.approx(whole, rel=0.04)


@pytest.mark.parametrize("static", ["dust", "chip"])
def test_dust_and_an_empty_chip_give_no_animal(tmp_path, static):
    analysis = gapless.analyze(film(static, False), tmp_path, instrument=SCOPE, calibrate=False)
    assert analysis.results.summary.empty


@pytest.mark.parametrize("frames", [1, 3])
def test_a_snapshot_of_a_chip_loses_its_pillars_and_gives_its_animals(tmp_path, frames):
    pixels = film("chip")[:frames]
    analysis = gapless.analyze(pixels, tmp_path, instrument=SCOPE, calibrate=False)
    assert len(analysis.results.summary) == 4
    with_pillars, without = (solved(pixels, 0, None), analysis.reconstruction.read(0))
    assert scores(without, WORMS)[0] < scores(with_pillars, WORMS)[0] / 2


@pytest.mark.parametrize("name", ["worms", "beads", "mask"])
@pytest.mark.parametrize("seed", range(3))
def test_the_copies_of_a_specimen_are_not_taken_for_a_lattice(name, seed):
    frame = Imager(SCOPE, make_specimen(name, SCOPE, seed=seed)).frame()
    assert recorded(frame.pixels) is None


@pytest.mark.parametrize("static", ["clean", "chip"])
def test_a_step_in_the_rooms_light_changes_nothing(static):
    pixels = film(static) + np.uint8(6) * (np.arange(12) >= 5).reshape(-1, 1, 1, 1, 1)
    counts = recorded(pixels)
    for number in (2, 9):
        result = solved(pixels, number, counts)
        assert scores(result, WORMS)[0] < 0.16
        assert not result.quality.warnings


@pytest.mark.parametrize(("spacing_um", "matches"), [(300, True), (340, False)])
def test_the_background_of_another_chip_is_named_and_not_used(spacing_um, matches):
    saved = Imager(SCOPE, pillars(SCOPE, spacing_um=spacing_um)).light() + np.float32(4)
    found = find_background(gapless.as_recording(film("chip"), SCOPE), saved)
    assert found.doubtful != matches
    assert ("does not match" in found.note) != matches
    assert scores(solved(film("chip"), 5, found.without_animals(SCOPE).counts), WORMS)[0] < 0.16


def test_a_saved_background_of_another_chip_is_not_used_live():
    running = RunningBackground(SCOPE)
    saved = Imager(SCOPE, pillars(SCOPE, spacing_um=340)).light() + np.float32(4)
    running.hold(saved, "from other.npz")
    for number, pixels in enumerate(film("chip")):
        running.update(Frame(pixels, number, number))
    assert scores(solved(film("chip"), 11, running.counts), WORMS)[0] < 0.16
