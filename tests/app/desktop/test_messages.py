import logging

import pytest

from gapless.app.desktop import messages
from gapless.app.desktop.jobs import Jobs
from gapless.app.desktop.messages import Inbox, about, cause, for_the_window, withdraw
from gapless.logs import log_path, logging_to_file

log = logging.getLogger("gapless.test")


@pytest.fixture
def said(monkeypatch):
    monkeypatch.setattr(messages, "_READING_S", 0)
    inbox = Inbox()
    inbox.listen()
    yield lambda: [each.text for each in inbox.current()]
    inbox.stop_listening()


def test_a_message_stands_once_and_goes_with_its_cause(said):
    for _ in range(2):
        log.warning("dust")
    for share in (80, 90):
        log.warning("the disk is %d%% full", share, extra=cause("disk"))
    with about("plate 1"):
        log.warning("too crowded")
    assert said() == ["Too crowded", "The disk is 90% full", "Dust"]
    withdraw("disk")
    withdraw("plate 1")
    assert said() == ["Dust"]


def test_an_unforeseen_error_leaves_its_traceback_in_the_log_and_goes_with_a_success(said):
    jobs = Jobs()
    with logging_to_file():
        assert isinstance(jobs.submit("The export", lambda _: [][0]).exception(60), IndexError)
    assert str(log_path()) in said()[0]
    assert "[][0]" in log_path().read_text("utf-8")
    assert jobs.submit("The export", lambda _: 7).result(60) == 7
    assert not said()


@pytest.mark.parametrize(
    ("logged", "shown"),
    [
        ("the GPU failed; use --backend cpu", "The GPU failed; use Back end cpu"),
        (
            "it is unfinished; use --resume to finish it",
            "It is unfinished; use Analyse to finish it",
        ),
        (
            "it is odd; check --instrument, or --frame-rate.",
            "It is odd; check Instrument, or Frame rate.",
        ),
        ("exposure_ms is 0, but it must be above 0", "Exposure is 0, but it must be above 0"),
        ("a--resume/--sparse.zarr is gone", "a--resume/--sparse.zarr is gone"),
    ],
)
def test_remedies_name_controls_but_file_names_are_left_alone(logged, shown):
    assert for_the_window(logged) == shown
