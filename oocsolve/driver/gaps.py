"""Sort the columns of b by the rows in which they hold NaN, so that columns with the same gaps are solved together."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.paging.reader import Rhs, read_dense
from oocsolve.storage.matrices.cuts import cut_at_chunks
from oocsolve.views.weights import Weights

# A block of b takes this part of the budget.
_BLOCK_SHARE = 8
# Each row has this many random labels, and a column's gaps are known by their sums. Two different sets of rows have
# the same sums with a chance below 2⁻⁶⁰, if there are under 2³³ rows; the sums are then exact in float64.
_LABELS, _LABEL_BITS = 3, 20


class Gaps:
    """Reads b, or a batch of its columns, for the places of its NaN. A row of weight zero is a gap in every column."""

    def __init__(self, rhs: Rhs, weights: Weights | None, memory: int, counter: IOCounter) -> None:
        self._rhs, self._weights, self._counter = rhs, weights, counter
        row_bytes = (rhs.matrix.shape[1] + 2 * _LABELS) * rhs.matrix.dtype.itemsize
        self._height = max(1, memory // (_BLOCK_SHARE * row_bytes))

    def alike(self, fewest: int) -> tuple[list[Array], Array]:
        """The sets of columns that have the same gaps, and the columns that have fewer than `fewest` values."""
        n_rows, n_cols = self._rhs.matrix.shape
        sums, random = np.zeros((1 + _LABELS, n_cols)), np.random.default_rng(0)
        for _, missing in self._blocks():
            labels = random.integers(2**_LABEL_BITS, size=(len(missing), _LABELS))
            sums += np.vstack([np.ones(len(missing)), labels.T]) @ missing
        is_solvable = n_rows - sums[0] >= fewest
        order = np.lexsort(sums)
        order = order[is_solvable[order]]
        edges = np.flatnonzero(np.diff(sums[:, order]).any(axis=0)) + 1
        return np.split(order, edges) if len(order) else [], np.flatnonzero(~is_solvable)

    def rows_with_values(self, column: int) -> Array:
        """True for each row in which this column has a value."""
        matrix = self._rhs.matrix
        if self._rhs.held:
            assert isinstance(matrix, DenseMatrix)
            values = np.empty((matrix.shape[0], 1), matrix.dtype)
            matrix.read_into(values, 0, column, IOCounter())
            return ~np.isnan(values[:, 0])
        present = np.empty(matrix.shape[0], bool)
        for start, missing in self._blocks():
            present[start : start + len(missing)] = ~missing[:, column]
        return present

    def _blocks(self) -> Iterator[tuple[int, Array]]:
        """Yield the first row of each block, and where the block holds NaN. Infinity is refused."""
        matrix = self._rhs.matrix
        for start, stop in pairwise(cut_at_chunks(matrix, self._height)):
            values = read_dense(matrix, start, stop, IOCounter() if self._rhs.held else self._counter)
            if (is_infinite := np.isinf(values)).any():
                row, column = np.argwhere(is_infinite)[0]
                assert self._rhs.numbers is not None
                raise InputError(
                    f"{matrix.name} holds infinity at row {start + row}, column {self._rhs.numbers[column]}, "
                    "counting from 0. Only NaN marks a value that is to be skipped."
                )
            missing = np.isnan(values)
            if self._weights is not None:
                missing[self._weights.roots(start, stop, self._counter) == 0] = True
            yield start, missing
