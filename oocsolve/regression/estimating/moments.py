"""All that least squares needs to know of the rows, gathered in one pass and in memory that does not grow with them.

The dense columns Z, predictors and targets alike, are kept as the triangle R of √W·[1, Z − origin]. Its last columns
hold the residuals' norms without any subtraction, and the origin keeps the digits of columns such as timestamps.
The sparse columns S are kept as cross-products, which costs no more than their nonzeros.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg import lapack
from oocsolve.linalg.pacing import pieces
from oocsolve.regression.estimating.arithmetic import SAFE_SIZE, add_sparse_gram, column_norms, scaled_rows, shifted
from oocsolve.regression.reading.rows import Rows

# A block's origin is the median of about this many of its rows: near its mean, and exact for a constant column.
_ORIGIN_ROWS = 32
# A Gram matrix loses a factor 1/(1 − R²) of precision in a column that the others explain. Up to this factor, ten
# digits are left.
_GRAM_INFLATION = 1e5
# A block with fewer rows than this for each column is not worth a triangle of its own.
_LEAST_ASPECT = 4
# Rows are shifted and reduced in tiles that stay in the cache, unless that would leave them too few. With smaller
# tiles, threads spend their time handing over Python's lock.
_TILE_VALUES = 1 << 17
_LEAST_TILE_ROWS = 256


@dataclass(frozen=True, eq=False)
class Reduced:
    """The dense columns of one block, as a few rows with the same cross-products as √W·[1, Z − origin]."""

    origin: Array
    rows: Array

    @classmethod
    def of(cls, block: Rows) -> Reduced:
        """Reduce a block by its Gram matrix where that is accurate, and by Householder reflections elsewhere."""
        values, size = block.values, block.values.shape[1] + 1
        if not len(block):
            return cls(np.zeros(size - 1), np.zeros((0, size), order="F"))
        sample = np.sort(values[:: max(1, len(block) // _ORIGIN_ROWS)], axis=0)
        origin, roots = sample[len(sample) // 2].copy(), None if block.weights is None else np.sqrt(block.weights)
        if len(block) < _LEAST_ASPECT * size:
            return cls(origin, shifted(values, origin, roots))
        upper, tiles = np.zeros((size, size), order="F"), _tiles(len(block), size)

        def tile(rows: slice) -> Array:
            return shifted(values[rows], origin, None if roots is None else roots[rows])

        with np.errstate(all="ignore"):  # Squares that overflow only rule out the Gram matrix.
            for part in map(tile, tiles):
                upper += part.T @ part
            if _factor_gram(upper, values, origin):
                return cls(origin, upper)
        upper[:] = 0
        for part in map(tile, tiles):
            _absorb(upper, part)
        return cls(origin, upper)


@saveable("Moments")
@dataclass(eq=False)
class Moments:
    """The reduced form of all rows so far."""

    origin: Array
    upper: Array
    """The triangle R of √W·[1, Z − origin]."""
    cross: Array
    """SᵀW·[1, Z − origin]. Like `gram`, it may have spare rows of zeros for levels that are yet to appear."""
    gram: Array = field(default_factory=lambda: np.zeros((0, 0), order="F"))
    """SᵀWS."""
    rows: int = 0
    dropped: int = 0
    entries: int = 0
    """The number of nonzeros in S."""

    @classmethod
    def empty(cls, n_dense: int) -> Moments:
        """The moments of no rows, for this many dense predictors and targets together."""
        return cls(np.zeros(n_dense), np.zeros((n_dense + 1, n_dense + 1), order="F"), np.zeros((0, n_dense + 1)))

    def add(self, block: Rows, reduced: Reduced) -> None:
        """Take in a block. Its reduced form is used up."""
        self._add_dense(reduced)
        self.rows, self.dropped = self.rows + len(block), self.dropped + block.dropped
        if block.sparse is not None and len(block):
            width, roots = block.sparse.shape[1], None if block.weights is None else np.sqrt(block.weights)
            sparse = scaled_rows(block.sparse, roots)
            self._widen(width)
            add_sparse_gram(sparse, self.gram)
            self.cross[:width] += sparse.T @ shifted(block.values, self.origin, roots)
            self.entries += sparse.nnz

    def merge(self, other: Moments) -> None:
        """Take in the moments of other rows, which are used up."""
        self._add_dense(Reduced(other.origin, other.upper))
        _move_origin(other.cross, other.origin, self.origin)
        self._widen(width := len(other.gram))
        self.gram[:width, :width] += other.gram
        self.cross[:width] += other.cross
        self.rows += other.rows
        self.dropped += other.dropped
        self.entries += other.entries

    def spreads(self, n_targets: int, *, centred: bool) -> Array:
        """The weighted norm of each target, about its mean or about zero."""
        targets = self.upper[:, -n_targets:]
        mean = targets[0] + self.upper[0, 0] * self.origin[-n_targets:]
        return np.asarray(np.hypot(column_norms(targets[1:]), 0 if centred else mean))

    def _add_dense(self, reduced: Reduced) -> None:
        # The heavier side gives the origin, which therefore lies near the weighted mean of both.
        if np.linalg.norm(reduced.rows[:, 0]) > abs(self.upper[0, 0]):
            _move_origin(self.upper[:1], self.origin, reduced.origin)
            _move_origin(self.cross, self.origin, reduced.origin)
            self.origin = reduced.origin
        for rows in _tiles(*reduced.rows.shape):
            _move_origin(reduced.rows[rows], reduced.origin, self.origin)
            _absorb(self.upper, reduced.rows[rows])

    def _widen(self, width: int) -> None:
        if width > (old := len(self.gram)):
            # Some spare room keeps the copying in proportion when each block brings a few new levels.
            width = max(width, old + old // 8)
            gram, self.gram = self.gram, np.zeros((width, width), order="F")
            self.gram[:old, :old] = gram
            self.cross = np.vstack([self.cross, np.zeros((width - old, self.cross.shape[1]))])


def _tiles(n_rows: int, n_cols: int) -> list[slice]:
    return pieces(slice(0, n_rows), max(_LEAST_TILE_ROWS, _TILE_VALUES // n_cols))


def _absorb(upper: Array, rows: Array) -> None:
    lapack.absorb_rows(upper, np.zeros((len(upper), 0), order="F"), rows, np.zeros((len(rows), 0), order="F"))


def _move_origin(rows: Array, old: Array, new: Array) -> None:
    """Turn linear combinations of the rows of [1, Z − old] into the same combinations of [1, Z − new]."""
    rows[:, 1:] += rows[:, :1] * (old - new)


def _factor_gram(gram: Array, values: Array, origin: Array) -> bool:
    """Replace a block's Gram matrix by its Cholesky factor. Returns False if that would not be accurate."""
    lengths = np.sqrt(gram.diagonal())
    constant = np.flatnonzero(lengths[1:] == 0)  # A partition key, for one, is constant in every block.
    if any((values[:, column] != origin[column]).any() for column in constant):
        return False
    lengths[constant + 1] = 1
    if not ((lengths > SAFE_SIZE) & (lengths < 1 / SAFE_SIZE)).all():
        return False
    gram /= lengths
    gram /= lengths[:, np.newaxis]
    np.fill_diagonal(gram, 1)
    if not lapack.cholesky(gram):
        return False
    gram[np.tri(len(gram), k=-1, dtype=bool)] = 0
    inverse = np.eye(len(gram), order="F")
    lapack.solve_triangular(gram, inverse)
    lengths[constant + 1] = 0
    gram *= lengths
    return bool(np.einsum("ij,ij->i", inverse, inverse).max() <= _GRAM_INFLATION)
