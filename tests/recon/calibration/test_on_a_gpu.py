import pytest

from gapless.drivers.simulation import Imager, make_specimen
from gapless.progress import no_progress
from gapless.recon import backends
from gapless.recon.calibration.images import MEDIUM, Pyramid
from gapless.recon.calibration.prediction import predict_hidden
from support.gpu import install_stand_in
from support.instruments import TINY


def lose_the_device(*_):
    raise RuntimeError("the device is lost")


@pytest.mark.parametrize("fails", [False, True])
def test_calibration_reconstructs_on_the_gpu_for_as_long_as_that_works(monkeypatch, caplog, fails):
    cupy = install_stand_in(monkeypatch)
    monkeypatch.setattr(backends, "_checked", {0})
    frame = Imager(TINY, make_specimen("worms", TINY, count=1)).frame()
    images = Pyramid(TINY, [frame], None, no_progress).at(MEDIUM)
    if fails:
        cupy.after_launch = lose_the_device
    found, expected = (
        predict_hidden(TINY, images, backends.ChosenBackend(name)).share for name in ("auto", "cpu")
    )
    assert found == pytest.approx(expected, abs=0.01)
    assert expected > 0.3
    assert bool(cupy.ledger.kernels["descend"]) != fails
    assert caplog.text.count("The GPU failed") == fails
