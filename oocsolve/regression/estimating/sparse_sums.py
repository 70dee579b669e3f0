"""A sparse table of sums, to which entries are added in any order."""

from __future__ import annotations

from typing import Any

import numpy as np

from oocsolve.core.types import Array

BYTES_AN_ENTRY = 64
"""The most bytes for each nonzero of the total, which cover the pending entries and the copies that merge them."""
_LEAST_PENDING = 1 << 14


class SparseSums:
    """Entries wait until they number half of the total's, so that merging costs a few steps for each entry."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._total: Any = None
        self._pending: list[tuple[Array, Array, Array]] = []
        self._waiting = 0

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        self._pending.append((rows, columns, values))
        self._waiting += len(values)
        if self._waiting > max(_LEAST_PENDING, self._shape[0] // 4, 0 if self._total is None else self._total.nnz // 2):
            self.total()

    def total(self) -> Any:
        """The sums so far, as a CSR array."""
        from scipy.sparse import csr_array

        if self._pending:
            rows, columns, values = map(np.concatenate, zip(*self._pending, strict=True))
            self._pending, self._waiting = [], 0
            new = csr_array((values, (rows, columns)), self._shape)
            del rows, columns, values
            self._total = new if self._total is None else self._total + new
        return csr_array(self._shape) if self._total is None else self._total
