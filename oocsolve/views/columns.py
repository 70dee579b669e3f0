"""Some of the columns of a dense matrix."""

from __future__ import annotations

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix
from oocsolve.core.types import Array
from oocsolve.storage.arrays.chunk_order import ColumnOrder
from oocsolve.storage.matrices.dense import StoredMatrix
from oocsolve.storage.matrices.provenance import digest
from oocsolve.views.base import View, view_of


def in_chunk_order(rhs: Matrix) -> tuple[Matrix, ColumnOrder]:
    """b with the columns of each chunk side by side, and their order. A view of b must treat all columns alike."""
    if isinstance(rhs, View):
        base, order = in_chunk_order(rhs.base)
        return view_of(base, rhs.change), order
    return (rhs.in_chunk_order() if isinstance(rhs, StoredMatrix) else None) or (rhs, np.arange)


def range_end(matrix: DenseMatrix, start: int, width: int) -> int:
    """The end of a range of at most `width` columns, which is the edge of a chunk whenever one is within reach."""
    if start + width >= matrix.shape[1]:
        return matrix.shape[1]
    edge = matrix.column_band(start + width)[0]
    return edge if edge > start else start + width


class ColumnRange(DenseMatrix):
    """Columns `start` to `stop` - 1 of a matrix, which stays open when the range is closed."""

    def __init__(self, whole: DenseMatrix, start: int, stop: int) -> None:
        self.whole, self.start = whole, start
        self.name, self.paths, self.dtype = whole.name, whole.paths, whole.dtype
        self.shape, self.layout = (whole.shape[0], stop - start), whole.layout
        self.array = None if whole.array is None else whole.array[:, start:stop]

    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self.whole.read_into(out, row, self.start + column, counter)

    def transposed(self) -> Matrix:
        raise TypeError("a range of columns cannot be transposed")

    def fingerprint(self) -> str:
        return digest(self.whole.fingerprint(), self.start, self.shape)

    def workspace(self, rows: int) -> int:
        return self.whole.workspace(rows)

    def band(self, row: int) -> tuple[int, int]:
        return self.whole.band(row)

    def column_band(self, column: int) -> tuple[int, int]:
        start, stop = self.whole.column_band(self.start + column)
        return max(start - self.start, 0), min(stop - self.start, self.shape[1])

    def warnings(self) -> tuple[str, ...]:
        return self.whole.warnings()


class ColumnSet(ColumnRange):
    """Any columns of a matrix, given in increasing order. A read fetches the whole range that they span."""

    def __init__(self, whole: DenseMatrix, columns: Array) -> None:
        super().__init__(whole, int(columns[0]), int(columns[-1]) + 1)
        self.columns, self.shape, self.array = columns, (whole.shape[0], len(columns)), None

    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        wanted = self.columns[column : column + out.shape[1]]
        first, span = int(wanted[0]), int(wanted[-1] - wanted[0]) + 1
        if self.whole.is_ready:
            counter.read(np.take(self.whole.array[row : row + len(out)], wanted, axis=1, out=out, mode="clip").nbytes)
            return
        block = np.empty((max(1, out.size // span), span), self.dtype)
        for top in range(0, len(out), len(block)):
            part = out[top : top + len(block)]
            self.whole.read_into(block[: len(part)], row + top, first, counter)
            part[...] = block[: len(part), wanted - first]

    def fingerprint(self) -> str:
        return digest(self.whole.fingerprint(), self.columns.tolist())
