"""A dense matrix in scratch, and the spool that makes one from rows."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, working_dtype
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import BOOKKEEPING, StoredArray
from oocsolve.storage.matrices.dense import StoredMatrix
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.rechunk.cells import Cells

# Reading past this many unwanted bytes costs about as much as another call.
_SKIP_BYTES = 2**14


class PanelMatrix(StoredMatrix):
    """A dense matrix in scratch, stored as consecutive panels of columns.

    Each panel is stored by row, so reading a block of rows takes one call for each panel.

    `edges` holds the first column of each panel, and then the number of columns.
    """

    def __init__(self, provenance: Provenance, cells: Cells, rows: int, edges: Array) -> None:
        super().__init__(PanelArray(cells, rows, edges), replace(provenance, close=cells.close), "scratch")


class PanelArray(StoredArray):
    """The cells of a scratch file, arranged in panels as `PanelMatrix` describes."""

    def __init__(self, cells: Cells, rows: int, edges: Array) -> None:
        self.shape, self.dtype = (rows, int(edges[-1])), cells.dtype
        self._cells, self._edges = cells, edges

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        end = column + out.shape[1]
        first = int(np.searchsorted(self._edges, column, "right")) - 1
        for panel in range(first, int(np.searchsorted(self._edges, end))):
            left, right = map(int, self._edges[panel : panel + 2])
            start, stop = max(left, column), min(right, end)
            at = left * self.shape[0] + row * (right - left) + start - left
            self._read_panel(out[:, start - column : stop - column], at, right - left, counter)

    def _read_panel(self, out: Array, at: int, width: int, counter: IOCounter) -> None:
        cells, wanted = self._cells, out.shape[1]
        if wanted == width:
            cells.read_into(out, at, counter)
        elif width > cells.piece or (width - wanted) * cells.dtype.itemsize > _SKIP_BYTES:
            for number, line in enumerate(out):
                cells.read_into(line, at + number * width, counter)
        else:
            buffer = np.empty((min(len(out), cells.piece // width), width), cells.dtype)
            for top in range(0, len(out), len(buffer)):
                count = min(len(buffer), len(out) - top)
                cells.read_into(buffer.reshape(-1)[: (count - 1) * width + wanted], at + top * width, counter)
                out[top : top + count] = buffer[:count, :wanted]

    def workspace(self, height: int, width: int) -> int:
        widest = min(self.shape[1], width + _SKIP_BYTES // self.dtype.itemsize)
        return BOOKKEEPING + min(height * widest, self._cells.piece) * self.dtype.itemsize

    def prefetch(self, rows: range, columns: range) -> None:
        for left, right in pairwise(map(int, self._edges)):
            if columns.start <= left and right <= columns.stop:
                self._cells.prefetch(left * self.shape[0] + rows.start * (right - left), len(rows) * (right - left))


class DenseSpool:
    """A collector that appends any number of rows to a dense matrix in scratch.

    The rows are stored as `dtype` for as long as that changes no value. `close` discards an unfinished spool.
    """

    def __init__(self, columns: int, dtype: DTypeLike, scratch: Path | None, counter: IOCounter) -> None:
        self.rows, self.columns = 0, columns
        stored = np.dtype(dtype).newbyteorder("=")
        self._dtype = working_dtype(stored, "A scratch matrix")
        self._cells: Cells | None = Cells(stored, self._dtype, 0, scratch, counter)

    def append(self, rows: Array) -> None:
        """Add a two-dimensional block of rows."""
        assert self._cells is not None, "the spool is finished"
        if rows.shape[1:] != (self.columns,) or not np.can_cast(rows.dtype, self._dtype, "same_kind"):
            raise InputError(
                f"Rows of shape {rows.shape} and type {rows.dtype} do not belong in a matrix of "
                f"{self.columns} columns of {self._dtype}."
            )
        self._cells.append(rows)
        self.rows += len(rows)

    def finish(
        self,
        name: str,
        *,
        fingerprint: str,
        is_vector: bool = False,
        column_names: tuple[str, ...] | None = None,
        paths: tuple[Path, ...] = (),
        warnings: tuple[str, ...] = (),
    ) -> DenseMatrix:
        """Return the rows as a matrix, which takes over the scratch file."""
        cells, self._cells = self._cells, None
        assert cells is not None, "the spool is finished"
        provenance = Provenance(
            name,
            paths,
            is_vector=is_vector,
            column_names=column_names,
            notes=warnings,
            source_fingerprint=lambda: fingerprint,
        )
        return PanelMatrix(provenance, cells, self.rows, np.array([0, self.columns]))

    def close(self) -> None:
        if self._cells is not None:
            self._cells.close()
