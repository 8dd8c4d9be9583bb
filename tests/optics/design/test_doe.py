from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as property_settings
from hypothesis import strategies as st
from PIL import Image

from gapless.errors import GaplessError
from gapless.optics import Doe, Instrument
from gapless.optics.design import (
    DoeSettings,
    HeightError,
    mask_file,
)
from gapless.optics.design.doe import design_mask
from gapless.optics.design.mask_file import load_mask, save_mask
from gapless.optics.design.propagation import propagate_mask

PRESET = Instrument()
EXAMPLE = Path(__file__).parents[1] / "examples" / "mask-v1.png"
# Larger pixels keep the pupil wide enough to separate the spots.
SETTINGS = DoeSettings(size_px=700, pixel_um=12)


@pytest.fixture(scope="module")
def levels():
    return design_mask(PRESET.doe, SETTINGS)


def _spot_shares(heights_um, pixel_um):
    """The Fraunhofer integral at each spot, over the round pupil, straight from the heights."""
    line_um = (np.arange(len(heights_um)) - (len(heights_um) - 1) / 2) * pixel_um
    pupil = np.hypot(line_um[:, None], line_um) <= len(line_um) * pixel_um / 2
    field = pupil * np.exp(2j * np.pi * (1.6546 - 1) * heights_um / 0.515) / pupil.sum()
    waves = np.exp(-2j * np.pi * PRESET.doe.offsets_um[..., None] * line_um / (0.515 * 250e3))
    return np.abs(((waves[:, 0] @ field) * waves[:, 1]).sum(axis=1)) ** 2


def _uniformity_error(shares):
    return np.abs(shares / shares.sum() * sum(PRESET.doe.weights) / PRESET.doe.weights - 1).max()


@pytest.mark.parametrize("name", ["mask.png", "mask.tif"])
def test_the_written_heights_send_the_light_to_the_spots(tmp_path, levels, name):
    save_mask(tmp_path / name, levels, PRESET, SETTINGS)
    with Image.open(tmp_path / name) as image:
        grey = np.array(image)
        assert image.info["dpi"] == pytest.approx((25400 / 12,) * 2, rel=1e-4)
    assert np.unique(grey).tolist() == list(range(64))
    assert SETTINGS.wave_height_um == pytest.approx(0.787, abs=5e-4)
    shares = _spot_shares(grey * 0.7867 / 64, 12)
    assert shares.sum() > 0.75
    assert _uniformity_error(shares) < 0.02
    read, instrument, settings = load_mask(tmp_path / name)
    assert ((read == levels).all(), instrument, settings) == (True, PRESET, SETTINGS)


def test_propagation_agrees_with_the_integral(levels):
    performance = propagate_mask(levels, PRESET.doe, SETTINGS)
    shares = _spot_shares(levels * SETTINGS.level_height_um, 12)
    # A window round a spot misses the outer rings of its Airy pattern.
    assert performance.spot_shares == pytest.approx(0.97 * shares, rel=0.025)
    assert performance.zero_order == pytest.approx(performance.spot_shares[-1])
    assert performance.position_error_um < 4.4
    assert performance.brightest_stray < 0.05


def test_propagation_notices_a_mask_that_misses(levels):
    shifted = PRESET.doe.replace(spots_um=(PRESET.doe.offsets_um + np.array([12, 0])).tolist())
    assert propagate_mask(levels, shifted, SETTINGS).position_error_um == pytest.approx(12, abs=2)
    assert propagate_mask(levels.T, PRESET.doe, SETTINGS).efficiency < 0.3


def test_roughness_scatters_light_and_a_depth_error_spares_the_zero_order(levels):
    ideal, rough, deep = (
        propagate_mask(levels, PRESET.doe, SETTINGS, HeightError(depth_error_nm=d, roughness_nm=r))
        for d, r in ((0, 0), (0, 60), (40, 0))
    )
    strehl = np.exp(-((2 * np.pi * 60 / 786.7) ** 2))
    assert rough.efficiency / ideal.efficiency == pytest.approx(strehl, abs=0.005)
    assert deep.uniformity_error < 0.05
    assert deep.efficiency < ideal.efficiency


def test_flat_pixels_are_made_up_for_when_asked(levels):
    def error(levels):
        heights_um = np.kron(levels * SETTINGS.level_height_um, np.ones((3, 3)))
        return _uniformity_error(_spot_shares(heights_um, 4))

    flat = SETTINGS.replace(flat_pixels=True)
    compensated = design_mask(PRESET.doe, flat)
    assert error(compensated) < 0.07 < 0.2 < error(levels)
    assert propagate_mask(compensated, PRESET.doe, flat).uniformity_error < 0.03


def test_spots_that_the_element_cannot_make_are_refused(levels):
    with pytest.raises(GaplessError, match="smaller pixels"):
        design_mask(PRESET.doe, DoeSettings(pixel_um=20))
    with pytest.raises(GaplessError, match="run together"):
        propagate_mask(levels, Doe(spots_um=[(0, 0), (0, 20)], weights=[1, 1]), SETTINGS)


def test_the_stored_example_of_version_1_opens():
    levels, instrument, settings = load_mask(EXAMPLE)
    assert (settings.size_px, settings.levels, instrument.doe.spots_um) == (64, 8, ((0, 2682.3),))
    assert (np.diff(levels.astype(int), axis=1) % 8 == 1).all()


def test_a_newer_mask_is_refused_with_that_reason(tmp_path, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(mask_file, "FORMAT_VERSION", 2)
        save_mask(tmp_path / "mask.png", *load_mask(EXAMPLE))
    with pytest.raises(GaplessError, match="newer gapless"):
        load_mask(tmp_path / "mask.png")


@property_settings(max_examples=60)
@given(st.integers(0, 1300), st.integers(0, 30), st.binary(max_size=4))
def test_a_damaged_mask_reads_right_or_is_refused(tmp_path_factory, start, length, insert):
    path, data = tmp_path_factory.getbasetemp() / "mask.png", EXAMPLE.read_bytes()
    path.write_bytes(data[:start] + insert + data[start + length :])
    try:
        levels, *description = load_mask(path)
    except GaplessError as error:
        outcome = "mask.png" in str(error)
    else:
        original, *original_description = load_mask(EXAMPLE)
        outcome = (levels == original).all() and description == original_description
    assert outcome
