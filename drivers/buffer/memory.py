"""How much memory frames may take."""

from contextlib import suppress
from pathlib import Path

import psutil

_HEADROOM = 0.15  # of what is free, for compression, the preview and the system
_CGROUP = Path("/sys/fs/cgroup")


def usable_memory_bytes() -> int:
    """Free memory, within a container's limit if there is one, less some headroom."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        limit = int((_CGROUP / "memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return max(0, int(free * (1 - _HEADROOM)))
