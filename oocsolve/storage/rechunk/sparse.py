"""Rechunking a sparse matrix: one scan in stored order, then a sort if that order is not by row."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix, SparseMatrix
from oocsolve.core.types import Array, Steps
from oocsolve.storage.matrices.cuts import cut_by_size
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.matrices.scan import SCAN_ENTRIES, ScannableMatrix
from oocsolve.storage.rechunk.cells import OVERHEAD_BYTES, PIECE_CELL_BYTES, likely_dtype
from oocsolve.storage.rechunk.csr import CsrBuilder, SparseScratch, index_type
from oocsolve.storage.rechunk.triplets import TripletSpool, merge_levels, spool_memory
from oocsolve.storage.stores.scratch import check_space

# The bytes for copying without a sort: one piece of values being narrowed, or of row numbers and their offsets.
_COPY_BYTES = OVERHEAD_BYTES + SCAN_ENTRIES * PIECE_CELL_BYTES


class SparseRechunker:
    """The rechunking of one sparse matrix: its costs, and the steps that make the copy."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrix = matrix
        self._narrow = likely_dtype(matrix)
        # A stack of CSC files is not itself by column, but the rows of each file are fetched together.
        self._sorts = matrix.layout.by_column or (matrix.shape[0] > 0 and matrix.band(0)[1] > 1)
        self._entries = matrix.layout.nonzeros or 0
        self._scanner = _EntryScanner(matrix) if isinstance(matrix, ScannableMatrix) else _LineReader(matrix)

    def least_memory(self) -> int:
        return self._scanner.memory + max(spool_memory(self._matrix.shape, self._matrix.dtype), _COPY_BYTES)

    def scratch_bytes(self) -> int:
        rows, columns = self._matrix.shape
        entry = self._narrow.itemsize + index_type(columns).itemsize
        # A sort holds its runs, which store row indices too, together with either longer runs or the result.
        entry = 2 * (entry + index_type(rows).itemsize) if self._sorts else entry
        return self._entries * entry + 8 * (rows + 1)

    def passes(self, memory: int) -> float:
        if not self._sorts:
            return 1.0
        shape, dtype = self._matrix.shape, self._matrix.dtype
        entry = self._narrow.itemsize + index_type(shape[1]).itemsize
        levels = merge_levels(shape, dtype, memory - self._scanner.memory, self._entries)
        return 1 + levels * (entry + index_type(shape[0]).itemsize) / entry

    def run(self, memory: int, scratch: Path | None, counter: IOCounter) -> Steps[Matrix]:
        check_space(scratch, self.scratch_bytes())
        copy = None if self._sorts else (yield from self._copy(scratch, counter))
        return copy or (yield from self._sort(memory - self._scanner.memory, scratch, counter))

    def _copy(self, scratch: Path | None, counter: IOCounter) -> Steps[Matrix | None]:
        """Copy the entries without sorting.

        Returns None if they turn out not to be in row order, as in a stack of both CSR and CSC files.
        """
        matrix, last_row = self._matrix, 0
        with ExitStack() as files:
            storage = SparseScratch(matrix.shape, self._narrow, matrix.dtype, scratch, counter, SCAN_ENTRIES)
            csr = CsrBuilder(storage, self._entries, files)
            for rows, columns, values in self._scanner.entries(counter):
                if not len(rows):
                    continue
                if rows[0] < last_row or (rows[1:] < rows[:-1]).any():
                    return None
                csr.append(rows, columns, values)
                last_row = int(rows[-1])
                yield
            copy = csr.finish(Provenance.of_copy(matrix))
            files.pop_all()
            return copy

    def _sort(self, memory: int, scratch: Path | None, counter: IOCounter) -> Steps[Matrix]:
        with closing(TripletSpool(self._matrix.shape, self._narrow, memory, scratch, counter)) as spool:
            for entries in self._scanner.entries(counter):
                spool.add(*entries)
                yield
            return (yield from spool.finishing(Provenance.of_copy(self._matrix)))


class _EntryScanner:
    """A reader of entries that decodes each chunk once, and can stop in the middle of a row or column."""

    def __init__(self, matrix: ScannableMatrix) -> None:
        self._matrix = matrix
        self.memory = matrix.scan_workspace()

    def entries(self, counter: IOCounter) -> Iterator[tuple[Array, Array, Array]]:
        for entries in self._matrix.scan(counter, values=True):
            assert entries.values is not None
            yield entries.rows, entries.columns, entries.values


class _LineReader:
    """A reader of entries for a matrix that can only read whole rows or columns. The longest must fit."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._flip = matrix.layout.by_column
        lines = matrix.transposed() if self._flip else matrix
        assert isinstance(lines, SparseMatrix)
        self._lines = lines
        self._size = max([SCAN_ENTRIES, *(int(np.diff(offsets).max()) for _, offsets in self._offsets(IOCounter()))])
        # Each entry takes an index and two line numbers, because a step allocates its line numbers before those of the
        # previous step are freed.
        self.memory = self._size * (matrix.dtype.itemsize + 24) + 48 * SCAN_ENTRIES + lines.workspace(SCAN_ENTRIES)

    def entries(self, counter: IOCounter) -> Iterator[tuple[Array, Array, Array]]:
        data, indices = np.empty(self._size, self._lines.dtype), np.empty(self._size, self._lines.index_dtype)
        for top, offsets in self._offsets(counter):
            for start, stop in pairwise(cut_by_size(offsets, self._size)):
                indptr = self._lines.read_entries(top + start, top + stop, data, indices, counter)
                lines = np.repeat(np.arange(top + start, top + stop), np.diff(indptr))
                rows, columns = (indices[: len(lines)], lines) if self._flip else (lines, indices[: len(lines)])
                yield rows, columns, data[: len(lines)]

    def _offsets(self, counter: IOCounter) -> Iterator[tuple[int, Array]]:
        count = self._lines.shape[0]
        for top in range(0, count, SCAN_ENTRIES):
            yield top, self._lines.offsets(top, min(top + SCAN_ENTRIES, count), counter)
