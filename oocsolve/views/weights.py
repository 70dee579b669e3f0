"""Weighted least squares, as a view that multiplies each row by the square root of its weight."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array, Steps
from oocsolve.errors import InputError
from oocsolve.storage.matrices.buffers import read_new
from oocsolve.storage.matrices.cuts import cut_by_size
from oocsolve.storage.matrices.scan import SCAN_ENTRIES, Entries
from oocsolve.views.base import Change, SparseRows

# The bytes for each weight that is being read and checked, and for each sparse entry that is being scaled.
_WEIGHT_BYTES, _ENTRY_BYTES = 12, 10


class Weights:
    """One weight for each row of A. They are read as they are needed, unless they are held in memory."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.count = matrix, matrix.shape[0]
        self._held: Array | None = None
        self._lock = threading.Lock()
        self._met_positive = False

    @property
    def nbytes(self) -> int:
        return 8 * self.count

    def roots(self, start: int, stop: int, counter: IOCounter) -> Array:
        """The square roots of the weights of these rows."""
        if self._held is not None:
            return self._held[start:stop]
        rows = read_new(self.matrix, start, stop, counter)
        values = (rows if isinstance(rows, np.ndarray) else rows.toarray())[:, 0]
        if len(values) and not 0 <= values.min() <= values.max() < np.inf:
            row = int(np.argmin((values >= 0) & (values < np.inf)))
            raise InputError(
                f"The weight of row {start + row}, counting from 0, is {values[row]:g} in {self.matrix.name}. "
                "A weight must be finite and not negative; 0 leaves the row out."
            )
        if values.any():
            self._met_positive = True
        return np.sqrt(values, out=values)

    def refuse_all_zero(self, counter: IOCounter) -> None:
        """Raise InputError if no weight is positive. Reading stops at the first that is."""
        for start in range(0, self.count, SCAN_ENTRIES):
            if not self._met_positive:
                self.roots(start, min(start + SCAN_ENTRIES, self.count), counter)
        if not self._met_positive:
            raise InputError(f"Every weight in {self.matrix.name} is zero, which leaves no rows to fit.")

    def hold(self, counter: IOCounter) -> Array:
        """Read and check all the weights once, and return their square roots."""
        with self._lock:
            if self._held is None:
                roots = self.roots(0, self.count, counter)
                self.refuse_all_zero(counter)
                self._held = roots
            return self._held

    def workspace(self, rows: int) -> int:
        return _WEIGHT_BYTES * rows + self.matrix.workspace(rows)

    def fingerprint(self) -> str:
        return self.matrix.fingerprint()


def count_rows(weights: Weights | None, n_rows: int, counter: IOCounter) -> Steps[int]:
    """The number of rows whose weight is not zero."""
    if weights is None:
        return n_rows
    count = 0
    for start in range(0, n_rows, SCAN_ENTRIES):
        count += int(np.count_nonzero(weights.roots(start, min(start + SCAN_ENTRIES, n_rows), counter)))
        if start + SCAN_ENTRIES < n_rows:
            yield
    return count


@dataclass(frozen=True)
class KnownWeights:
    """The square roots of the weights of rows `start` and on, already in memory. They may be booleans."""

    start: int
    values: Array

    def roots(self, start: int, stop: int, counter: IOCounter) -> Array:
        return self.values[start - self.start : stop - self.start]

    def hold(self, counter: IOCounter) -> Array:
        assert not self.start
        return self.values


@dataclass(frozen=True)
class Weighting(Change):
    """Scales the rows of A or b. A row of weight zero becomes zero, even if it held NaN."""

    weights: Weights | KnownWeights
    of_columns: bool = False
    """The matrix is a transpose, so the weights belong to its columns."""

    def of_rectangle(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        lines, start = (out.T, column) if self.of_columns else (out, row)
        _scale(lines, self.weights.roots(start, start + len(lines), counter))

    def of_rows(self, rows: SparseRows, counter: IOCounter) -> None:
        indptr, weights = rows.indptr, self.weights
        roots = weights.hold(counter) if self.of_columns else weights.roots(rows.start, rows.stop, counter)
        for top, bottom in pairwise(cut_by_size(indptr, SCAN_ENTRIES)):
            piece, lengths = slice(indptr[top], indptr[bottom]), np.diff(indptr[top : bottom + 1])
            factors = roots[rows.indices[piece]] if self.of_columns else np.repeat(roots[top:bottom], lengths)
            _scale(rows.data[piece, np.newaxis], factors)

    def of_scan(self, scan: Iterator[Entries], shape: tuple[int, int], counter: IOCounter) -> Iterator[Entries]:
        for entries in scan:
            if entries.values is None:
                yield entries
                continue
            values = entries.values.astype(np.result_type(entries.values, float))
            _scale(
                values[:, np.newaxis], self.weights.hold(counter)[entries.columns if self.of_columns else entries.rows]
            )
            yield replace(entries, values=values)

    def transposed(self) -> Weighting:
        return replace(self, of_columns=not self.of_columns)

    def fingerprint(self) -> str:
        assert isinstance(self.weights, Weights)
        return f"weights of {'columns' if self.of_columns else 'rows'} {self.weights.fingerprint()}"

    def workspace(self, rows: int | None, *, sparse: bool) -> int:
        """A scan, and a read of the rows of a transpose, meet all of the weights."""
        if not isinstance(self.weights, Weights):
            return 0
        met = self.weights.count if rows is None or self.of_columns else rows
        return self.weights.workspace(met) + _ENTRY_BYTES * SCAN_ENTRIES * sparse

    def for_worker(self, start: int, stop: int, counter: IOCounter) -> Weighting:
        start, roots = (
            (0, self.weights.hold(counter)) if self.of_columns else (start, self.weights.roots(start, stop, counter))
        )
        return replace(self, weights=KnownWeights(start, roots))


def _scale(rows: Array, roots: Array) -> None:
    """Multiply each row by its root, in place."""
    with np.errstate(all="ignore"):  # NaN and overflow are refused when the group is measured.
        rows *= roots[:, np.newaxis]
    if not roots.all():
        rows[roots == 0] = 0
