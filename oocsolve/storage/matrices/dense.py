"""A grid presented as a dense matrix."""

from __future__ import annotations

from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Layout, working_dtype
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import Grid, number_type
from oocsolve.storage.matrices.origin import Origin, digest, reading_rows


class GridMatrix(DenseMatrix):
    def __init__(
        self,
        grid: Grid,
        origin: Origin,
        format: str,
        *,
        is_vector: bool = False,
        column_names: tuple[str, ...] | None = None,
        transpose_of: GridMatrix | None = None,
    ) -> None:
        self.name, self.paths, self.shape = origin.name, origin.paths, grid.shape
        self.is_vector, self.column_names = is_vector, column_names
        stored = number_type(grid.dtype)
        self.dtype = working_dtype(stored, self.name)
        self.layout = Layout(
            ", ".join((format, *grid.details)),
            stored,
            grid.chunks,
            by_column=grid.by_column and min(grid.shape) > 1,
            reads_in_flight=origin.reads_in_flight(grid.remote),
            remote=grid.remote,
        )
        self._grid, self._origin, self._format, self._transpose_of = grid, origin, format, transpose_of

    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        check_rectangle(self, out, row, column)
        if out.size:
            with reading_rows(self.name, row, row + len(out)):
                self._grid.read(out, row, column, counter)

    def transposed(self) -> GridMatrix:
        if self._transpose_of is not None:
            return self._transpose_of
        return GridMatrix(self._grid.flipped(), self._origin, self._format, transpose_of=self)

    def fingerprint(self) -> str:
        if self._transpose_of is not None:
            return digest(self._transpose_of.fingerprint(), "transposed")
        return self._origin.fingerprint([self._grid], self.shape, self._grid.by_column)

    def workspace(self, rows: int) -> int:
        return self._grid.workspace(min(rows, self.shape[0]), self.shape[1])

    def band(self, row: int) -> tuple[int, int]:
        return self._grid.band(0, row)

    def position(self, row: int) -> int:
        return self._grid.position(row)

    def prefetch(self, start: int, stop: int) -> None:
        if (rows := range(start, min(stop, self.shape[0]))) and self.shape[1]:
            self._grid.prefetch(rows, range(self.shape[1]))

    def warnings(self) -> tuple[str, ...]:
        return self._origin.notes + self._grid.warnings()

    def close(self) -> None:
        self._origin.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._origin.recipe(transpose=self._transpose_of is not None)


def check_rectangle(matrix: DenseMatrix, out: Array, row: int, column: int) -> None:
    """Beyond an edge lie padding and other arrays, which would read without complaint."""
    bottom, right = row + out.shape[0], column + out.shape[1]
    if min(row, column) < 0 or bottom > matrix.shape[0] or right > matrix.shape[1]:
        raise InputError(f"{matrix.name} has shape {matrix.shape}; [{row}:{bottom}, {column}:{right}] lies outside it.")
