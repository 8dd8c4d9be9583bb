import numpy as np
import pytest
from scipy import ndimage

from gapless.drivers.simulation import Imager, make_specimen
from gapless.optics import Spectrum, load_instrument
from gapless.recon import Reconstructor
from gapless.recon.calibration import calibrate_frames

DARKFIELD = load_instrument().with_array(2, 2)


def measured(design, spectrum, name, **options):
    true = design.replace(spectrum=spectrum)
    frame = Imager(true, make_specimen(name, true, seed=1, **options)).frame()
    return calibrate_frames(design, frame, whole_field=False), frame


def test_a_narrow_band_gives_its_width_and_names_what_it_cannot_show():
    found, _ = measured(DARKFIELD, Spectrum(width_nm=3.5), "worms")
    assert found.instrument.spectrum.width_nm == pytest.approx(3.5, rel=0.1)
    assert "axial colour" in found.undetermined[-1]


def test_sharp_copies_overrule_a_data_sheet():
    stated = DARKFIELD.replace(spectrum=Spectrum(width_nm=4))
    assert measured(stated, None, "worms")[0].instrument.spectrum.width_nm == 0


def test_a_flare_on_all_copies_alike_is_not_taken_for_a_band():
    pixels = Imager(DARKFIELD, make_specimen("worms", DARKFIELD)).frame().pixels.astype(np.float32)
    pixels += ndimage.gaussian_filter(pixels, 12, axes=(2, 3))
    assert calibrate_frames(DARKFIELD, pixels, whole_field=False).instrument.spectrum is None


def test_another_laboratorys_filter_and_objective_are_found_from_the_preset():
    design = load_instrument("fluorescence").with_array(2, 2)
    band = Spectrum(centre_nm=530, width_nm=30, focus_nm=525, shape=(1, 0.4), defocus_um_nm=5)
    found, frame = measured(design, band, "pharynges", count=8)
    assert found.instrument.spectrum.width_nm == pytest.approx(30, rel=0.2)
    assert found.instrument.spectrum.defocus_um_nm == pytest.approx(5, rel=0.2)
    assert np.allclose(found.instrument.doe.weights, design.doe.weights, rtol=0.08)
    assert Reconstructor(found.instrument).reconstruct(frame).quality.warnings == ()
