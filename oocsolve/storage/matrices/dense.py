"""A stored array presented as a dense matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Layout, working_dtype
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import StoredArray, number_type, trailing_shape
from oocsolve.storage.arrays.chunk_order import ColumnOrder, in_chunk_order
from oocsolve.storage.arrays.flat import selected
from oocsolve.storage.arrays.selection import Selection
from oocsolve.storage.matrices.provenance import ArrayBackedMatrix, Provenance, digest, reading_rows
from oocsolve.storage.matrices.transpose import Transpose


class StoredMatrix(ArrayBackedMatrix, DenseMatrix):
    """A dense matrix that consists of one stored array."""

    def __init__(self, stored_array: StoredArray, provenance: Provenance, format: str) -> None:
        super().__init__(provenance, stored_array)
        stored = number_type(stored_array.dtype)
        self.shape, self.dtype = stored_array.shape, working_dtype(stored, self.name)
        self.layout = Layout(
            ", ".join((format, *stored_array.details)),
            stored,
            stored_array.chunks,
            by_column=stored_array.by_column and min(stored_array.shape) > 1,
            reads_in_flight=provenance.reads_in_flight(stored_array.remote),
            remote=stored_array.remote,
            from_files=bool(self.paths),
            packed=stored_array.packed,
            compressed=stored_array.compressed,
        )
        self._stored_array, self._format = stored_array, format

    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        check_rectangle(self, out, row, column)
        if out.size:
            with reading_rows(self.name, row, row + len(out)):
                self._stored_array.read(out, row, column, counter)

    def transposed(self) -> StoredMatrix:
        return _StoredTranspose(self)

    def sliced(self, selection: Selection, name: str, source: object) -> StoredMatrix:
        """A part of the array that this matrix presents, which takes over its files. `source` opens it again."""
        names = self.column_names if selection.kept[0] == 0 and len(selection.box) <= 2 else None
        columns = (*selection.box, range(1))[1]
        provenance = replace(
            self._provenance,
            name=name,
            is_vector=len(selection.kept) == 1,
            trailing_shape=trailing_shape(selection.shape),
            column_names=names and names[columns.start : columns.stop],
            source_fingerprint=lambda: digest(self.fingerprint(), selection.box, selection.kept),
            source=source,
        )
        return StoredMatrix(selected(self._stored_array, selection), provenance, self._format)

    def in_chunk_order(self) -> tuple[StoredMatrix, ColumnOrder] | None:
        """A cube with its columns in the order of its chunks, if that is another order. It shares the open files."""
        if (reordered := in_chunk_order(self._stored_array)) is None:
            return None
        # The source, if it were opened again, would be in C order.
        return StoredMatrix(reordered[0], replace(self._provenance, reopen=None), self._format), reordered[1]

    def fingerprint(self) -> str:
        return self._provenance.fingerprint(self._stored_arrays, self.shape, self._stored_array.by_column)

    def workspace(self, rows: int) -> int:
        return self._stored_array.workspace(min(rows, self.shape[0]), self.shape[1])

    def band(self, row: int) -> tuple[int, int]:
        return self._stored_array.band(0, row)

    def column_band(self, column: int) -> tuple[int, int]:
        return self._stored_array.band(1, column)

    def position(self, row: int) -> int:
        return self._stored_array.position(row)

    def prefetch(self, start: int, stop: int) -> None:
        if (rows := range(start, min(stop, self.shape[0]))) and self.shape[1]:
            self._stored_array.prefetch(rows, range(self.shape[1]))


class _StoredTranspose(Transpose[StoredMatrix], StoredMatrix):
    """The transpose of a stored matrix, which reads the same stored array with its axes swapped."""

    def __init__(self, original: StoredMatrix) -> None:
        StoredMatrix.__init__(self, original._stored_array.transposed(), original._provenance, original._format)
        Transpose.__init__(self, original)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as an instruction to open the source transposed, which also restores its labels."""
        return self._provenance.recipe(transpose=True)


def check_rectangle(matrix: DenseMatrix, out: Array, row: int, column: int) -> None:
    """Refuse a read that leaves the matrix, since it would silently return padding or another array's values."""
    bottom, right = row + out.shape[0], column + out.shape[1]
    if min(row, column) < 0 or bottom > matrix.shape[0] or right > matrix.shape[1]:
        raise InputError(f"{matrix.name} has shape {matrix.shape}; [{row}:{bottom}, {column}:{right}] lies outside it.")
