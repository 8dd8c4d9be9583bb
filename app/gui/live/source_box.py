"""Choosing what to acquire with."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from gapless.app.gui import dialogs
from gapless.app.gui.live.fields import labelled
from gapless.app.gui.widgets import choice, guarded, offer
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.live.status import SOURCES, source_name
from gapless.optics import Instrument

CONFIG = "Micro-Manager file…"
REPLAY_FOLDER = "Replay a recording…"
REPLAY_FILE = "Replay .nc or TIFF…"
FILE = "From a file…"
NO_CALIBRATION = "None"
_PRESETS = ("darkfield", "fluorescence")


class SourceBox:
    """Its lists always show the session's set-up, so a choice that fails springs back."""

    def __init__(self, parent: QWidget, session: LiveSession) -> None:
        self._parent, self._session = parent, session
        self._shown: Setup | None = None
        self.camera = choice("Camera", "The simulator, real devices, or a recording")
        self.instrument = choice("Instrument", "The optics: a preset or a TOML file")
        self.calibration = choice("Calibration", "Measured optics, as TOML or .mat")
        self.backend = choice("Back end", "Where to reconstruct; cuda needs CuPy")
        self.layout = labelled(self.camera, self.instrument, self.calibration)
        self.refresh()
        self.camera.changed.connect(guarded("Choosing the camera", self._choose_camera))
        self.instrument.changed.connect(guarded("Choosing the optics", self._choose_instrument))
        self.calibration.changed.connect(guarded("Calibrating", self._choose_calibration))
        self.backend.changed.connect(lambda name: self._switch(backend=name))

    def refresh(self) -> None:
        setup = self._session.setup
        self.camera.enabled = self.instrument.enabled = not self._session.recordings.busy
        if setup is self._shown or (self._shown and self._session.jobs.current):
            return
        self._shown = setup
        optics = setup.instrument
        if optics is None:
            optics = "As recorded" if setup.replay else "darkfield"
        optics = "Custom" if isinstance(optics, Instrument) else Path(optics).name
        cameras = [*SOURCES.values(), CONFIG, REPLAY_FOLDER, REPLAY_FILE]
        offer(self.camera, cameras, source_name(setup))
        offer(self.instrument, [*_PRESETS, FILE], optics)
        calibration = setup.calibration.name if setup.calibration else NO_CALIBRATION
        offer(self.calibration, [NO_CALIBRATION, FILE], calibration)
        offer(self.backend, ["auto", "cpu", "cuda"], setup.backend)

    def _choose_camera(self) -> None:
        picked, parent = self.camera.value, self._parent
        # A calibration is of one microscope, so it does not go along to another.
        configs = {name: config for config, name in SOURCES.items()}
        if picked in configs:
            self._switch(config=configs[picked], replay=None, calibration=None, specimen=None)
        elif picked == CONFIG:
            if path := dialogs.ask_file(parent, "Micro-Manager configuration", "*.cfg"):
                self._switch(config=path, replay=None, calibration=None)
        elif picked in (REPLAY_FOLDER, REPLAY_FILE):
            ask = dialogs.ask_folder if picked == REPLAY_FOLDER else dialogs.ask_file
            if path := ask(parent, "Recording to replay"):
                self._switch(config=None, replay=path, instrument=None, calibration=None)
        self._show_again()

    def _choose_instrument(self) -> None:
        picked = self.instrument.value
        if picked == FILE:
            picked = dialogs.ask_file(self._parent, "Instrument", "*.toml")
        if picked in _PRESETS or isinstance(picked, Path):
            self._switch(instrument=picked, calibration=None)
        self._show_again()

    def _choose_calibration(self) -> None:
        if self.calibration.value == NO_CALIBRATION:
            self._switch(calibration=None)
        elif self.calibration.value == FILE and (
            path := dialogs.ask_file(self._parent, "Calibration", "*.toml *.mat")
        ):
            self._switch(calibration=path)
        self._show_again()

    def _switch(self, **changes: Any) -> None:
        session = self._session
        session.jobs.submit(
            "Connecting", lambda _: session.switch(replace(session.setup, **changes))
        )
        self._show_again()

    def _show_again(self) -> None:
        self._shown = replace(self._session.setup)  # equal but not identical, so shown once idle
