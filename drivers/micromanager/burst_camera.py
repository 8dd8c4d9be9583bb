"""Cameras that film into their own memory, and hand a burst over only when it has ended."""

from pymmcore_plus.experimental.unicore import CameraDevice


class BurstCamera(CameraDevice):
    """The base of a Python camera for the whole array that previews by snapshots.

    `start_sequence(None, ...)` yields snapshots at any pace. Given a count, it calls `get_buffer`
    just before the burst begins, and may then block until the burst is over. Each frame's
    metadata hold its `ExposedAt-s`. gapless takes the frames no faster than it can store them.
    """

    def reserve(self, frames: int) -> None:
        """Set a burst's memory aside. It may take long: the light is still off."""
