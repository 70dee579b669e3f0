"""A square matrix plus a multiple of the identity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.matrices.cuts import cut_by_size
from oocsolve.storage.matrices.scan import SCAN_ENTRIES, Entries
from oocsolve.views.base import Change, SparseRows

# Inserting into a piece of entries takes this many bytes for each, and this many more for each row.
_ENTRY_BYTES, _ROW_BYTES = 24, 64


@dataclass(frozen=True)
class Shift(Change):
    """Adds `amount` to the diagonal. A sparse row gets one more entry, which may repeat a stored one."""

    amount: float
    added_per_row = 1

    def of_rectangle(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        diagonal = np.arange(max(row, column), min(row + out.shape[0], column + out.shape[1]))
        out[diagonal - row, diagonal - column] += self.amount

    def of_rows(self, rows: SparseRows, counter: IOCounter) -> None:
        indptr = rows.indptr
        # Each piece moves towards the end of the buffers, so the last piece goes first.
        for top, bottom in reversed(list(pairwise(cut_by_size(indptr, SCAN_ENTRIES)))):
            first, last, ends = indptr[top], indptr[bottom], indptr[top + 1 : bottom + 1] - indptr[top]
            for values, added in ((rows.data, self.amount), (rows.indices, rows.start + np.arange(top, bottom))):
                values[first + top : last + bottom] = np.insert(values[first:last], ends, added)
        indptr += np.arange(len(indptr))

    def of_scan(self, scan: Iterator[Entries], shape: tuple[int, int], counter: IOCounter) -> Iterator[Entries]:
        yield from scan
        for start in range(0, shape[0], SCAN_ENTRIES):
            diagonal = np.arange(start, min(start + SCAN_ENTRIES, shape[0]))
            yield Entries(diagonal, diagonal, np.full(len(diagonal), self.amount))

    def transposed(self) -> Shift:
        return self

    def fingerprint(self) -> str:
        return f"shift {self.amount!r}"

    def workspace(self, rows: int | None, *, sparse: bool) -> int:
        return _ROW_BYTES * (rows or 0) + _ENTRY_BYTES * SCAN_ENTRIES * sparse
