"""Reading rows of a sparse matrix that is not stored by row, by scanning all of its entries."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import SparseMatrix
from oocsolve.core.types import Array
from oocsolve.errors import StorageError
from oocsolve.storage.matrices.transpose import Transpose

# Enough entries to make NumPy's overhead small, and few enough for a budget of a few megabytes.
SCAN_ENTRIES = 8192
# The bytes that sorting one entry into its row takes: its indices, masks, sort order and value.
SCAN_BYTES_AN_ENTRY = 160


@dataclass(frozen=True)
class Entries:
    """Some entries of a matrix, with checked indices."""

    rows: Array
    columns: Array
    values: Array | None

    def transposed(self) -> Entries:
        return Entries(self.columns, self.rows, self.values)


class ScannableMatrix(SparseMatrix):
    """A sparse matrix that can list its entries in stored order, in bounded memory."""

    @abstractmethod
    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        """Yield every entry once, at most SCAN_ENTRIES at a time. The arrays are valid until the next step."""

    @abstractmethod
    def scan_workspace(self) -> int:
        """The most bytes that a scan allocates, including those for sorting the entries that it yields."""


class ForwardingMatrix(ScannableMatrix):
    """Base class of sparse matrices that have their own name and fingerprint, and pass reads to another matrix."""

    _matrix: ScannableMatrix

    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        return self._matrix.offsets(start, stop, counter)

    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        return self._matrix.read_entries(start, stop, data, indices, counter)

    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        return self._matrix.scan(counter, values=values)

    def scan_workspace(self) -> int:
        return self._matrix.scan_workspace()

    def workspace(self, rows: int) -> int:
        return self._matrix.workspace(rows)

    def band(self, row: int) -> tuple[int, int]:
        return self._matrix.band(row)

    def share(self, start: int, stop: int) -> float:
        return self._matrix.share(start, stop)


class SparseTranspose(Transpose[ScannableMatrix], ScannableMatrix):
    """The transpose of a matrix that is stored by row. Any read of rows scans all of it."""

    def __init__(self, rows: ScannableMatrix, format: str) -> None:
        super().__init__(rows)
        self.layout = replace(rows.layout, format=format, chunks=None, by_column=True)

    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        return (entries.transposed() for entries in self._original.scan(counter, values=values))

    def scan_workspace(self) -> int:
        return self._original.scan_workspace()

    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        return scan_offsets(self, *self._clip(start, stop), counter)

    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        return scan_entries(self, *self._clip(start, stop), data, indices, counter)

    def workspace(self, rows: int) -> int:
        return self.scan_workspace() + 16 * (rows + 1)

    def band(self, row: int) -> tuple[int, int]:
        return 0, self.shape[0]


def scan_offsets(matrix: ScannableMatrix, start: int, stop: int, counter: IOCounter) -> Array:
    """indptr[start : stop + 1] of the CSR form, from one scan of the indices."""
    counts = np.zeros(stop - start + 1, np.int64)
    for entries in matrix.scan(counter, values=False):
        rows = entries.rows[entries.rows < stop]
        np.add.at(counts, np.maximum(rows - start + 1, 0), 1)
    return np.cumsum(counts, out=counts)


def scan_entries(
    matrix: ScannableMatrix, start: int, stop: int, data: Array, indices: Array, counter: IOCounter
) -> Array:
    """Do the work of `read_entries` in two scans.

    The first counts the entries of each row, so that the second can put each entry straight in its place. Sorting would
    need a second copy of the entries.
    """
    indptr = scan_offsets(matrix, start, stop, counter)
    indptr -= indptr[0]
    check_room(matrix, start, stop, int(indptr[-1]), data, indices)
    free = indptr[:-1].copy()
    for entries in matrix.scan(counter, values=True):
        assert entries.values is not None
        chosen = np.flatnonzero((entries.rows >= start) & (entries.rows < stop))
        chosen = chosen[np.argsort(entries.rows[chosen], kind="stable")]
        rows = entries.rows[chosen] - start
        places = free[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        if np.any(places >= indptr[rows + 1]):
            raise _changed(matrix)
        data[places], indices[places] = entries.values[chosen], entries.columns[chosen]
        np.add.at(free, rows, 1)
    if free.sum() != indptr[1:].sum():
        raise _changed(matrix)
    return indptr


def check_room(matrix: SparseMatrix, start: int, stop: int, count: int, data: Array, indices: Array) -> None:
    if count > min(len(data), len(indices)):
        raise StorageError(
            f"Rows {start} to {stop - 1} of {matrix.name} hold {count} entries, more than the "
            f"{min(len(data), len(indices))} expected. Was it changed while it was being read?"
        )


def _changed(matrix: SparseMatrix) -> StorageError:
    return StorageError(f"{matrix.name} changed while it was being read. Wait for its writer to finish.")
