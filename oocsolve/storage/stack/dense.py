"""A stack of dense matrices, and its transpose."""

from __future__ import annotations

from dataclasses import replace

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import BOOKKEEPING
from oocsolve.storage.matrices.dense import check_rectangle
from oocsolve.storage.matrices.transpose import Transpose
from oocsolve.storage.stack.rows import Stack


class DenseStack(Stack, DenseMatrix):
    """Dense matrices, stacked by rows."""

    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        check_rectangle(self, out, row, column)
        for number, here, there in self._touched(row, row + len(out)):
            with self._pool.reading(self._parts[number]) as matrix:
                assert isinstance(matrix, DenseMatrix)
                matrix.read_into(in_type_of(matrix, out[here]), there.start, column, counter)

    def transposed(self) -> DenseMatrix:
        return _StackTranspose(self)

    def transposed_workspace(self, rows: int) -> int:
        return BOOKKEEPING + max(part.workspace(rows, transposed=True) for part in self._parts)


def in_type_of(part: Matrix, out: Array) -> Array:
    """The view of `out` that a part fills.

    For a real part of a complex stack, the imaginary parts are zeroed and the real parts are returned.
    """
    if out.dtype == part.dtype:
        return out
    out.imag = 0
    return out.real


class _StackTranspose(Transpose[DenseStack], DenseMatrix):
    """The transpose of a dense stack, in which the parts lie side by side."""

    def __init__(self, stack: DenseStack) -> None:
        super().__init__(stack)
        layout = stack.layout
        by_column = not layout.by_column and min(self.shape) > 1
        self.layout = replace(layout, chunks=layout.chunks and layout.chunks[::-1], by_column=by_column)

    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self._original.read_into(out.T, column, row, counter)

    def workspace(self, rows: int) -> int:
        return self._original.transposed_workspace(rows)
