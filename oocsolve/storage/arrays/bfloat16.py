"""bfloat16, which NumPy lacks: the upper 16 bits of a float32."""

from __future__ import annotations

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import BOOKKEEPING, Grid, Pair, tiles

# The bits of this many cells, and NumPy's buffers for converting them, stay in cache.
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


class Bfloat16Grid(Grid):
    """A grid of 16-bit unsigned integers, presented as the numbers whose bits they are."""

    def __init__(self, bits: Grid) -> None:
        self.shape, self.dtype, self.chunks = bits.shape, np.dtype(np.float32), bits.chunks
        self.by_column, self.remote, self.details = bits.by_column, bits.remote, ("bfloat16", *bits.details)
        self._bits = bits

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self._bits.read(out, row, column, counter)
        lines = out.T if out.strides[0] < out.strides[1] else out
        with np.errstate(invalid="ignore"):  # Widening a signalling NaN is not a fault.
            for tile in tiles(lines.shape, _CELLS):
                lines[tile] = widen(lines[tile].real)

    def workspace(self, height: int, width: int) -> int:
        return max(self._bits.workspace(height, width), BOOKKEEPING + _BYTES_A_CELL * min(height * width, _CELLS))

    def band(self, axis: int, index: int) -> Pair:
        return self._bits.band(axis, index)

    def prefetch(self, rows: range, columns: range) -> None:
        self._bits.prefetch(rows, columns)

    def warnings(self) -> tuple[str, ...]:
        return self._bits.warnings()
