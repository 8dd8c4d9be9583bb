"""Undoing Blosc's bit shuffle of 8-bit counts, which takes Blosc three times as long."""

import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel


@inlined
def _exchanged(bits: np.uint64, apart: int, mask: int) -> np.uint64:
    """With the bits of `mask` and those that lie so far above them in each other's places."""
    differing = (bits ^ (bits >> np.uint64(apart))) & np.uint64(mask)
    return bits ^ differing ^ (differing << np.uint64(apart))


@kernel
def join_planes(planes: NDArray[np.uint8], block_bytes: int, out: NDArray[np.uint64]) -> None:
    """Each block holds its counts' lowest bits, then their next, and so on. Eight counts make a
    word of `out`, which is the transpose of a byte from each plane."""
    for start in range(0, len(planes), block_bytes):
        block = planes[start : start + block_bytes].reshape(8, -1)
        words = out[start // 8 :]
        for index in range(block.shape[1]):
            bits = np.uint64(0)
            for plane in range(8):
                bits |= np.uint64(block[plane, index]) << np.uint64(8 * plane)
            bits = _exchanged(bits, 7, 0x00AA00AA00AA00AA)
            bits = _exchanged(bits, 14, 0x0000CCCC0000CCCC)
            words[index] = _exchanged(bits, 28, 0x00000000F0F0F0F0)
