"""A range of the rows of a sparse matrix that is stored by row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.matrices.csr import CsrMatrix
from oocsolve.storage.matrices.provenance import ArrayBackedMatrix, digest
from oocsolve.storage.matrices.scan import Entries, ScannableMatrix, SparseTranspose


class RowRange(ArrayBackedMatrix, ScannableMatrix):
    """Consecutive rows of a CSR matrix. The range takes over the matrix's files, and `source` opens it again."""

    def __init__(self, whole: CsrMatrix, rows: range, name: str, source: object) -> None:
        provenance = replace(whole._provenance, name=name, source=source)
        super().__init__(provenance, *whole._stored_arrays)
        counter = provenance.open_options.counter
        self._first, last = (int(whole.offsets(row, row, counter)[0]) for row in (rows.start, rows.stop))
        self.shape, self.dtype = (len(rows), whole.shape[1]), whole.dtype
        self.layout = replace(whole.layout, nonzeros=last - self._first)
        self._whole, self._rows = whole, rows

    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        offsets = self._whole.offsets(*self._in_whole(start, stop), counter)
        return np.subtract(offsets, self._first, out=offsets)

    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        return self._whole.read_entries(*self._in_whole(start, stop), data, indices, counter)

    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        for entries in self._whole.scan_rows(self._rows, counter, values=values):
            np.subtract(entries.rows, self._rows.start, out=entries.rows)
            yield entries

    def scan_workspace(self) -> int:
        return self._whole.scan_workspace()

    def transposed(self) -> ScannableMatrix:
        return SparseTranspose(self, self.layout.format)

    def fingerprint(self) -> str:
        return digest(self._whole.fingerprint(), self._rows)

    def workspace(self, rows: int) -> int:
        return self._whole.workspace(rows)

    def share(self, start: int, stop: int) -> float:
        return self._whole.share(*self._in_whole(start, stop)) / self._whole.share(self._rows.start, self._rows.stop)

    def prefetch(self, start: int, stop: int) -> None:
        if start < min(stop, self.shape[0]):
            self._whole.prefetch(*self._in_whole(start, stop))

    def _in_whole(self, start: int, stop: int) -> tuple[int, int]:
        start, stop = self._clip(start, stop)
        return self._rows.start + start, self._rows.start + stop
