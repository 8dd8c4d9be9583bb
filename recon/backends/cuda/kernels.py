"""The CUDA source, and what it is compiled with."""

import re
from importlib.resources import files

from gapless.recon.backends import interface
from gapless.recon.backends.interface import TILE
from gapless.storage.saturation import LOWEST_CEILING
from gapless.storage.static.posing import HOT_CONTRAST

STRIP = 4
"""The pixels of a tile's column that one thread fills."""
THREADS = TILE * TILE // STRIP
BIN_THREADS = 128
ENTRIES_PER_THREAD = 16
"""Of a table that is being numbered or cleared."""

PIXEL_TYPES = {"uint8": "unsigned char", "uint16": "unsigned short", "float32": "float"}
OPTIONS = (
    "--std=c++17",
    f"-DTILE={TILE}",
    f"-DCOARSE={interface.COARSE}",
    f"-DSTRIP={STRIP}",
    f"-DBIN_THREADS={BIN_THREADS}",
    f"-DENTRIES_PER_THREAD={ENTRIES_PER_THREAD}",
    f"-DWIDEST_KERNEL={interface.WIDEST_KERNEL}",
    f"-DWIDEST_NORMAL={interface.WIDEST_NORMAL}",
    f"-DHOT_CONTRAST={HOT_CONTRAST}f",
    f"-DLEAST_SHADE={interface.LEAST_SHADE}f",
    f"-DLOWEST_CEILING={LOWEST_CEILING}.0f",
    f"-DTRUSTED={interface.TRUSTED}f",
)


def source() -> str:
    """All kernels as one text. CuPy's cache would miss a change in an included file."""
    folder = files("gapless.recon.backends.cuda")
    return "".join(
        f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}'
        for name in ("common.cu", "tiles.cu", "stencils.cu", "weights.cu", "sampling.cu")
    )


NAMES = tuple(
    name + suffix
    for template, name in re.findall(r"^(template <typename Pixel>\n)?KERNEL (\w+)", source(), re.M)
    for suffix in ([f"<{pixel}>" for pixel in PIXEL_TYPES.values()] if template else [""])
)
ENTRIES = {name: f"run<{name}>" for name in NAMES}
"""What the device launches for each kernel; common.cu says why."""


def window_bytes(height: int, width: int) -> int:
    """The shared memory in which a block filters a tile with a kernel of that many taps."""
    stride = (TILE + width + 2) // 8 * 8 + 4  # as `window_stride` in stencils.cu
    return 4 * (TILE + height - 1) * stride if height else 0
