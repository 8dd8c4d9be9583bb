import pytest

from gapless.app.report.calibration import plot_calibration
from gapless.optics import Spectrum, Vignetting, load_instrument


def test_what_was_not_measured_is_not_shown_as_ideal():
    panels = plot_calibration(load_instrument(), {"measured": ["DOE"]}).axes[:5]
    assert all(axes.get_title().endswith(": not measured") for axes in panels)
    assert len(panels[1].collections[-1].get_paths()) == 48


def test_an_arrow_starts_at_its_sensor_and_points_the_way_that_it_is_shifted():
    instrument = load_instrument().with_array(1, 2)
    instrument = instrument.replace(
        placements=[{"row": 0, "column": 1, "shift_um": (30, -40), "gain": 1.1}],
        vignetting=Vignetting(radial=(-5,)),
        spectrum=Spectrum(width_nm=10),
    )
    figures = {"measured": ["shifts", "gains"], "unplaced": [0]}
    places, gains, _, vignetting, _, psf = plot_calibration(instrument, figures).axes[:6]
    arrows = places.collections[-1]
    assert (arrows.X[1], arrows.U[1] / arrows.V[1]) == pytest.approx((4.5, -4 / 3))
    assert arrows.V[1] > 0
    assert places.get_title().endswith("50 µm")
    assert len(gains.collections[-1].get_paths()) == 1  # hatched
    assert vignetting.get_title().endswith("85% at the darkest corner, as given")
    assert "10 nm" in psf.get_title()
