import numpy as np
import pytest

from gapless.drivers.simulation import ImagingSettings, Worm, make_specimen
from gapless.drivers.simulation.imaging.light import Light
from gapless.drivers.simulation.imaging.projection import Projector
from gapless.drivers.simulation.posing import Poser
from gapless.drivers.simulation.repainting import FIXED_POINT, Exposure, Repainter
from gapless.drivers.simulation.specimens.animals import Animals
from gapless.optics import load_instrument
from support.instruments import SMALL, as_delivered, miswired

GLOWING = load_instrument("fluorescence").with_array(2, 2)


def dense(exposure, instrument):
    counts = (exposure.signal / FIXED_POINT).astype(np.float32)
    return Light(instrument.frame_shape, exposure.runs, counts).dense()


def crossing_on_a_target():
    worms = [Worm(path_um=[(-1200, -1500), (-1200 + y, 0)]) for y in (0, 900)]
    return Animals(worms, [make_specimen("beads", SMALL)])


@pytest.mark.parametrize(
    ("instrument", "specimen", "settings"),
    [
        (SMALL, lambda: make_specimen("worms", SMALL), {}),
        (SMALL, crossing_on_a_target, {"exposure_ms": 2.0, "focus_um": 2.0}),
        (GLOWING, lambda: make_specimen("pharynges", GLOWING), {"gain": 2.0}),
    ],
)
def test_the_quick_drawing_agrees_with_the_forward_model(
    instrument, specimen, settings, monkeypatch
):
    projector = Projector(instrument, specimen(), ImagingSettings(**settings))
    poser = Poser(projector)
    poser.exposure(0.0)
    truth = projector.light(3.3).dense()
    monkeypatch.setattr(Projector, "light", None)
    drawn = dense(poser.exposure(3.3), instrument)
    assert np.linalg.norm(drawn - truth) < 0.06 * np.linalg.norm(truth)
    assert drawn.sum() == pytest.approx(truth.sum(), rel=0.01)


def test_a_blurred_image_is_left_to_the_forward_model():
    projector = Projector(SMALL, make_specimen("worms", SMALL), ImagingSettings(focus_um=150))
    drawn = dense(Poser(projector).exposure(1.0), SMALL)
    assert np.abs(drawn - projector.light(1.0).dense()).max() < 0.01


def test_miswired_sensors_are_drawn_as_they_would_arrive():
    worms = make_specimen("worms", SMALL)
    exposure = Poser(Projector(miswired(SMALL), worms, ImagingSettings())).exposure(1.0)
    expected = as_delivered(Projector(SMALL, worms, ImagingSettings()).light(1.0).dense())
    assert np.abs(dense(exposure, SMALL) - expected).max() < 0.01
    assert (np.diff(exposure.runs[:, 0]) > 0).all()


def test_slots_that_share_a_poses_noise_keep_nothing_of_earlier_poses():
    settings, painter = ImagingSettings(), Repainter(seed=0, sensors=4)
    poser = Poser(Projector(SMALL, make_specimen("worms", SMALL), settings))
    slots = [np.empty(SMALL.frame_shape, np.uint8) for _ in range(2)]
    for slot in slots:
        painter.adopt(slot, settings)
    for t_s in (0.0, 0.1, 4.0):
        exposure = poser.exposure(t_s)
        light = dense(exposure, SMALL)
        for slot in slots:
            painter.paint(slot, exposure, 100_000)
            assert (np.abs(slot - 4.0 - light) < 6 * np.sqrt(1 + 0.05 * light)).all()


def test_every_sensor_gets_fresh_noise_so_that_none_looks_frozen():
    settings, painter = ImagingSettings(), Repainter(seed=0, sensors=4)
    painter.adopt(slot := np.empty(SMALL.frame_shape, np.uint8), settings)
    before = slot.copy()
    painter.paint(slot, Exposure.of(None, settings), slot.size // 2)
    assert (slot != before).any(axis=3).mean(axis=2) == pytest.approx(np.full((2, 2), 0.5))
