import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gapless.app.pipelines.acquire import acquire
from gapless.drivers import Protocol
from gapless.drivers.simulation import Imager, make_specimen
from gapless.optics import Instrument, save_instrument
from gapless.recon.background.file import save_background
from gapless.storage import describe, open_recording
from support.cameras import (
    Lamp,
    demo_lines,
    frame_pixels,
    scripted_config,
    wait_until,
    write_config,
)
from support.instruments import SMALL, TINY


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_instrument(TINY, "tiny.toml")
    return "--instrument", "tiny.toml"


def test_48_demo_cameras_at_full_size(gapless, tmp_path):
    config, out = write_config(tmp_path, demo_lines(Instrument())), tmp_path / "raw.ome.zarr"
    result = gapless("acquire", out, "--frames", 12, "--config", config, "--timeout", 60)
    assert result.status == 0, result.err
    with open_recording(out) as recording:
        assert (len(recording), recording.complete, recording.lost) == (12, True, ())
        frame = recording.read(11)
        assert (frame.pixels.shape, frame.missing) == ((8, 6, 784, 1024), None)


def test_options_reach_the_file_and_the_report(gapless, tiny):
    result = gapless(
        *("acquire", "r", *tiny, "--report", "r.json", "--frames", 2, "--bursts", 2),
        *("--interval", 0.3, "--z-range", 10, "--z-step", 10, "--focus", 20, "--binning", 2),
        *("--exposure", 3, "--gain", 2, "--frame-rate", 50, "--sensors", "0-2, 5"),
        *("--illumination", 0.5, "--specimen", "beads", "--strain", "N2", "--note", "20 °C"),
        *("--stimulus", "LED.State=1@0.1-0.2", "--preset", "Stimulus=Off"),
    )
    assert result.status == 0, result.err
    report = json.loads(Path("r.json").read_text())
    counts = [report[f"frames_{name}"] for name in ("acquired", "lost", "incomplete")]
    assert counts == [8, 0, 0]
    assert 0 < report["acquired_fps"] < 50.001
    assert list(report["controls"].values()) == [3, 2, 2, 50, [0, 1, 2, 5], 0.5, 20]
    with open_recording("r") as recording:
        assert recording.z_um.tolist() == [15, 15, 25, 25] * 2
        assert recording.read(0).missing.sum() == 2
        assert recording.record.notes == report["notes"] == {"strain": "N2", "text": "20 °C"}
        assert recording.record.stimuli()[0][0].name == "LED"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--frames", 0], "at least 1"),
        (["--frames", 10**9], "longest burst that fits"),
        (["--frame-rate", 500], "at most 120 fps"),
        (["--exposure", "nan"], "finite"),
        (["--sensors", "3-1"], "0-11,14"),
        (["--sensors", "6"], "0 to 5"),
        (["--preset", "GFP"], "GROUP=PRESET"),
        (["--fallback", "absent"], "create it first"),
        (["--bursts", 3], "--interval"),
        (["--z-range", 3], "--z-step"),
        (["--background", "b.npz"], "--sparse"),
        (["--config", "absent.cfg"], "absent.cfg"),
        (["--report", "tiny.toml"], "exists"),
        (["--report", "tiny.toml", "--overwrite"], "not a report"),
        (["--report", "r/report.json"], "in the recording"),
    ],
)
def test_bad_options_get_one_line_and_leave_nothing(gapless, tiny, options, words):
    result = gapless("acquire", "r", *tiny, "--specimen", "empty", *options)
    assert (result.status, len(result.err.splitlines())) == (1, 1)
    assert words in result.err
    assert [path.name for path in Path().iterdir()] == ["tiny.toml"]


def test_nothing_is_overwritten_unless_asked(gapless, tiny):
    command = ("acquire", "r", *tiny, "--specimen", "empty", "--report", "r.json")
    assert gapless(*command).status == 0
    assert "--overwrite" in gapless(*command, "--frames", 2).err
    assert describe("r")["frames"] == 1
    assert gapless(*command, "--frames", 2, "--overwrite").status == 0
    assert describe("r")["frames"] == 2


