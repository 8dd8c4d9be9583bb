"""Each flaw of a built microscope spoils the image unless the instrument describes it."""

import numpy as np
import pytest

from gapless.drivers.simulation import (
    Animals,
    Imager,
    ImagingSettings,
    Pharynx,
    make_specimen,
    pillars,
    truth_image,
)
from gapless.drivers.simulation.imaging.built import as_built
from gapless.drivers.simulation.scoring import align_truth
from gapless.optics import Bounds, Spectrum, Vignetting, load_instrument
from gapless.optics.geometry import sensor_centres_um, with_sensors
from gapless.optics.lens import Shading
from gapless.recon import Reconstructor
from support.instruments import SMALL, TINY
from support.scoring import nrmse, scores

WORMS = make_specimen("worms", SMALL, seed=3, count=3)
EVERYWHERE = Bounds.around(0, 0, 2000)
POSES = np.array([(250, -90, 0.013), (-130, 250, -0.006), (40, -250, 0.002), (-160, 90, -0.013)])
FLAWED = {
    "places": with_sensors(SMALL, POSES),
    "gains": with_sensors(SMALL, gains=np.array([1.3, 0.8, 0.75, 1.2])),
    "vignetting": SMALL.replace(vignetting=Vignetting(centre=(0.02, 0), radial=(-10,))),
    "shading": SMALL.replace(shading=Shading(loss=(0.2, 0.35))),
    "a narrow band": SMALL.replace(spectrum=Spectrum(width_nm=6)),
    "a long streak": SMALL.replace(spectrum=Spectrum(width_nm=18)),
}


def solved(frame, instrument, backend="cpu"):
    return Reconstructor(instrument, backend=backend).reconstruct(frame)


@pytest.mark.parametrize(
    ("flaw", "error"),
    [("places", 0.08), ("gains", 0.06), ("vignetting", 0.07), ("a narrow band", 0.08),
     ("a long streak", 0.2), ("shading", 0.07)],
)  # fmt: skip
def test_a_flaw_that_is_described_does_little_harm(flaw, error):
    frame = Imager(FLAWED[flaw], WORMS).frame()
    known, unknown = solved(frame, FLAWED[flaw]), solved(frame, SMALL)
    truth = truth_image(WORMS, 0.0, known.image.grid)
    assert nrmse(known.image, truth, fit_gain=False) < error
    assert known.quality.warnings == ()
    assert scores(unknown, WORMS)[0] > 1.5 * scores(known, WORMS)[0]


def test_the_detail_that_soft_sensors_blur_is_recovered_also_in_a_followed_region(backend):
    soft = with_sensors(TINY, blurs_um=np.array([0.0, 9.0, 6.0, 11.0, 7.0, 4.0]))
    beads = make_specimen("beads", TINY, seed=1, count=12)
    imager, reconstructor = Imager(soft, beads), Reconstructor(soft, backend=backend)
    result = reconstructor.reconstruct(imager.frame())
    for number in range(2):
        later = reconstructor.reconstruct_region(imager.frame(number, number / 60), EVERYWHERE)
    errors = [scores(each, beads)[0] for each in (result, later, solved(imager.frame(), TINY))]
    assert max(errors[:2]) < 0.5 * errors[2]
    assert result.quality.converged
    assert result.quality.unexplained_light < 0.03


def test_halos_are_put_back_into_the_pharynges(backend):
    true = as_built(load_instrument("fluorescence").with_array(2, 2), seed=1)
    specimen = make_specimen("pharynges", true, seed=2, count=3)
    frame, reconstructor = Imager(true, specimen).frame(), Reconstructor(true, backend=backend)
    assert scores(reconstructor.preview(frame), specimen)[0] < 0.3
    result = reconstructor.refine(frame)
    error, ghosts = scores(result, specimen)
    assert error < 0.15 < scores(solved(frame, true.replace(spectrum=None)), specimen)[0] / 2
    assert ghosts < 0.01
    assert result.quality.warnings == ()


def test_a_pharynx_with_a_halo_is_measured_between_overviews_as_it_pumps(backend):
    true = as_built(load_instrument("fluorescence").with_array(1, 1), seed=1)
    y_um, x_um = sensor_centres_um(true)[0, 0]
    specimen = Animals([Pharynx(path_um=[(y_um, x_um), (y_um, x_um + 1)], pumps_s=[0.18])])
    imager, region = Imager(true, specimen), Bounds.around(y_um, x_um, 525)
    previewer, follower = (Reconstructor(true, backend=backend) for _ in range(2))
    previewer.preview(imager.frame(0, 0.0))
    found, expected = [], []
    for number in range(6, 18):
        frame = imager.frame(number, number / 60)
        image = follower.reconstruct_region(frame, region, previewer.overview()).image
        found.append(image.tiles.sum())
        expected.append(truth_image(specimen, frame.t_s, image.grid).tiles.sum())
    assert follower.overview() is None
    assert max(expected) > 1.5 * min(expected)
    assert found == pytest.approx(expected, rel=0.12)


def test_a_background_follows_the_lamp_and_the_chip(backend):
    static, pixel_um = pillars(SMALL), SMALL.pixel_um / SMALL.magnification
    restless = ImagingSettings(flicker=0.05, shake_um=1.2 * pixel_um, hot_pixels=40)
    reconstructor = Reconstructor(SMALL, backend=backend)
    reconstructor.background = Imager(SMALL, static).light() + np.float32(4)
    imager = Imager(SMALL, WORMS.among(static), restless)
    assert np.abs(imager.chip_um(0.0)).max() > 0.5 * pixel_um
    result = reconstructor.reconstruct(imager.frame())
    truth = truth_image(WORMS, 0.0, result.image.grid)
    assert nrmse(result.image, align_truth(truth, result.image)) < 0.07  # the worms ride the chip
    assert result.quality.warnings == ()


def test_noise_that_whole_rows_share_is_no_misfit():
    dim = make_specimen("worms", SMALL, seed=3, count=3, brightness=0.3)
    frame = Imager(SMALL, dim, ImagingSettings(row_noise=0.5)).frame()
    assert solved(frame, SMALL).quality.warnings == ()


@pytest.mark.parametrize("lamp", [0.7, 1.15])
def test_the_lamp_is_divided_out_where_a_chip_shows_it(backend, lamp):
    static, specimen = pillars(SMALL), make_specimen("worms", SMALL, seed=3)
    solver, follower = Reconstructor(SMALL, backend=backend), Reconstructor(SMALL, backend=backend)
    solver.background = Imager(SMALL, static).light() + np.float32(4)
    region, lights = Bounds.around(*specimen.truth(0.0).loc[0, ["y_um", "x_um"]], 1500), []
    for number, illumination in enumerate((1, lamp)):
        imager = Imager(SMALL, specimen.among(static), ImagingSettings(illumination=illumination))
        frame, overview = imager.frame(number, number / 120), solver.overview()
        whole = solver.reconstruct(frame).image
        part = follower.reconstruct_region(frame, region, overview or solver.overview()).image
        lights.append([whole.tiles.sum(), part.tiles.sum()])
    assert lights[1] == pytest.approx(lights[0], rel=0.015)
