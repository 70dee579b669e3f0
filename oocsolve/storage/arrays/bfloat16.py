"""bfloat16, which NumPy lacks: the upper 16 bits of a float32."""

from __future__ import annotations

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import BOOKKEEPING, ConvertedArray, StoredArray, tiles

# Cells are converted this many at a time, so that their bits and NumPy's buffers stay in cache.
_CELLS = 8192
_BYTES_A_CELL = 24


def widen(bits: Array) -> Array:
    """The float32 values of bit patterns, which may be held in any type that is exact up to 2^16."""
    wide = bits.astype(np.uint32)
    wide <<= 16
    return wide.view(np.float32)


def narrow(value: float) -> int:
    """The bit pattern of the nearest bfloat16, with ties going to the even one."""
    with np.errstate(over="ignore"):
        bits = int(np.array(value, np.float32).view(np.uint32))
    return (bits + 0x7FFF + (bits >> 16 & 1)) >> 16


class Bfloat16Array(ConvertedArray):
    """An array of 16-bit unsigned integers, presented as the bfloat16 numbers whose bits they are."""

    def __init__(self, bits: StoredArray) -> None:
        super().__init__(bits)
        self.dtype, self.details = np.dtype(np.float32), ("bfloat16", *bits.details)

    def _convert(self, values: Array) -> None:
        with np.errstate(invalid="ignore"):  # Widening a signalling NaN is not an error.
            for tile in tiles(values.shape, _CELLS):
                values[tile] = widen(values[tile].real)

    def workspace(self, height: int, width: int) -> int:
        return max(self._inner.workspace(height, width), BOOKKEEPING + _BYTES_A_CELL * min(height * width, _CELLS))