def test_a_background_keeps_what_stands_still_out_of_a_sparse_recording(tmp_path):
    imager = Imager(SMALL, make_specimen("bars", SMALL))
    counts = imager.light() + imager.settings.black_level
    save_background(counts, tmp_path / "b.npz", SMALL, settings={})
    options = {"instrument": SMALL, "specimen": "bars", "sparse": True}
    without = acquire(tmp_path / "a", Protocol(frames=4), **options)
    given = acquire(tmp_path / "b", Protocol(frames=4), background=tmp_path / "b.npz", **options)
    assert given.size_bytes < without.size_bytes / 2


def test_a_fault_is_shown_and_reported(gapless, tiny, tmp_path):
    config = scripted_config(tmp_path, "C3,FailsAt,4")
    result = gapless("acquire", "r", *tiny, "--config", config, "--frames", 900, "--report", "j")
    report = json.loads(Path("j").read_text())
    assert result.status == 1
    assert "Error: camera 'C3' failed" in result.err
    assert f"{report['frames_lost']} of 900 frames were lost" in result.err
    assert report["frames_lost"] == describe("r")["lost_frames"] > 0


def test_raising_from_progress_cancels_cleanly(tmp_path):
    def cancel(stage, done, total):
        if done > 3:
            raise InterruptedError

    config = scripted_config(tmp_path)
    with pytest.raises(InterruptedError):
        acquire(
            tmp_path / "r", Protocol(frames=3000), instrument=TINY, config=config, progress=cancel
        )
    assert describe(tmp_path / "r")["complete"]
    assert Lamp.states[-1] is False


def signalled(tmp_path, options, number):
    """Run acquire in a process of its own, and signal it once some frames are committed."""
    command = [sys.executable, "-m", "gapless", "acquire", "r", "--frames", "3000", *options]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}

    def hear_ctrl_c():  # a shell's background job ignores it
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    setup = hear_ctrl_c if os.name == "posix" else None
    with subprocess.Popen(command, env=environment, preexec_fn=setup) as process:
        try:
            wait_until(lambda: process.poll() or (tmp_path / "r").exists())
            wait_until(lambda: describe("r")["frames"] >= 6)
            committed = describe("r")["frames"]
            process.kill() if number is None else process.send_signal(number)
            return process.wait(120), committed
        finally:
            process.kill()


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot send these to a child")
@pytest.mark.parametrize("number", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_stops_drains_and_closes(tiny, tmp_path, monkeypatch, number):
    monkeypatch.setenv("LAMP_FILE", "lamp")
    monkeypatch.setenv("LED_FILE", "led")
    options = [*tiny, "--config", scripted_config(tmp_path, devices={"L": "Led"})]
    options += ["--report", "r.json", "--stimulus", "L.Power=9@0-99"]
    status, _ = signalled(tmp_path, options, getattr(signal, number))
    assert (Path("lamp").read_text(), Path("led").read_text()) == ("False", "0")
    report = json.loads(Path("r.json").read_text())
    with open_recording("r") as recording:
        assert (status, recording.complete, len(recording.lost)) == (130, True, 1)
        assert len(recording) == report["frames_acquired"] < 3000


def test_after_a_kill_the_committed_frames_are_intact(gapless, tiny, tmp_path):
    _, committed = signalled(tmp_path, [*tiny, "--config", scripted_config(tmp_path)], None)
    info = json.loads(gapless("info", "r", "--json").out)
    assert (info["frames"] >= committed, info["complete"]) == (True, False)
    assert info["frames"] + info["lost_frames"] == 3000
    with open_recording("r") as recording:
        assert all((frame.pixels == frame_pixels(frame.number)).all() for frame in recording)
    result = gapless("reconstruct", "r", "out", "--frames", "-1:", "--background", "none")
    assert result.status == 0, result.err
    assert describe("out")["frames"] == 1
