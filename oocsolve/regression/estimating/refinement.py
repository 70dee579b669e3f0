"""How many digits rounding has cost a regression, and the extra pass that restores them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.pacing import pieces
from oocsolve.regression.estimating.arithmetic import EPSILON, column_norms, shifted
from oocsolve.regression.estimating.root import Root
from oocsolve.regression.reading.rows import Pass, Rows

# The errors of a factor are this many roundings of each column, as an allowance for long sums.
_ROUNDING = 8 * EPSILON
# Below this variance inflation factor, a coefficient with few correct digits is merely close to zero.
_HARMLESS_INFLATION = 1e3
_TILE_VALUES = 1 << 14


@dataclass(frozen=True, eq=False)
class Solution:
    """The coefficients of the columns of a `Root`, and the norm of the weighted residuals, for each target."""

    x: Array
    residual_norms: Array


@dataclass(frozen=True, eq=False)
class Doubt:
    """Estimates of the errors that rounding has left in a solution."""

    coefficients: Array
    """The absolute error of each coefficient, or zero where conditioning is not to blame for it."""
    residuals: Array
    """The relative error of each target's residual sum of squares, which sparse columns obtain by subtraction."""
    spreads: float
    """The relative error of the standard errors, which no pass restores. Sparse columns square their condition."""

    @classmethod
    def of(cls, root: Root, inverse: Array, solution: Solution) -> Doubt:
        """The first-order bounds for errors in each column that are relative to the column's length."""
        spreads, residuals = column_norms(inverse.T), solution.residual_norms
        roots_of_inflation, terms = spreads * root.lengths, solution.x * root.lengths[:, np.newaxis]
        sizes = np.hypot(column_norms(root.side), residuals) + column_norms(terms)
        sparse_sizes = column_norms(terms[root.n_dense :])
        in_dense = roots_of_inflation[: root.n_dense].max(initial=0) * residuals
        in_sparse = roots_of_inflation[root.n_dense :].max(initial=0) * sizes
        inflated = spreads * (roots_of_inflation**2 > _HARMLESS_INFLATION)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            cancelled = np.where(sparse_sizes > 0, (sparse_sizes / residuals) * (sizes / residuals), 0)
        of_spreads = _ROUNDING * float(roots_of_inflation[root.n_dense :].max(initial=0)) ** 2
        return cls(_ROUNDING * np.outer(inflated, sizes + in_dense + in_sparse), _ROUNDING * cancelled, of_spreads)

    def exceeds(self, solution: Solution, tolerance: float) -> bool:
        return bool((self.coefficients > tolerance * abs(solution.x)).any() or (self.residuals > tolerance).any())


def residuals_of(root: Root, x: Array, rows: Rows) -> tuple[Array, Array]:
    """The dense columns of X for these rows, and the unweighted residuals, both in the precision of x."""
    centred = shifted(rows.values, root.origin.astype(x.dtype), ones=root.intercept)
    dense = centred[:, : root.n_dense]
    residuals = centred[:, root.n_dense :] - dense @ x[: root.n_dense]
    if rows.sparse is not None:
        residuals -= rows.sparse @ x[root.n_dense :]
    return dense, residuals


def refine(root: Root, inverse: Array, solution: Solution, read: Pass) -> Solution:
    """One step of the corrected seminormal equations (Björck, 1987), in extended precision where there is any."""
    x = solution.x.astype(np.longdouble)

    def sums(block: Rows) -> tuple[Array, Array]:
        gradient, squares = np.zeros_like(x), np.zeros_like(x, shape=x.shape[1])
        for part in pieces(slice(0, len(block)), max(1, _TILE_VALUES // block.values.shape[1])):
            rows = block.take(part)
            dense, residuals = residuals_of(root, x, rows)
            weighted = residuals if rows.weights is None else residuals * rows.weights[:, np.newaxis]
            gradient[: root.n_dense] += dense.T @ weighted
            if rows.sparse is not None:
                gradient[root.n_dense :] += rows.sparse.T @ weighted
            squares += (weighted * residuals).sum(axis=0)
        return gradient, squares

    gradient, squares = np.zeros_like(x), np.zeros_like(x, shape=x.shape[1])
    for of_gradient, of_squares in read(sums):
        gradient += of_gradient
        squares += of_squares
    with np.errstate(over="ignore", invalid="ignore"):
        move = inverse.T @ gradient.astype(float)
        norms = np.sqrt(np.maximum(squares - (move.astype(x.dtype) ** 2).sum(axis=0), 0)).astype(float)
    # Products of huge values overflow here, though they did not in the factor.
    return Solution(solution.x + inverse @ move, norms) if np.isfinite(move).all() else solution
