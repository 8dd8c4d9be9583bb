"""The messages that stand at any moment: each once, and only while its cause does."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from psygnal import Signal, SignalInstance

_NEWS_S = 12.0
_READING_S = 3.0  # even a message whose cause is gone at once stays this long
_MOST = 50

# The remedies of errors name options and arguments. The window has controls for them.
_CONTROLS = {
    **{
        f"--{option}": option.capitalize().replace("-", " ")
        for option in (
            *("instrument", "calibration", "background", "preset", "sparse", "binning", "sensors"),
            *("exposure", "frame-rate", "bursts", "interval", "z-range", "z-step", "counter-tag"),
            *("keep-going", "regardless"),
        )
    },
    "--backend": "Back end",
    "--config": "Camera",
    "--frames": "Length",
    "--overwrite": "the command's --overwrite",
    "--resume": "Analyse",
    "--stimulus": "Stimuli",
    "--timeout": "Time-out",
}
_FIELDS = {
    "exposure_ms": "Exposure",
    "focus_um": "Focus",
    "frame_rate_fps": "Frame rate",
    "frames": "Length",
    "illumination": "Light",
    "pre_trigger_s": "Pre-trigger",
    "timeout_s": "Time-out",
}

UNSHOWN = "unshown"
"""A subject for `about`, whose messages reach only the log file, since a report repeats them."""

_withdrawn = SignalInstance((str,))
_subject = ContextVar("subject", default="")


def cause(name: str) -> dict[str, str]:
    """For a log call's `extra`. The message replaces others of that cause; `withdraw` ends it."""
    return {"cause": name}


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Let `withdraw(subject)` end whatever this thread logs meanwhile, from any module."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def withdraw(name: str) -> None:
    """Say, from any thread, that a cause is gone."""
    _withdrawn.emit(name)


def for_the_window(text: str) -> str:
    """An error as a sentence, with the names of controls for those of options, word for word."""
    words = [
        _CONTROLS.get(bare := word.rstrip(".,;)"), bare) + word[len(bare) :]
        for word in text.split(" ")
    ]
    if words[1:2] == ["is"]:  # as when a value is refused
        words[0] = _FIELDS.get(words[0], words[0])
    if words[0].isalpha():
        words[0] = words[0][0].upper() + words[0][1:]
    return " ".join(words)


@dataclass(eq=False)
class Message:
    text: str
    level: int
    cause: str
    subject: str
    since_s: float
    until_s: float


class Inbox(logging.Handler):
    """Collects what the program logs, from any thread. Problems stay, and other news fades."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._guard = threading.Lock()
        self._messages: list[Message] = []

    def listen(self) -> None:
        logger = logging.getLogger("gapless")
        if not logger.isEnabledFor(logging.INFO):
            logger.setLevel(logging.INFO)
        for early in [each for each in logger.handlers if isinstance(each, EarlyInbox)]:
            early.stop_listening()
            self._messages = early.current()
        logger.addHandler(self)
        _withdrawn.connect(self._withdraw, unique=True)

    def stop_listening(self) -> None:
        logging.getLogger("gapless").removeHandler(self)
        _withdrawn.disconnect(self._withdraw)

    def emit(self, record: logging.LogRecord) -> None:
        if _subject.get() == UNSHOWN:
            return
        text, now_s = for_the_window(record.getMessage()), time.monotonic()
        until_s = math.inf if record.levelno >= logging.WARNING else now_s + _NEWS_S
        why = getattr(record, "cause", text)
        new = Message(text, record.levelno, why, _subject.get(), now_s, until_s)
        with self._guard:
            others = [old for old in self._messages if old.cause != new.cause and old.text != text]
            self._messages = [new, *others[: _MOST - 1]]
        self.changed.emit()

    def current(self) -> list[Message]:
        """What stands now, the newest first."""
        with self._guard:
            self._messages = [each for each in self._messages if each.until_s > time.monotonic()]
            return list(self._messages)

    def clear(self) -> None:
        with self._guard:
            self._messages = []
        self.changed.emit()

    def _withdraw(self, name: str) -> None:
        with self._guard:
            ending = [each for each in self._messages if name in (each.cause, each.subject)]
            for each in ending:
                each.until_s = min(each.until_s, each.since_s + _READING_S)
        if ending:
            self.changed.emit()


class EarlyInbox(Inbox):
    """Holds what is said before a window exists, for the next `Inbox` that listens."""

    def __enter__(self) -> None:
        self.listen()

    def __exit__(self, *_: object) -> None:
        self.stop_listening()
