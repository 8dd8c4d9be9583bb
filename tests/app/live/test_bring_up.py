from dataclasses import replace

import numpy as np
import pytest

from gapless.app.desktop.preferences import Preferences
from gapless.app.live import bring_up
from gapless.app.live.aids import auto_exposure, autofocus
from gapless.app.live.gauges import read_gauges
from gapless.app.live.setup import Setup, with_remembered_optics
from gapless.drivers import Controls, open_array
from gapless.drivers.opening import MCAM
from gapless.drivers.simulation import Imager, ImagingSettings, devices, make_specimen
from gapless.drivers.simulation.unpacked import MAGNIFICATION_ERROR
from gapless.errors import GaplessError
from gapless.progress import no_progress
from support.instruments import HALF, miswired

ONE = HALF.with_array(1, 1).replace(frame_rate_fps=10)


def test_a_stages_move_gives_the_true_magnification_and_is_undone(tmp_path, monkeypatch):
    monkeypatch.setenv("GAPLESS_SETTINGS_DIR", str(tmp_path))
    with open_array(ONE, "unpacked", specimen="beads") as array:
        array.move_stage(20, -30)
        measured = bring_up.magnification_by_stage(array, no_progress)
        assert measured == pytest.approx(MAGNIFICATION_ERROR * ONE.magnification, rel=0.003)
        assert array.stage_um == (20, -30)
        assert array.move_stage(0, 9000) == (0, 5000)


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


def test_autofocus_keeps_within_the_stages_travel(monkeypatch):
    monkeypatch.setattr(devices, "_TRAVEL_UM", 160)
    with open_array(ONE, specimen="beads") as array:
        array.apply(Controls(focus_um=40))
        assert autofocus(array) == pytest.approx(0, abs=8)


def test_the_gauges_show_each_sensor_in_its_true_place_and_the_does_own_angle():
    optics = miswired(HALF.with_array(2, 2))
    true = optics.replace(doe=optics.doe.mounted(-25))
    imaging = ImagingSettings(tilt=(0, 0.02), focus_um=-16)  # sharp on the left
    frame = Imager(true, make_specimen("beads", true), imaging).frame()
    frame.pixels[1, 1, :8] = 255
    reading = read_gauges(optics, frame, 8)
    assert reading.names == ["(0, 1)", "(1, 0)", "(0, 0)", "(1, 1)"]
    assert reading.width_um[1] > 1.2 * max(reading.width_um[[0, 2]])
    assert reading.saturated.round(2).tolist() == [0, 0, 0, 0.02]
    assert reading.doe.rotation_deg == pytest.approx(-25, abs=0.1)
    assert "anticlockwise" in reading.blind_warning
    noise = np.random.default_rng(0).poisson(4, frame.pixels.shape).astype(np.uint8)
    dark = read_gauges(optics, replace(frame, pixels=noise), 8)
    assert dark.doe is None
    assert np.isnan(dark.width_um).all()


def test_a_microscope_named_on_the_command_line_keeps_its_own_calibration(tmp_path):
    (path := tmp_path / "today.toml").touch()
    remembered = Preferences(config="mcam", calibration=str(path))
    assert with_remembered_optics(Setup(config=MCAM), remembered).calibration == path
    for other in (Setup(config=tmp_path / "lab.cfg"), Setup("fluorescence", MCAM)):
        assert with_remembered_optics(other, remembered) == other
