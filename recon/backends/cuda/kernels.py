"""The CUDA source, and launching its kernels."""

from importlib.resources import files
from typing import Any

import numpy as np

from gapless.recon.backends.interface import COARSE, HOT_CONTRAST, TILE

STRIP = 4
"""The pixels of a tile's column that one thread of a stencil kernel fills."""
BIN_THREADS = 128

PIXEL_TYPES = {"uint8": "unsigned char", "uint16": "unsigned short", "float32": "float"}
NAMES = (
    *("gather", "misfit", "descend", "enlarge", "resample"),
    *("number_tiles", "link_tiles", "mark_reach"),
    *(
        f"{name}<{pixel}>"
        for name in ("bin_sensors", "sample_sensors")
        for pixel in PIXEL_TYPES.values()
    ),
)
OPTIONS = (
    "--std=c++17",
    f"-DTILE={TILE}",
    f"-DCOARSE={COARSE}",
    f"-DSTRIP={STRIP}",
    f"-DBIN_THREADS={BIN_THREADS}",
    f"-DHOT_CONTRAST={HOT_CONTRAST}f",
)


def source() -> str:
    """All kernels as one text. CuPy's cache would miss a change in an included file."""
    folder = files("gapless.recon.backends.cuda")
    return "".join(
        f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}'
        for name in ("tiles.cu", "stencils.cu", "sampling.cu")
    )


class Kernels:
    """The kernels, compiled for the current device. CuPy keeps the result on disk."""

    def __init__(self, cupy: Any) -> None:
        module = cupy.RawModule(code=source(), options=OPTIONS, name_expressions=NAMES)
        self._functions = {name: module.get_function(name) for name in NAMES}

    def launch(
        self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any
    ) -> None:
        """Queue a kernel on the current stream, unless there is nothing for it to do."""
        if all(grid):
            self._functions[name](grid, block, tuple(map(_narrowed, arguments)))


def _narrowed(argument: Any) -> Any:
    """CuPy would pass Python's numbers in 64 bits, whatever the kernel expects."""
    if isinstance(argument, bool):
        return np.bool_(argument)
    if isinstance(argument, int):
        return np.int32(argument)
    return np.float32(argument) if isinstance(argument, float) else argument
