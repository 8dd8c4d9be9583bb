"""How a recording is going."""

from dataclasses import dataclass

from gapless.errors import GaplessError


@dataclass(frozen=True)
class RecorderStatus:
    """A recording at one moment. Once it is done, stored + lost = acquired = planned."""

    frames_planned: int
    """Without those that were cancelled."""
    frames_acquired: int = 0
    frames_stored: int = 0
    frames_lost: int = 0
    frames_incomplete: int = 0
    """Stored, but without a sensor that should be there."""
    acquired_fps: float = 0.0
    size_bytes: int = 0
    buffer_fill: float = 0.0
    """The share of the reserved memory that waits for the disk."""
    disk_mb_s: float = 0.0
    time_left_s: float = 0.0
    """Until the last frame is on disk."""
    filming: bool = False
    done: bool = False
    error: GaplessError | None = None
    frames_cancelled: int = 0
    """Never acquired, because the recording ended early. The file lists them among its lost."""
    bursts_failed: int = 0
    """Of a time-lapse that went on."""
    write_error: str | None = None
    """Why the disk refuses the frames, which wait in memory while it is tried again."""
