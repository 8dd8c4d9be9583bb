import pytest

from gapless.app.report.calibration import plot_calibration
from gapless.optics import Spectrum, Vignetting, load_instrument


def titles(instrument):
    return [axes.get_title() for axes in plot_calibration(instrument).axes[:4]]


def test_an_ideal_instrument_is_shown_as_ideal():
    assert titles(load_instrument())[:3] == [
        "Sensors: no shifts",
        "Sensors' gains: all equal",
        "Vignetting: none",
    ]


def test_an_arrow_starts_at_its_sensor_and_points_the_way_that_it_is_shifted():
    instrument = load_instrument().with_array(1, 2)
    instrument = instrument.replace(
        placements=[{"row": 0, "column": 1, "shift_um": (30, -40)}],
        vignetting=Vignetting(radial=(-5,)),
        spectrum=Spectrum(width_nm=10),
    )
    places, _, vignetting, psf = plot_calibration(instrument).axes[:4]
    arrows = places.collections[-1]
    assert (arrows.X[1], arrows.U[1] / arrows.V[1]) == pytest.approx((4.5, -4 / 3))
    assert arrows.V[1] > 0
    assert "50 µm" in places.get_title()
    assert "85%" in vignetting.get_title()
    assert "10 nm" in psf.get_title()
