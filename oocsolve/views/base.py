"""A matrix whose values are changed as they are read. The view forwards all else to the matrix beneath it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix, SparseMatrix
from oocsolve.core.types import Array
from oocsolve.storage.matrices.provenance import digest
from oocsolve.storage.matrices.scan import Entries, ScannableMatrix

_M = TypeVar("_M", bound=Matrix)


@dataclass(frozen=True)
class SparseRows:
    """Consecutive rows of a sparse matrix in CSR form. `data` and `indices` have room for any added entries."""

    start: int
    indptr: Array
    data: Array
    indices: Array

    @property
    def stop(self) -> int:
        return self.start + len(self.indptr) - 1


class Change(ABC):
    """What a view does to the values of a matrix. All changes are made in place."""

    added_per_row: ClassVar[int] = 0
    """The entries that the change adds to each row of a sparse matrix."""

    @abstractmethod
    def of_rectangle(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        """Change the dense rectangle whose first cell is (row, column)."""

    @abstractmethod
    def of_rows(self, rows: SparseRows, counter: IOCounter) -> None:
        """Change sparse rows, and their indptr too if entries are added."""

    @abstractmethod
    def of_scan(self, scan: Iterator[Entries], shape: tuple[int, int], counter: IOCounter) -> Iterator[Entries]:
        """Change all the entries of a sparse matrix, which come in any order."""

    @abstractmethod
    def transposed(self) -> Change:
        """The same change, for the transpose of the matrix."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the change, which is the same in every process."""

    @abstractmethod
    def workspace(self, rows: int | None, *, sparse: bool) -> int:
        """The most bytes that changing this many rows allocates or, with None, that changing a scan does."""

    def for_worker(self, start: int, stop: int, counter: IOCounter) -> Change:
        """A change that pickles with all that it needs for these rows."""
        return self


def view_of(base: Matrix, change: Change) -> Matrix:
    """The matrix with this change made to it. Closing the view closes the matrix."""
    if isinstance(base, DenseMatrix):
        return _DenseView(base, change)
    assert isinstance(base, SparseMatrix)
    return _ScannableView(base, change) if isinstance(base, ScannableMatrix) else _SparseView(base, change)


class View(Matrix, Generic[_M]):
    """The base class of views."""

    def __init__(self, base: _M, change: Change) -> None:
        self.base, self.change = base, change
        self.name, self.shape, self.dtype, self.paths = base.name, base.shape, base.dtype, base.paths
        self.is_vector, self.column_names, nonzeros = base.is_vector, base.column_names, base.layout.nonzeros
        self.trailing_shape = base.trailing_shape
        nonzeros = None if nonzeros is None else nonzeros + change.added_per_row * base.shape[0]
        self.layout = replace(base.layout, nonzeros=nonzeros, packed=True)

    def transposed(self) -> Matrix:
        return view_of(self.base.transposed(), self.change.transposed())

    def fingerprint(self) -> str:
        return digest(self.base.fingerprint(), self.change.fingerprint())

    def workspace(self, rows: int) -> int:
        return self.base.workspace(rows) + self.change.workspace(rows, sparse=self.layout.nonzeros is not None)

    def band(self, row: int) -> tuple[int, int]:
        return self.base.band(row)

    def share(self, start: int, stop: int) -> float:
        return self.base.share(start, stop)

    def prefetch(self, start: int, stop: int) -> None:
        self.base.prefetch(start, stop)

    def warnings(self) -> tuple[str, ...]:
        return self.base.warnings()

    def close(self) -> None:
        self.base.close()


class _DenseView(View[DenseMatrix], DenseMatrix):
    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self.base.read_into(out, row, column, counter)
        self.change.of_rectangle(out, row, column, counter)

    def column_band(self, column: int) -> tuple[int, int]:
        return self.base.column_band(column)

    def position(self, row: int) -> int:
        return self.base.position(row)


class _SparseView(View[SparseMatrix], SparseMatrix):
    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        offsets = self.base.offsets(start, stop, counter)
        return offsets + self.change.added_per_row * np.arange(start, start + len(offsets))

    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        room = min(len(data), len(indices)) - self.change.added_per_row * (min(stop, self.shape[0]) - start)
        indptr = self.base.read_entries(start, stop, data[: max(room, 0)], indices[: max(room, 0)], counter)
        self.change.of_rows(SparseRows(start, indptr, data, indices), counter)
        return indptr


class _ScannableView(_SparseView, ScannableMatrix):
    base: ScannableMatrix

    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        return self.change.of_scan(self.base.scan(counter, values=values), self.shape, counter)

    def scan_workspace(self) -> int:
        return self.base.scan_workspace() + self.change.workspace(None, sparse=True)
