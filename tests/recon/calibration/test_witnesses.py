import numpy as np
import pytest
from scipy import sparse

from gapless.optics import load_instrument
from gapless.recon.calibration.pairs import CHANNELS
from gapless.recon.calibration.parameters import Parameters
from gapless.recon.calibration.selection import Regression


@pytest.mark.parametrize(("blocks", "shift_um"), [([0] * 6, 0), ([0, 0, 0, 1, 1, 1], 100)])
def test_one_tip_that_passes_for_a_copy_moves_no_sensor(blocks, shift_um):
    parameters = Parameters(load_instrument().with_array(1, 2))
    column, design = parameters["shifts"][2], np.zeros((6 * CHANNELS, parameters.count))
    design[::CHANNELS, column] = 1
    regression = Regression(
        sparse.csr_array(design),
        100 * design[:, column],
        np.array(blocks),
        np.zeros(parameters.count),
        parameters.groups,
        ["shifts"],
    )
    assert regression.changes(["shifts"])[column] == pytest.approx(shift_um, rel=0.05)
