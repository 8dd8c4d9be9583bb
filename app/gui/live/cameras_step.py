"""Set-up's first step: the source, and each camera's place."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QDialog, QWidget

from gapless.app.desktop.preferences import Preferences
from gapless.app.gui.live.devices_box import FaultsBox
from gapless.app.gui.live.fields import is_being_typed, labelled
from gapless.app.gui.live.properties import PropertyDialog
from gapless.app.gui.live.source_box import SourceBox
from gapless.app.gui.live.tile_map import TileMap
from gapless.app.gui.relay import when_done
from gapless.app.gui.widgets import (
    CAUTION,
    GOOD,
    Note,
    button,
    column,
    flat,
    form,
    heading,
    leading,
    number,
    row,
    set_quietly,
    tick_box,
)
from gapless.app.live import actions, bring_up
from gapless.app.live.session import LiveSession
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.optics.wiring import Wiring
from gapless.recon.calibration import Calibration

_FIRST = (
    "Put beads on the stage and focus them roughly. Calibration then finds each camera's place."
)


class CamerasStep(QWidget):
    def __init__(
        self,
        session: LiveSession,
        tiles: TileMap,
        preferences: Preferences,
        folder: Callable[[], Path],
    ) -> None:
        super().__init__()
        self._session, self._tiles, self._folder = session, tiles, folder
        self.faults = FaultsBox(session, preferences.live.get("faults"))
        self.source = SourceBox(self, session)
        tiles.exchanged.connect(self._exchange)
        self.calibrate = button(
            "Calibrate on beads",
            "Find each camera's place and flips and the DOE's mounting from one snapshot",
            self._calibrate,
        )
        self.flips = (
            button("Flip ↕", "Turn the chosen tile upside down", partial(self._flip, 0)),
            button("Flip ↔", "Mirror the chosen tile", partial(self._flip, 1)),
        )
        self.angle = number("DOE angle (°)", "Anticlockwise from its design, by hand", -180, 180)
        self.mirrored = tick_box("Mirrored", "The DOE lies face down")
        for control in (self.angle, self.mirrored):
            control.changed.connect(self._mount)
        self.found = Note(_FIRST)
        self._told_of: Path | None = None
        self.properties = button(
            "Device properties…", "Every Micro-Manager property of the devices", self._properties
        )
        self._dialog = QDialog(self)
        self._dialog.setWindowTitle("For experts")
        self._dialog.setMinimumWidth(320)
        self._backend = Note()
        backend = column(form(self.source.backend), self._backend)
        self._dialog.setLayout(column(backend, heading("If a camera fails"), self.faults.layout))
        self.experts = button("For experts…", "The back end, and time-outs", self._dialog.show)
        layout = column(
            self.source.layout,
            row(None, flat(self.properties), flat(self.experts)),
            heading("Which camera is which"),
            row(leading(self.calibrate), None),
            self.found,
            heading("Or by hand"),
            Note("Drag a tile onto another to exchange them, or click one and flip it."),
            row(*self.flips, None),
            row(labelled(self.angle), form(self.mirrored), even=True),
            None,
        )
        layout.setContentsMargins(0, 4, 0, 0)
        self.setLayout(layout)

    def refresh(self) -> None:
        session = self._session
        if session.setup.calibration != self._told_of:
            self.found.say(_FIRST)
        self.source.refresh()
        self.faults.refresh()
        for control in (self.calibrate, *self.flips, self.angle.native, self.mirrored.native):
            control.setEnabled(not session.recordings.acquiring)
        array, worker = session.array, session.worker
        self._backend.say(f"In use: {worker.previewer.solver.backend_name}" if worker else "")
        if array and worker and not (session.jobs.current or is_being_typed(self.angle)):
            doe = (worker.calibration or array.instrument).doe
            set_quietly(self.angle, round(doe.rotation_deg, 2))
            set_quietly(self.mirrored, doe.mirrored)

    def _calibrate(self) -> None:
        work = partial(actions.calibrate_now, self._session, self._folder(), beads=True)
        when_done(self._session.jobs.submit("Calibration", work, supersede=True), self._tell, self)

    def _tell(self, found: Calibration) -> None:
        summary = (
            f"Calibrated. The DOE lies at {found.rotation_deg:.2f}°{', mirrored' * found.mirrored}."
        )
        self._told_of = self._session.setup.calibration
        unlinked = found.undetermined[:1] if found.unplaced else ()
        doubts = [*found.warnings, *unlinked]
        self.found.say("\n".join([summary, *doubts]), CAUTION if doubts else GOOD)

    def _by_hand(self, change: Callable[[Instrument], Instrument]) -> None:
        session, folder = self._session, self._folder()
        session.jobs.submit(
            "Setting the optics", lambda _: bring_up.set_by_hand(session, folder, change)
        )

    def _exchange(self, one: int, other: int) -> None:
        self._by_hand(partial(_exchanged, one=one, other=other))

    def _flip(self, axis: int) -> None:
        if self._tiles.chosen is None:
            raise GaplessError("no tile is chosen; click one first")
        self._by_hand(partial(_flipped, place=self._tiles.chosen, axis=axis))

    def _mount(self, *_: object) -> None:
        lying = self.angle.value, self.mirrored.value
        self._by_hand(lambda optics: optics.replace(doe=optics.doe.mounted(*lying)))

    def _properties(self) -> None:
        dialog = self.findChild(PropertyDialog) or PropertyDialog(self, self._session)
        dialog.show()
        dialog.raise_()


def _exchanged(optics: Instrument, one: int, other: int) -> Instrument:
    wiring = Wiring.of(optics)
    for values in wiring:
        values[[one, other]] = values[[other, one]]
    return wiring.on(optics)


def _flipped(optics: Instrument, place: int, axis: int) -> Instrument:
    wiring = Wiring.of(optics)
    wiring.flips[place, axis] ^= True
    return wiring.on(optics)
