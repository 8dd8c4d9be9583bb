from dataclasses import replace

import numpy as np
import pytest

from gapless.app.characterization.gauges import read_gauges
from gapless.app.characterization.magnification import magnification_by_stage
from gapless.drivers import open_array
from gapless.drivers.simulation import Imager, ImagingSettings, make_specimen
from gapless.drivers.simulation.unpacked import MAGNIFICATION_ERROR
from gapless.progress import no_progress
from support.instruments import HALF, miswired

ONE = HALF.with_array(1, 1).replace(frame_rate_fps=10)


def test_a_stages_move_gives_the_true_magnification_and_is_undone(tmp_path, monkeypatch):
    monkeypatch.setenv("GAPLESS_SETTINGS_DIR", str(tmp_path))
    with open_array(ONE, "unpacked", specimen="beads") as array:
        array.move_stage(20, -30)
        measured = magnification_by_stage(array, no_progress)
        assert measured == pytest.approx(MAGNIFICATION_ERROR * ONE.magnification, rel=0.003)
        assert array.stage_um == (20, -30)
        assert array.move_stage(0, 9000) == (0, 5000)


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
