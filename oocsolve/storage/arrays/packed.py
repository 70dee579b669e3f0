"""Stored values that stand for others: packed integers, and markers of missing cells, which become NaN."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import BOOKKEEPING, Grid, Pair, tiles

# Masks and NumPy's buffers for this many cells stay in cache.
_CELLS = 8192
_BYTES_A_CELL = 36


@dataclass(frozen=True)
class Packing:
    """value = stored * scale + offset, where the stored value is not masked."""

    cause: str
    """What marks a missing cell, for people."""
    missing: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)
    wrap: int = 0
    """What to add to a negative value, where unsigned integers were stored as signed ones."""
    scale: float = 1.0
    offset: float = 0.0

    def unpack(self, values: Array) -> bool:
        """Work in place on stored values held as floats, and say whether any was masked."""
        any_masked = False
        for tile in tiles(values.shape, _CELLS):
            part = values[tile]
            if self.wrap:
                np.add(part, self.wrap, out=part, where=part < 0)
            masked = (part.real < self.valid[0]) | (part.real > self.valid[1])
            for marker in self.missing:
                masked |= np.isnan(part) if np.isnan(marker) else part == marker
            if masked.any():
                part[masked] = np.nan
                any_masked = True
            if (self.scale, self.offset) != (1.0, 0.0):
                part *= self.scale
                part += self.offset
        return any_masked


class PackedGrid(Grid):
    def __init__(self, grid: Grid, packing: Packing, name: str) -> None:
        self.shape, self.dtype, self.chunks = grid.shape, grid.dtype, grid.chunks
        self.by_column, self.remote = grid.by_column, grid.remote
        packed = (packing.scale, packing.offset) != (1.0, 0.0)
        self.details = (*grid.details, "packed") if packed else grid.details
        self._grid, self._packing, self._name = grid, packing, name
        self._met_masked = False

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self._grid.read(out, row, column, counter)
        if self._packing.unpack(out.T if out.strides[0] < out.strides[1] else out):
            self._met_masked = True

    def workspace(self, height: int, width: int) -> int:
        masks = BOOKKEEPING + _BYTES_A_CELL * min(height * width, _CELLS)
        return max(self._grid.workspace(height, width), masks)

    def band(self, axis: int, index: int) -> Pair:
        return self._grid.band(axis, index)

    def prefetch(self, rows: range, columns: range) -> None:
        self._grid.prefetch(rows, columns)

    def warnings(self) -> tuple[str, ...]:
        masked = (masked_warning(self._name, self._packing.cause),) if self._met_masked else ()
        return masked + self._grid.warnings()


def masked_warning(name: str, cause: str) -> str:
    return f"{name} has masked cells ({cause}), which read as NaN. Fill them in, or drop their rows."
