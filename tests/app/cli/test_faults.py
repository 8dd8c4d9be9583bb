"""Whatever goes wrong, the user gets one line, and the log file gets the rest."""

import io
import logging
import sys
import threading

import pytest

from gapless import logs
from gapless.app.cli import OUR_FAULT, run
from gapless.optics import save_instrument
from support.batch import CRAWLERS, SLOW, film, store
from support.files import noise_video, write_raw


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.setenv(logs.FOLDER_VARIABLE, str(tmp_path / "log"))
    return logs.log_path()


@pytest.mark.parametrize("verbose", [[], ["--verbose"]])
def test_an_unforeseen_error_names_the_log_that_keeps_its_traceback(
    log, monkeypatch, capsys, verbose
):
    monkeypatch.setattr("gapless.storage.describe", lambda *_: [][0])
    assert run(["info", "raw", *verbose]) == OUR_FAULT
    shown, kept = capsys.readouterr().err, log.read_text("utf-8")
    assert "IndexError" in shown.splitlines()[-1]
    assert str(log) in shown.splitlines()[-1]
    assert ("Traceback" in shown) == bool(verbose)
    assert all(words in kept for words in ("gapless info raw", "Traceback", "numpy "))


def test_a_thread_that_dies_leaves_its_traceback(log, monkeypatch):
    monkeypatch.setattr(threading, "excepthook", lambda _: None)
    with logs.logging_to_file(), logs.logging_to_file():
        thread = threading.Thread(target=lambda: 1 / 0)
        thread.start()
        thread.join(10)
    assert log.read_text("utf-8").count("ZeroDivisionError") == 1


def test_the_log_rotates(log, monkeypatch):
    monkeypatch.setattr(logs, "_FILE_BYTES", 1000)
    with logs.logging_to_file():
        for number in range(200):
            logging.getLogger("gapless.test").debug("line %d", number)
    assert len(list(log.parent.iterdir())) == 4
    assert all(file.stat().st_size <= 1100 for file in log.parent.iterdir())
    assert "line 199" in log.read_text("utf-8")


def test_a_log_that_cannot_be_written_stops_nothing(gapless, log, tmp_path):
    log.parent.touch()
    result = gapless("info", write_raw(tmp_path / "raw", noise_video()))
    assert (result.status, result.err) == (0, "")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932", "gbk", "cp437"])
def test_output_survives_any_encoding(tmp_path, monkeypatch, encoding):
    raw = write_raw(tmp_path / "线虫 é ☃", noise_video())
    streams = {name: io.TextIOWrapper(io.BytesIO(), encoding) for name in ("stdout", "stderr")}
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    commands = [["info", str(raw)], ["info", f"{raw}2"], ["acquire", "--help"], ["export", "-h"]]
    assert [run(command) for command in commands] == [0, 1, 0, 0]
    for stream in streams.values():
        stream.flush()
        assert b"\\u2603" in stream.buffer.getvalue()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no such names")
def test_a_name_in_the_geneticists_notation_goes_through_every_step(gapless, tmp_path):
    name = "myo-2::GCaMP [him-5]; :bug: 100%"
    raw, out = store(tmp_path / f"{name}.ome.zarr", film(CRAWLERS)[:2]), tmp_path / name
    save_instrument(SLOW, tmp_path / f"{name}.toml")
    options = "--no-calibrate", "--instrument", tmp_path / f"{name}.toml"
    for command in (("info", raw), ("analyze", raw, out, *options), ("export", out, f"{out}.mp4")):
        result = gapless(*command)
        assert result.status == 0
        assert name in result.out
