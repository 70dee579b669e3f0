"""The 16-bit working copy of a dense, real matrix: its first rows in memory, and the rest in scratch.

A rounded row is a fixed function of the exact row. So rows that the copy lacks, after a resume or a full disk, are
rounded again from the original, and x is the same.

Rounding is up or down at random, and right on average. Rounding to the nearest would give equal entries equal errors,
and those can add up until a singular matrix looks well conditioned.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.rounded_rows import ROUNDED_SHARE, RoundedRows
from oocsolve.core.types import Array
from oocsolve.paging.row_cache import RowCache
from oocsolve.storage.matrices.buffers import Buffer

ITEMSIZE = 2
# Rows are rounded in tiles of about this many bytes.
_TILE_BYTES = 1 << 19
# The dither is longer than a row by this prime, so that rows use different parts of it.
_DITHER_SLACK = 1021
# The mean squared error of such rounding, in squared steps.
_VARIANCE = 1 / 6


def rounding_bytes(shape: tuple[int, int]) -> tuple[int, int]:
    """The memory that the copy takes beside its rows: in all, and for each thread that rounds."""
    return 8 * (2 * shape[0] + shape[1] + _DITHER_SLACK), max(_TILE_BYTES, ITEMSIZE * shape[1])


class RoundedCopy:
    """The copy of a matrix in one scale. It serves any grouping of the rows, and threads may share it."""

    def __init__(self, shape: tuple[int, int], held_rows: int, folder: Path | None, counter: IOCounter) -> None:
        n_rows, self._width = shape
        self._counter, self._row_bytes = counter, ITEMSIZE * self._width
        self._held = np.empty((held_rows, self._width), np.int16)
        self._cache = RowCache(folder, (n_rows - held_rows) * self._row_bytes, counter)
        self._steps, self._squares = np.full(n_rows, np.nan), np.empty(n_rows)
        self._dither = np.random.default_rng(0).random(self._width + _DITHER_SLACK) * (1 - 1e-9)

    def load(self, start: int, stop: int, buffer: Buffer) -> RoundedRows | None:
        """These rows, or None if the copy lacks them."""
        if not self._has(start, stop):
            return None
        middle = max(start, len(self._held))
        if stop <= middle:
            return self._rows(self._held[start:stop], start)
        integers = self._front_of(buffer, stop - start)
        integers[: middle - start] = self._held[start:middle]
        if not self._cache.read(integers[middle - start :], (middle - len(self._held)) * self._row_bytes):
            return None
        self._counter.loaded(ROUNDED_SHARE * (stop - middle) / len(self._steps))
        return self._rows(integers, start)

    def keep(self, rows: Array, start: int) -> None:
        """Add these exact rows, unless the copy has them."""
        if not self._has(start, start + len(rows)):
            self._round(rows, start, None)

    def round_in_place(self, rows: Array, start: int, buffer: Buffer) -> RoundedRows:
        """Add these exact rows, which lie in the buffer, and replace them there by their rounded form."""
        integers = self._front_of(buffer, len(rows))
        self._round(rows, start, integers)
        return self._rows(integers, start)

    def noise(self, start: int, stop: int) -> Array:
        """The expected ‖Ev‖² for the errors E of these rows and a unit vector v; and that on rows of unit length."""
        variances, squares = _VARIANCE * self._steps[start:stop] ** 2, self._squares[start:stop]
        return np.array([variances.sum(), (variances[squares > 0] / squares[squares > 0]).sum()])

    def close(self) -> None:
        self._cache.close()

    def _has(self, start: int, stop: int) -> bool:
        middle = max(start, len(self._held))
        return not np.isnan(self._steps[start:stop]).any() and (stop <= middle or self._cache.has(middle, stop))

    def _rows(self, integers: Array, start: int) -> RoundedRows:
        own = slice(start, start + len(integers))
        return RoundedRows(integers, self._steps[own], self._squares[own])

    def _front_of(self, buffer: Buffer, height: int) -> Array:
        return buffer.data.view(np.int16)[: height * self._width].reshape(height, self._width)

    def _round(self, rows: Array, start: int, out: Array | None) -> None:
        """`out` may begin where `rows` does, since each tile is written there only after it has been read."""
        from oocsolve.paging.rounding_kernel import round_rows

        held, stop, steps = len(self._held), start + len(rows), np.empty(len(rows))
        room = np.empty((min(max(1, _TILE_BYTES // self._row_bytes), len(rows)), self._width), np.int16)
        for top in range(start, stop, len(room)):
            bottom = min(top + len(room), stop)
            tile, own = room[: bottom - top], slice(top - start, bottom - start)
            round_rows(rows[own], top, self._dither, (tile, steps[own], self._squares[top:bottom]))
            middle = min(max(top, held), bottom)
            self._held[top:middle] = tile[: middle - top]
            self._cache.write(tile[middle - top :], (middle - held) * self._row_bytes)
            if out is not None:
                out[own] = tile
        self._steps[start:stop] = steps
        self._cache.add(start, stop)
