import pytest

from gapless.drivers import Controls, open_array
from gapless.drivers.aids import auto_exposure, autofocus
from gapless.errors import GaplessError
from support.instruments import HALF

ONE = HALF.with_array(1, 1).replace(frame_rate_fps=10)


@pytest.mark.parametrize("exposure_ms", [0.5, 90])
def test_auto_exposure_comes_from_either_side_and_saturates_nothing(exposure_ms):
    with open_array(ONE, specimen="beads") as array:
        array.apply(Controls(exposure_ms=exposure_ms))
        assert auto_exposure(array) == pytest.approx(0.6, abs=0.1)
        assert 140 < array.snap().pixels.max() < 255
        assert array.instrument.frame_rate_fps == 10


def test_auto_exposure_of_an_empty_field_changes_nothing():
    with open_array(ONE, specimen="empty") as array:
        with pytest.raises(GaplessError, match="nothing is lit"):
            auto_exposure(array)
        assert array.controls.exposure_ms == 5


def test_autofocus_keeps_within_the_stages_travel():
    with open_array(ONE, specimen="beads") as array:
        array.apply(Controls(focus_um=40))
        move, asked_um = array.core.setPosition, []

        def short_travel(label, position_um):
            asked_um.append(position_um)
            move(label, min(max(position_um, -160), 160))

        array.core.setPosition = short_travel
        assert autofocus(array) == pytest.approx(0, abs=8)
    assert sum(abs(each) > 160 for each in asked_um) == 2  # once to find each end
