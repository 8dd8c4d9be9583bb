"""A disk and a memory that misbehave on cue."""

import threading
from types import SimpleNamespace

from gapless.drivers.recording import preflight, speed
from gapless.storage.ome_zarr import raw_folder


def before_each_frame_write(monkeypatch, action):
    """Call `action(count)` before each attempt to write a frame; it may block or raise."""
    write_at, attempts = raw_folder.write_at, []

    def write(*arguments, **options):
        attempts.append(None)
        action(len(attempts))
        write_at(*arguments, **options)

    monkeypatch.setattr(raw_folder, "write_at", write)


def blocked_disk(monkeypatch):
    """No frame is written until the returned event is set."""
    flowing = threading.Event()
    before_each_frame_write(monkeypatch, lambda _: flowing.wait(120))
    return flowing


def pretend_computer(monkeypatch, array, *, slots, disk_fps=1e4, disk_frames=1e6):
    """Room for `slots` frames, less those reserved, and a disk that halves their size."""
    ring, frame_bytes, idle = array.ring, array.ring.frame_bytes, array.ring.capacity
    measured = speed.DiskSpeed(disk_fps, frame_bytes / 2)
    usage = SimpleNamespace(free=int(disk_frames * frame_bytes / 2))
    monkeypatch.setattr(speed, "_latest", {})
    monkeypatch.setattr(speed, "_measure_speed", lambda *_: measured)
    monkeypatch.setattr(speed, "shutil", SimpleNamespace(disk_usage=lambda _: usage))
    monkeypatch.setattr(
        preflight, "usable_memory_bytes", lambda: (slots + idle - ring.capacity) * frame_bytes
    )
