import errno
import json
from pathlib import Path

from gapless.optics import save_instrument
from support.cameras import demo_lines, write_config
from support.disks import before_each_frame_write
from support.instruments import SMALL, TINY


def test_it_reports_what_the_computer_allows(gapless, tmp_path):
    save_instrument(SMALL, tmp_path / "i.toml")
    result = gapless("doctor", tmp_path, "--instrument", tmp_path / "i.toml", "--json")
    found = json.loads(result.out)
    assert "cpu" in found["backends"]
    assert "gapless doctor" in Path(found["computer"]["log_file"]).read_text("utf-8")
    assert found["devices"]["frame_mb"] == 3.21
    assert found["devices"]["fastest_fps_at_binning_1"] == 30
    assert found["sparse"]["stored_frame_mb"] < found["lossless"]["stored_frame_mb"] / 2
    assert 0 < found["lossless"]["sustained_fps"] <= 120
    assert found["lossless"]["longest_burst_frames"] > 0
    assert [path.name for path in tmp_path.iterdir()] == ["i.toml"]


def test_a_disk_that_fails_is_a_finding(gapless, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "full")

    before_each_frame_write(monkeypatch, fail)
    save_instrument(TINY, tmp_path / "i.toml")
    config = write_config(tmp_path, demo_lines())
    result = gapless("doctor", tmp_path, "--instrument", tmp_path / "i.toml", "--config", config)
    assert result.status == 1
    assert all(word in result.out for word in ("Shutter", "Lossless", "full"))


def test_a_missing_folder_is_refused(gapless, tmp_path):
    assert "is not a folder" in gapless("doctor", tmp_path / "absent").err
