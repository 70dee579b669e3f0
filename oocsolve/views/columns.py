"""A range of the columns of a dense matrix."""

from __future__ import annotations

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix
from oocsolve.core.types import Array
from oocsolve.storage.matrices.provenance import digest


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

    def warnings(self) -> tuple[str, ...]:
        return self.whole.warnings()
