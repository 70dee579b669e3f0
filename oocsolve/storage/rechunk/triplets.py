"""Building a CSR matrix from entries in any order, by a merge sort through scratch."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import SparseMatrix, working_dtype
from oocsolve.core.sizes import format_size
from oocsolve.core.steps import run_to_end
from oocsolve.core.types import Array, Steps
from oocsolve.errors import BudgetError, InputError
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.rechunk.cells import PIECE_CELL_BYTES, Cells, piece_for
from oocsolve.storage.rechunk.checksum import ContentChecksum
from oocsolve.storage.rechunk.csr import CsrBuilder, SparseScratch, index_type

# Longer runs would save no merge on any disk, and a sort of this many takes well under a second.
_LONGEST_RUN = 2**22
# With fewer entries of each run in memory, a merge spends longer on calls than another level would take.
_SHORTEST_WINDOW = 2**7
# Even with the least memory, this many runs are merged at a time.
_FEWEST_MERGED = 16
# The bytes allowed for Python's own objects, the open files, and the buffers in which NumPy casts.
_OVERHEAD_BYTES = 100_000
# The bytes for each entry of a piece: its row, column and value, its sort key, and the indptr made from them.
_PIECE_ENTRY_BYTES = 48 + PIECE_CELL_BYTES

Emit = Callable[[Array, Array, Array], None]


def spool_memory(shape: tuple[int, int], dtype: np.dtype[Any]) -> int:
    """The least memory in which a TripletSpool works."""
    sorting = _FEWEST_MERGED * _SHORTEST_WINDOW * _entry_memory(shape, dtype)
    # Pieces grow with the budget, and never take a fifth of it.
    return (_OVERHEAD_BYTES + sorting) * 5 // 4


def merge_levels(shape: tuple[int, int], dtype: np.dtype[Any], memory: int, entries: int) -> int:
    """How many times a TripletSpool reads its entries back from scratch."""
    capacity, levels = _capacity(shape, dtype, memory), 0
    while capacity * (capacity // _SHORTEST_WINDOW) ** levels < entries:
        levels += 1
    return levels


def _capacity(shape: tuple[int, int], dtype: np.dtype[Any], memory: int) -> int:
    spare = memory - _OVERHEAD_BYTES - piece_for(memory) * _PIECE_ENTRY_BYTES
    return min(spare // _entry_memory(shape, dtype), _LONGEST_RUN)


def _entry_memory(shape: tuple[int, int], dtype: np.dtype[Any]) -> int:
    """The bytes that one entry takes: once in its run's window, and once with a sort key in the batch."""
    return 2 * (index_type(shape[0]).itemsize + index_type(shape[1]).itemsize + dtype.itemsize) + 8


