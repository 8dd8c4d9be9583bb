"""How close a reconstruction is to the simulator's truth."""

from gapless.drivers.simulation import truth_image
from gapless.drivers.simulation.scoring import ghost_light, nrmse

__all__ = ["ghost_light", "nrmse", "scores"]


def scores(reconstructed, specimen):
    """`nrmse` and `ghost_light` of a reconstructed frame, at its own time and on its own grid."""
    truth = truth_image(specimen, reconstructed.t_s, reconstructed.image.grid)
    return nrmse(reconstructed.image, truth), ghost_light(reconstructed.image, truth)
