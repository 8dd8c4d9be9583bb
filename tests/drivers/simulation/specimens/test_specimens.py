import io

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from gapless.drivers.simulation import (
    SPECIMENS,
    Imager,
    debris,
    make_specimen,
    pillars,
    truth_image,
)
from gapless.errors import GaplessError
from gapless.optics import field_grid
from support.instruments import SMALL, TINY

PATTERN = np.pad(np.full((6, 10), 200, np.uint8), ((1, 3), (2, 4)))


def _dense(specimen):
    return truth_image(specimen, 0, field_grid(TINY)).dense()


@pytest.mark.parametrize("name", sorted(set(SPECIMENS) - {"empty"}))
def test_every_specimen_is_reproducible_and_follows_brightness(name):
    usual = _dense(make_specimen(name, TINY, seed=2))
    assert usual.max() > 4
    assert np.allclose(
        _dense(make_specimen(name, TINY, seed=2, brightness=3)), 3 * usual, atol=1e-3
    )
    assert name == "bars" or not np.allclose(_dense(make_specimen(name, TINY, seed=3)), usual)


def test_beads_are_three_pixels_wide():
    bead = _dense(make_specimen("beads", TINY, count=1))
    assert np.sqrt(4 / np.pi * np.log(2) * bead.sum() / bead.max()) == pytest.approx(3, abs=0.35)


def test_the_mask_lights_little_of_the_hull_but_much_of_the_sensors():
    mask = make_specimen("mask", SMALL)
    lit_px = sum((sprite.pixels > 10).sum() for sprite in mask.sprites(0))
    assert lit_px * SMALL.pixel_um**2 / SMALL.hull_um.prod() == pytest.approx(0.06, abs=0.01)
    assert (Imager(SMALL, mask).light() > 1).mean() > 0.35


def test_clutter_stands_still():
    for clutter in pillars(TINY), debris(TINY, 5):
        assert clutter.sprites(0) is clutter.sprites(9)
        assert _dense(clutter).max() > 3


def _with_alpha(path):
    Image.fromarray(np.dstack([np.full_like(PATTERN, 90)] * 3 + [PATTERN])).save(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("grey.png", lambda path: Image.fromarray(PATTERN + 20).save(path)),
        ("deep.png", lambda path: Image.fromarray(PATTERN * np.uint16(300)).save(path)),
        ("palette.gif", lambda path: Image.fromarray(PATTERN).save(path)),
        ("clear.png", _with_alpha),
        ("float.TIF", lambda path: tifffile.imwrite(path, PATTERN / 1e3)),
        ("colour.tif", lambda path: tifffile.imwrite(path, np.dstack([PATTERN] * 3))),
        ("stack.tif", lambda path: tifffile.imwrite(path, np.stack([PATTERN, ~PATTERN]))),
        ("white.tif", lambda path: tifffile.imwrite(path, ~PATTERN, photometric="miniswhite")),
    ],
)
def test_any_picture_becomes_a_specimen_pixel_for_pixel(tmp_path, name, write):
    write(tmp_path / name)
    (sprite,) = make_specimen(tmp_path / name, TINY).sprites(0)
    assert sprite.pixels == pytest.approx(PATTERN / 200 * 30)
    assert sprite.grid.pixel_um == pytest.approx(field_grid(TINY).pixel_um)


@settings(max_examples=60)
@given(
    st.sampled_from(["png", "tiff"]), st.integers(0, 300), st.integers(0, 9), st.binary(max_size=4)
)
def test_a_damaged_picture_is_read_or_refused(tmp_path_factory, kind, start, length, insert):
    path, whole = tmp_path_factory.getbasetemp() / f"damaged.{kind}", io.BytesIO()
    Image.fromarray(PATTERN).save(whole, kind)
    path.write_bytes(whole.getvalue()[:start] + insert + whole.getvalue()[start + length :])
    try:
        pixels = make_specimen(path, TINY).sprites(0)[0].pixels
    except GaplessError as error:
        outcome = "damaged" in str(error)
    else:
        outcome = np.isfinite(pixels).all() and pixels.min() == 0
    assert outcome


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("worm", {}, "did you mean 'worms'"),
        ("absent.png", {}, "neither a specimen nor an image"),
        ("worms", {"count": -1}, "count is -1"),
        ("worms", {"count": 10**9}, "at most"),
        ("worms", {"seed": -1}, "seed is -1"),
        ("beads", {"brightness": float("nan")}, "brightness is nan"),
        ("beads", {"brightness": 1e300}, "at most 100000"),
        ("bars", {"count": 3}, "nothing to count"),
        ("mask", {"count": 999}, "room for at most"),
    ],
)
def test_bad_requests_are_refused(name, options, message):
    with pytest.raises(GaplessError, match=message):
        make_specimen(name, TINY, **options)
