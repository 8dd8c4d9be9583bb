"""The focus stage and the XY stage, which are where they say that they are."""

import logging
import math

from gapless.drivers.micromanager.core import ArrayCore, device_errors
from gapless.errors import GaplessError

logger = logging.getLogger(__name__)

ARRIVED_UM = 2.0
"""A stage this near to its target has only rounded it to its own steps."""
_SHORTER_TRIES = 5


class Stages:
    """Each move waits for its stage, and returns the position that is read back."""

    def __init__(self, core: ArrayCore) -> None:
        self._core = core

    @property
    def focus(self) -> str:
        """The focus stage's label. Without one, it raises."""
        if not (label := self._core.getFocusDevice()):
            raise GaplessError("there is no focus stage; name one with 'Property,Core,Focus,LABEL'")
        return str(label)

    def move_focus(self, focus_um: float) -> float:
        reached_um = self._move_focus(focus_um)
        if abs(reached_um - focus_um) > ARRIVED_UM:
            logger.warning(
                "the focus stage '%s' stopped at %g µm, and not at %g µm; check its travel",
                *(self.focus, reached_um, focus_um),
            )
        return reached_um

    def reach_um(self, focus_um: float) -> float:
        """How near the focus stage gets to a position, by trying. Few adapters state a travel."""
        core, label = self._core, self.focus
        with device_errors(f"read the focus stage '{label}'"):
            start_um = core.getPosition(label)
            stated = (
                core.limits_of(label, "Position") if core.hasProperty(label, "Position") else ()
            )
        low_um, high_um = stated or (-math.inf, math.inf)
        focus_um = min(max(focus_um, low_um), high_um)
        try:
            for _ in range(_SHORTER_TRIES):
                try:
                    return self._move_focus(focus_um)
                except GaplessError:  # some stages refuse, where others stop at their end
                    focus_um = (focus_um + start_um) / 2
            return start_um
        finally:
            self._move_focus(start_um)

    def xy_um(self) -> tuple[float, float] | None:
        """(y, x), or None without an XY stage."""
        if not (label := self._core.getXYStageDevice()):
            return None
        with device_errors(f"read the XY stage '{label}'"):
            x_um, y_um = self._core.getXYPosition(label)
        return y_um, x_um

    def move_xy(self, y_um: float, x_um: float) -> tuple[float, float]:
        core = self._core
        if not (label := core.getXYStageDevice()):
            raise GaplessError("there is no XY stage; name one with 'Property,Core,XYStage,LABEL'")
        with device_errors(f"move the XY stage '{label}'", "choose another position"):
            core.setXYPosition(label, x_um, y_um)
            core.waitForDevice(label)
            reached_x_um, reached_y_um = core.getXYPosition(label)
        if (short_um := math.hypot(reached_y_um - y_um, reached_x_um - x_um)) > ARRIVED_UM:
            logger.warning(
                "the XY stage '%s' stopped %g µm short; check its travel", label, short_um
            )
        return reached_y_um, reached_x_um

    def _move_focus(self, focus_um: float) -> float:
        core, label = self._core, self.focus
        with device_errors(f"move the focus stage '{label}'", "choose another position"):
            core.setPosition(label, focus_um)
            core.waitForDevice(label)
            return core.getPosition(label)
