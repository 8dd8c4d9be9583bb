"""Announcements from any thread, delivered on the interface's own by psygnal's queue."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from psygnal import SignalInstance
from psygnal.qt import start_emitting_from_queue
from qtpy.compat import isalive
from qtpy.QtCore import QObject

from gapless.app.desktop.jobs import reported

_T = TypeVar("_T")

_DELIVERY_MS = 10


def follow(signal: SignalInstance, slot: Callable[..., object], owner: QObject) -> None:
    """Call `slot` with the values of each announcement, for as long as `owner` lives."""
    deliver = _connect(signal, slot, owner)
    owner.destroyed.connect(lambda: signal.disconnect(deliver))


def when_done(
    future: Future[_T],
    slot: Callable[[_T], object],
    owner: QObject,
    otherwise: Callable[[], object] = lambda: None,
) -> None:
    """Call `slot` with a job's result, or `otherwise` if it has none, unless `owner` is gone."""

    def conclude(ended: Future[_T]) -> None:
        if not ended.cancelled() and ended.exception() is None:
            slot(ended.result())
        else:
            otherwise()

    done = SignalInstance((Future,))
    _connect(done, conclude, owner)
    future.add_done_callback(done.emit)


def _connect(
    signal: SignalInstance, slot: Callable[..., object], owner: QObject
) -> Callable[..., None]:
    def deliver(*values: object) -> None:
        # The owner may have gone while the announcement was queued.
        if isalive(owner):  # type: ignore[no-untyped-call]
            with reported("Updating the window", str(id(slot))):
                slot(*values)

    start_emitting_from_queue(_DELIVERY_MS)
    signal.connect(deliver, thread="main")
    return deliver
