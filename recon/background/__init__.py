"""Static light: from a recording, from a live stream, or from a file."""

from gapless.recon.background.estimate import estimate_background
from gapless.recon.background.file import load_background, save_background
from gapless.recon.background.running import RunningBackground as RunningBackground

# The public names. Those imported `as` themselves serve only gapless's other packages.
__all__ = [
    "estimate_background",
    "load_background",
    "save_background",
]