class TripletSpool:
    """A collector that sorts entries, given in any order, into a CSR matrix in scratch, within `memory`.

    A row keeps all its entries, including repeated ones, in the order in which they came. Values are stored as `dtype`
    for as long as that changes no value. `close` discards an unfinished spool.
    """

    def __init__(
        self, shape: tuple[int, int], dtype: DTypeLike, memory: int, scratch: Path | None, counter: IOCounter
    ) -> None:
        stored = np.dtype(dtype).newbyteorder("=")
        wide = working_dtype(stored, "A scratch matrix")
        if memory < (needed := spool_memory(shape, wide)):
            raise BudgetError(
                f"Sorting the entries of a sparse matrix needs {format_size(needed, round_up=True)}, "
                f"but has {format_size(memory)}. Allow more memory (--memory).",
                needed,
            )
        self.entries = 0
        self._storage = SparseScratch((int(shape[0]), int(shape[1])), stored, wide, scratch, counter, piece_for(memory))
        self._memory, self._capacity = memory, _capacity(shape, wide, memory)
        self._batch = [np.empty(self._capacity, kind) for kind in (*map(index_type, shape), wide)]
        self._held = 0
        self._runs = _Runs(self._storage, self._capacity, 0)
        self._checksum = ContentChecksum(3)

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        """Add the entries (rows[i], columns[i]) = values[i], counted from 0."""
        self._check(rows, columns, values)
        done = 0
        while done < len(values):
            if self._held == self._capacity:
                self._empty_batch(self._runs.append)
            count = min(self._capacity - self._held, len(values) - done)
            places = [field[self._held : self._held + count] for field in self._batch]
            for place, given in zip(places, (rows, columns, values), strict=True):
                place[:] = given[done : done + count]
            self._checksum.add(*places)
            self._held, done = self._held + count, done + count
        self.entries += done

    def finish(self, name: str, *, paths: tuple[Path, ...] = (), fingerprint: str | None = None) -> SparseMatrix:
        """Return the matrix, which takes over the scratch. Its fingerprint is by default a checksum of the entries."""
        stamp = fingerprint or self._checksum.digest(self._storage.shape)
        return run_to_end(self.finishing(Provenance(name, paths, source_fingerprint=lambda: stamp)))

    def finishing(self, provenance: Provenance) -> Steps[SparseMatrix]:
        """Do the work of `finish` in bounded steps, and give the matrix this provenance."""
        with closing(self), ExitStack() as files:
            csr = CsrBuilder(self._storage, self.entries, files)
            self._empty_batch(self._runs.append if self._runs.entries else csr.append)
            if self._runs.entries:
                yield from self._merge_all(csr.append)
            matrix = csr.finish(provenance)
            files.pop_all()
            return matrix

    def close(self) -> None:
        self._runs.close()
        self._batch = []

    def _check(self, rows: Array, columns: Array, values: Array) -> None:
        if not rows.shape == columns.shape == values.shape == (values.size,):
            raise InputError("Rows, columns and values must be vectors of one length.")
        if not values.size:
            return
        if not np.can_cast(values.dtype, self._storage.wide, "same_kind"):
            raise InputError(f"Values of type {values.dtype} do not belong in a matrix of {self._storage.wide}.")
        for axis, numbers, length in zip(("row", "column"), (rows, columns), self._storage.shape, strict=True):
            if numbers.dtype.kind not in "iu":
                raise InputError(f"The {axis}s of entries must be integers, not {numbers.dtype}.")
            for number in (int(numbers.min()), int(numbers.max())):
                if not 0 <= number < length:
                    raise InputError(f"An entry lies in {axis} {number}, but the matrix has {length} {axis}s.")

    def _empty_batch(self, emit: Emit) -> None:
        piece = self._storage.piece
        order = _stable_order(self._batch[0][: self._held], self._storage.shape[0], piece)
        for at in range(0, self._held, piece):
            emit(*(field[order[at : at + piece]] for field in self._batch))
        self._held = 0

    def _merge_all(self, emit: Emit) -> Steps[None]:
        levels = merge_levels(self._storage.shape, self._storage.wide, self._memory, self.entries)
        # Merge as few runs at a time as this number of levels allows, since fewer runs get longer windows.
        fan = next(fan for fan in itertools.count(2) if self._capacity * fan**levels >= self.entries)
        for level in range(1, levels + 1):
            with closing(self._runs) as runs:
                span = runs.length * fan
                if level < levels:
                    self._runs = _Runs(self._storage, span, self.entries)
                for start in range(0, self.entries, span):
                    for _ in self._merge(runs, start, min(start + span, self.entries)):
                        self._empty_batch(self._runs.append if level < levels else emit)
                        yield

    def _merge(self, runs: _Runs, start: int, stop: int) -> Steps[None]:
        """Merge the runs between these positions, yielding whenever the batch holds the next entries in row order.

        Each run is read through a window in memory. An entry joins the batch once no unread entry can precede it.
        """
        unread = np.arange(start, stop, runs.length)
        ends = np.minimum(unread + runs.length, stop)
        size = self._capacity // len(unread)
        windows = [np.empty((len(unread), size), field.dtype) for field in self._batch]
        low, high, each = np.zeros_like(unread), np.zeros_like(unread), np.arange(len(unread))
        while (unread < ends).any() or (low < high).any():
            # A window is refilled only when half of it has been used, which keeps the reads long.
            for run in np.flatnonzero((unread < ends) & (high - low <= size // 2)):
                kept = int(high[run] - low[run])
                count = min(size - kept, int(ends[run] - unread[run]))
                for window, cells in zip(windows, runs.fields, strict=True):
                    window[run, :kept] = window[run, low[run] : high[run]]
                    cells.read_into(window[run, kept : kept + count], int(unread[run]), self._storage.counter)
                low[run], high[run], unread[run] = 0, kept + count, unread[run] + count
            lasts = np.where(unread < ends, windows[0][each, high - 1], self._storage.shape[0])
            limiting = int(lasts.argmin())
            bound, heads = lasts[limiting], windows[0][each, np.minimum(low, size - 1)]
            for run in np.flatnonzero((low < high) & (heads <= bound)):
                # Later runs hold back their entries of the row `bound`, so that the merge is stable.
                rows = windows[0][run, low[run] : high[run]]
                count = int(rows.searchsorted(bound, "right" if run <= limiting else "left"))
                for field, window in zip(self._batch, windows, strict=True):
                    field[self._held : self._held + count] = window[run, low[run] : low[run] + count]
                low[run] += count
                self._held += count
            yield


class _Runs:
    """Sorted runs of entries, stored end to end in scratch. All but the last have the same length."""

    def __init__(self, storage: SparseScratch, length: int, expected: int) -> None:
        self.length, self.entries = length, 0
        self.fields: list[Cells] = []
        try:
            self.fields.extend(storage.integers(index_type(size), expected) for size in storage.shape)
            self.fields.append(storage.values(expected))
        except BaseException:
            self.close()
            raise

    def append(self, rows: Array, columns: Array, values: Array) -> None:
        for cells, field in zip(self.fields, (rows, columns, values), strict=True):
            cells.append(field)
        self.entries += len(rows)

    def close(self) -> None:
        for cells in self.fields:
            cells.close()


def _stable_order(rows: Array, height: int, piece: int) -> Array:
    """A stable argsort of the row indices, by an in-place sort of keys whose low bits hold each entry's position."""
    bits = len(rows).bit_length()
    if height.bit_length() + bits > 63:
        return np.argsort(rows, kind="stable")
    keys = rows.astype(np.int64)
    keys <<= bits
    for at in range(0, len(keys), piece):
        keys[at : at + piece] |= np.arange(at, min(at + piece, len(keys)))
    keys.sort()
    keys &= (1 << bits) - 1
    return keys
