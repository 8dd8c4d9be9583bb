import numpy as np
import pytest

from gapless.drivers.buffer.copying import copy_image


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("offset", [0, 1, 31, 63])
def test_an_image_is_copied_whole_at_any_alignment_and_nothing_beside_it(dtype, offset):
    image = np.random.default_rng(0).integers(1, 256, (515, 517)).astype(dtype)
    memory = np.zeros(image.size + 128, dtype)
    target = memory[offset : offset + image.size].reshape(image.shape)
    copy_image(image, target)
    assert (target == image).all()
    assert np.count_nonzero(memory) == image.size


def test_a_flipped_or_shallower_image_is_copied_too():
    image = np.random.default_rng(0).integers(256, size=(600, 600), dtype=np.uint8)
    for source, target in (image[::-1], np.empty_like(image)), (image, np.empty((600, 600), "u2")):
        copy_image(source, target)
        assert (target == source).all()
