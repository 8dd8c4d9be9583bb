import numpy as np
import pytest

from gapless.drivers.simulation import Imager, ImagingSettings, Sprite, StillSpecimen
from gapless.drivers.simulation.imaging.built import as_built, built_imaging
from gapless.optics import (
    Array,
    Doe,
    Instrument,
    Placement,
    Sensor,
    Spectrum,
    Vignetting,
    load_instrument,
    sensor_origins_um,
)
from gapless.optics.geometry import sensor_poses, to_drawn
from gapless.optics.lens import Shading

ONE_SPOT = Instrument(
    magnification=1,
    array=Array(rows=1, columns=2, pitch_um=4000),
    sensor=Sensor(height_px=320, width_px=400, pixel_um=4, binning=1),
    doe=Doe(spots_um=((0, 4000),), weights=(1,)),
)
SEEN_UM = np.array([120.0, 2200.0])


def bead(seen_um=SEEN_UM):
    profile = np.exp(-(np.arange(-6, 7) ** 2) / 4.5)
    return StillSpecimen(
        [Sprite.centred(50 * np.outer(profile, profile), np.add(seen_um, (0, 4000)), 4)]
    )


def moments(instrument, settings=None, t_s=0.0, specimen=None):
    """The sum, centroid and variances of the light on the second sensor, in pixels."""
    imager = Imager(instrument, specimen or bead(), settings or ImagingSettings())
    light = imager.light(t_s)[0, 1].astype(float)
    places = np.indices(light.shape)
    centre = (places * light).sum(axis=(1, 2)) / light.sum()
    spread = ((places - centre[:, None, None]) ** 2 * light).sum(axis=(1, 2)) / light.sum()
    return light.sum(), centre, spread


@pytest.mark.parametrize("seen_um", [SEEN_UM, np.array([-700.0, 2900.0])])
def test_a_sensor_out_of_place_sees_what_lies_under_it_with_its_gain_and_vignetting(seen_um):
    built = ONE_SPOT.replace(
        placements=[Placement(row=0, column=1, shift_um=(-130, 210), rotation_deg=2, gain=1.2)],
        vignetting=Vignetting(centre=(0.01, 0), radial=(-40,)),
    )
    total, centre, _ = moments(built, specimen=bead(seen_um))
    expected = (to_drawn(built, 1, seen_um) - sensor_origins_um(built)[0, 1]) / 4
    assert centre == pytest.approx(expected, abs=0.02)
    share = 1.2 * built.vignetting.transmission(seen_um)
    assert total == pytest.approx(share * moments(ONE_SPOT)[0], rel=0.003)


@pytest.mark.parametrize("blur_px", [0.4, 2.5])
def test_a_sensor_is_shaded_towards_its_edges_and_has_its_own_blur(blur_px):
    seen_um = np.array([-400.0, 2600.0])  # 5/8 of the way to the top, and 3/4 to the right
    soft = ONE_SPOT.replace(
        placements=[Placement(row=0, column=1, blur_um=4 * blur_px)],
        shading=Shading(loss=(0.1, 0.3)),
    )
    (total, _, spread), plain = (moments(i, specimen=bead(seen_um)) for i in (soft, ONE_SPOT))
    assert total / plain[0] == pytest.approx(1 - 0.1 * (5 / 8) ** 2 - 0.3 * 0.75**2, abs=0.002)
    assert spread - plain[2] == pytest.approx([blur_px**2] * 2, rel=0.02)


@pytest.mark.parametrize(("width_nm", "defocus_um_nm"), [(2, 0), (2, 8), (20, 0), (40, 8)])
def test_the_spectrum_draws_a_copy_out_and_defocuses_it(width_nm, defocus_um_nm):
    band = Spectrum(
        centre_nm=520,
        width_nm=width_nm,
        shape=(3, 1, 0.5),
        focus_nm=520 - width_nm / 4,
        defocus_um_nm=defocus_um_nm,
    )
    total, centre, spread = moments(ONE_SPOT.replace(spectrum=band))
    sharp_total, sharp_centre, sharp_spread = moments(ONE_SPOT)
    detunings_nm, shares = band.lines(1000)
    streak_px = -detunings_nm / band.reference_nm * 1000
    disc = shares @ (detunings_nm * defocus_um_nm / 4) ** 2 / 4
    streak = shares @ (streak_px - shares @ streak_px) ** 2
    assert total == pytest.approx(sharp_total, rel=0.005)
    assert centre - sharp_centre == pytest.approx([0, shares @ streak_px], abs=0.1)
    assert spread - sharp_spread == pytest.approx([disc, disc + streak], rel=0.03, abs=0.25)


def test_the_lamp_flickers_and_the_chip_drifts_and_shakes_as_the_imager_says():
    settings = ImagingSettings(flicker=0.05, shake_um=1, drift_um=(8, -4), drift_time_s=1)
    imager, (steady_total, steady_centre, _) = Imager(ONE_SPOT, bead(), settings), moments(ONE_SPOT)
    for t_s in (0.0, 0.5, 9.0):
        total, centre, _ = moments(ONE_SPOT, settings, t_s)
        assert total == pytest.approx(imager.lamp(t_s) * steady_total, rel=1e-3)
        assert centre - steady_centre == pytest.approx(imager.chip_um(t_s) / 4, abs=0.01)
    late_s = np.arange(10, 400)
    assert np.std([imager.lamp(t) for t in late_s]) == pytest.approx(0.05, rel=0.15)
    places_um = np.array([imager.chip_um(t) for t in late_s])
    assert places_um.mean(axis=0) == pytest.approx([8, -4], abs=0.2)
    assert places_um.std(axis=0) == pytest.approx([1, 1], rel=0.15)


def test_rows_change_from_frame_to_frame_and_the_fixed_pattern_stays():
    settings = ImagingSettings(black_level=10, row_noise=0.3, fixed_pattern=0.5)
    imager = Imager(ONE_SPOT, bead(), settings)
    first, second = imager.dark(0) - 10.0, imager.dark(1) - 10.0
    assert first.mean(axis=-1).std() == pytest.approx(0.3, rel=0.1)
    assert (first * second).mean() == pytest.approx(0.5**2, rel=0.1)
    assert first.var() == pytest.approx(1 + 1 / 12 + 0.3**2 + 0.5**2, rel=0.03)
    lit = imager.light() > 5
    assert (imager.frame(2).pixels[lit] - 10.0).sum() == pytest.approx(
        imager.light()[lit].sum(), rel=0.06
    )


@pytest.mark.parametrize("mode", ["darkfield", "fluorescence"])
def test_a_built_microscope_depends_on_its_seed_and_has_every_flaw(mode):
    design = load_instrument(mode)
    built = as_built(design, 3)
    assert built == as_built(design, 3) != as_built(design, 4)
    assert sensor_poses(built)[:, :2].std() == pytest.approx(20, rel=0.3)
    assert 0.35 < built.vignetting.transmission(design.hull_um / 2) < 0.65
    assert built.doe.affine != design.doe.affine
    assert built.spectrum.width_nm == {"darkfield": 2, "fluorescence": 55}[mode]
    assert (built.spectrum.defocus_um_nm > 0) == (mode == "fluorescence")
    assert np.hypot(*built_imaging(built).drift_um) == pytest.approx(4.4 / design.magnification)
    stated = design.replace(spectrum=Spectrum(width_nm=10))
    assert as_built(stated).spectrum == stated.spectrum
