"""Announcements from any thread, delivered on the interface's own."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from psygnal import SignalInstance
from qtpy.QtCore import QObject, Qt, Signal  # type: ignore[attr-defined]

from gapless.app.desktop.jobs import reported

_T = TypeVar("_T")


def follow(signal: SignalInstance, slot: Callable[..., object], owner: QObject) -> None:
    """Call `slot` with the values of each announcement, for as long as `owner` lives."""
    relay = _Relay(owner, slot)
    signal.connect(relay.send, check_nargs=False)
    owner.destroyed.connect(partial(_disconnect, signal, relay))


def when_done(
    future: Future[_T],
    slot: Callable[[_T], object],
    owner: QObject,
    otherwise: Callable[[], object] = lambda: None,
) -> None:
    """Call `slot` with a job's result, or `otherwise` if it has none, unless `owner` is gone."""

    def deliver() -> None:
        relay.deleteLater()
        if not future.cancelled() and future.exception() is None:
            slot(future.result())
        else:
            otherwise()

    relay = _Relay(owner, deliver)
    future.add_done_callback(lambda _: relay.send())


def _disconnect(signal: SignalInstance, relay: "_Relay", *_: object) -> None:
    signal.disconnect(relay.send)


class _Relay(QObject):
    _sent = Signal(object)

    def __init__(self, owner: QObject, slot: Callable[..., object]) -> None:
        super().__init__(owner)
        self._slot = slot
        self._sent.connect(self._receive, Qt.ConnectionType.QueuedConnection)

    def send(self, *values: object) -> None:
        with suppress(RuntimeError):  # Qt has just deleted the owner
            self._sent.emit(values)

    def _receive(self, values: tuple[Any, ...]) -> None:
        with reported("Updating the window", str(id(self))):
            self._slot(*values)
