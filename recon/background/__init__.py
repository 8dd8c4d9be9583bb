"""The light that never moves: from a recording, from a live stream, or from a file."""

from gapless.recon.background.estimate import (
    Background,
    BackgroundMethod,
    estimate_background,
    find_background,
    method_name,
    parse_method,
)
from gapless.recon.background.file import load_background, save_background
from gapless.recon.background.running import RunningBackground

__all__ = [
    "Background",
    "BackgroundMethod",
    "RunningBackground",
    "estimate_background",
    "find_background",
    "load_background",
    "method_name",
    "parse_method",
    "save_background",
]
