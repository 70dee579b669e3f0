"""Least squares for many series that share a small A, where each series has gaps of its own.

Let M = [A; √λL] = QR. A series that keeps the rows S has the normal equations G·Rx = Q_Sᴴb with G = Q_SᴴQ_S. Since Q is
orthonormal, G is only as ill-conditioned as the gaps make it, whatever the condition of A. Matrix products give the G
of all patterns of gaps at once. Each x is then measured on the rows of A itself, and refined by the corrected
seminormal equations. A series that is near to rank-deficient, or whose x is in any doubt, is left unsettled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import EPSILON, ROUNDING, Acceptance, Check
from oocsolve.linalg.bounds import Bounds
from oocsolve.linalg.products import ColumnSums, count_heavy, norms, squared_norms
from oocsolve.linalg.rounding import gradient_noise

# G carries errors of about ε, so with ‖G⁻¹‖ below this each refinement gains at least five digits.
_LARGEST_INVERSE = 1e10
# The most ‖D·M⁺‖ of a series, where D holds the lengths of its columns. It is far from where the rank is in question.
_LARGEST_SENSITIVITY = 1e9
# The estimated error at which an x is accepted, before any refinement and after each.
_ACCEPTED_ERRORS = (1e-11, 1e-11, 1e-6)
# A step below this share of ‖Dx‖ is rounding, so a refinement is then tried only if the error is above the second.
_SETTLED_STEP, _SETTLED_ERROR = 64 * EPSILON, 1e-8
# With the norms of b and of A's columns within this factor of 1, no square that the test needs leaves float64's range.
_RANGE = 1e50
# The products of pairs of Q's columns are formed for this many rows at a time.
_PAIR_ROWS = 128
# For each series, `Series.fit` holds so many arrays of that many rows, of size d × d and of size d, and single numbers.
_TILE_ARRAYS, _SQUARE_ARRAYS, _SHORT_ARRAYS, _NUMBERS = 3, 6, 14, 40
# The numbers that the kernels and NumPy's buffers take, however few the series.
_KERNEL_NUMBERS = 2048
# Making a `Series` holds this many arrays of M's size.
_MATRIX_COPIES = 6


@dataclass(frozen=True, eq=False)
class Fitted:
    """The results for some series. Each field has an entry, or in `x` a column, for each."""

    x: Array
    """NaN where a series has too few values, or is not settled."""
    is_settled: Array
    """True if x has passed the acceptance test, or if the series has too few values."""
    is_solved: Array
    """False where a verified x is only a least-squares solution."""
    residual: Array
    """‖b − Ax‖. Like `rhs`, which is ‖b‖, and `error`, it is zero where x is NaN."""
    rhs: Array
    error: Array

    @classmethod
    def unsettled(cls, n_cols: int, count: int, dtype: np.dtype[np.generic]) -> Fitted:
        x = np.full((n_cols, count), np.nan, dtype)
        return cls(x, np.zeros(count, bool), np.ones(count, bool), *np.zeros((3, count)))


@dataclass(frozen=True, eq=False)
class _Patterns:
    """What depends only on the gaps. The first axis of each field runs over the patterns of gaps."""

    inverse: Array
    """G⁻¹."""
    squares: Array
    """The squared lengths of the columns of M_S, which are D²."""
    of_residual: Array
    """‖M_S⁺‖_F and ‖D·M_S⁺‖_F, as in `Conditioning`."""
    of_gradient: Array
    """‖HD‖_F and ‖DHD‖_F, for H = (M_SᴴM_S)⁻¹."""
    is_sound: Array


@dataclass(frozen=True, eq=False)
class _Slab:
    """Some series that are being worked on. Their `columns` are in increasing order, and count from `start` in b."""

    b: Array
    start: int
    columns: Array
    kinds: Array
    """The number of each one's pattern of gaps."""
    rhs: Array
    """‖b‖."""
    x: Array


class Series:
    """The factored matrix, which any number of threads may use to fit series."""

    def __init__(
        self, rows: Array, penalty: Array, counted: Array, fewest: int, acceptance: Acceptance, bounds: Bounds | None
    ) -> None:
        """`penalty` is √λL, which may have no rows. A series needs `fewest` values in the rows that are `counted`."""
        self._rows, self._penalty, self._fewest = np.ascontiguousarray(rows), penalty, fewest
        self._acceptance, self._bounds = acceptance, bounds
        # A pattern of gaps is known by the sum of its rows' random labels, which wraps round at 64 bits.
        labels = np.random.default_rng(0).integers(-(2**63), 2**63, len(rows))
        self._labels = np.column_stack([counted, labels * counted])
        stacked = np.vstack([rows, penalty])
        with np.errstate(all="ignore"):
            lengths = norms(stacked)
        self.is_usable = bool(_is_in_range(lengths).all() and _is_in_range(norms(rows).max()))
        """False if M itself is near to rank-deficient, is of extreme size or is not finite."""
        if self.is_usable:
            stacked /= lengths
            triangle = np.linalg.qr(stacked, "r")
            self.is_usable = bool(np.linalg.svd(triangle, compute_uv=False)[-1] * _LARGEST_SENSITIVITY > 1)
        if self.is_usable:
            # Unlike the Q of Householder's method, M·R⁻¹ is as accurate in a short row as in a long one.
            self._to_x = np.linalg.inv(triangle) / lengths[:, np.newaxis]
            self._basis, beneath = self._rows @ self._to_x, penalty @ self._to_x
            self._penalty_gram = _adjoint(beneath) @ beneath
            squares = squared_norms(self._rows.T)[:, np.newaxis]
            self._heavy_rows = count_heavy(squares.sum(axis=0), squared_norms(squares))

    @staticmethod
    def held_bytes(n_rows: int, n_cols: int, itemsize: int) -> int:
        """The most bytes that a `Series` takes, if M has this shape."""
        return _MATRIX_COPIES * n_rows * (n_cols + 2) * itemsize

    @staticmethod
    def working_bytes(n_rows: int, n_cols: int, itemsize: int) -> tuple[int, int]:
        """The bytes that `fit` allocates for any number of series, and those for each series."""
        each = (
            max(n_rows, _TILE_ARRAYS * min(n_rows, _PAIR_ROWS))
            + _SQUARE_ARRAYS * n_cols**2
            + _SHORT_ARRAYS * n_cols
            + _NUMBERS
        )
        return (2 * min(n_rows, _PAIR_ROWS) * n_cols * (n_cols + 2) + _KERNEL_NUMBERS) * itemsize, each * itemsize

    def fit(self, b: Array, start: int, stop: int) -> Fitted:
        """Fit these columns of a C-ordered b, each to the rows in which it is not NaN."""
        from oocsolve.linalg.series_kernels import project

        count, dtype = stop - start, np.result_type(self._rows, b)
        fitted = Fitted.unsettled(self._rows.shape[1], count, dtype)
        marks, sizes, side = np.zeros((2, count), np.int64), np.zeros((2, count)), np.zeros_like(fitted.x)
        project(b, start, self._basis, self._labels, marks, sizes, side)
        is_short, is_zero = marks[0] < self._fewest, sizes[0] == 0
        fitted.is_settled[:] = is_short & np.isfinite(sizes[0])
        if not is_short.all():
            with np.errstate(all="ignore"):
                _, firsts, kinds = np.unique(marks[1], return_index=True, return_inverse=True)
                patterns, rhs = self._patterns(b, start + firsts), np.sqrt(sizes[1])
                is_open = patterns.is_sound[kinds] & ~is_short & (_is_in_range(rhs) | is_zero)
                x = self._solved(patterns.inverse[kinds], side)
                self._settle(fitted, _Slab(b, start, np.arange(count), kinds, rhs, x), patterns, is_open)
        return fitted

    def _patterns(self, b: Array, columns: Array) -> _Patterns:
        """Factor for the gaps of each of these columns."""
        count, n_cols = len(columns), self._rows.shape[1]
        gram, squares = np.tile(self._penalty_gram, (count, 1, 1)), np.tile(squared_norms(self._penalty), (count, 1))
        for top in range(0, len(b), _PAIR_ROWS):
            basis, rows, kept = (each[top : top + _PAIR_ROWS] for each in (self._basis, self._rows, b))
            kept = kept.take(columns, axis=1)
            pairs, kept = basis.conj()[:, :, np.newaxis] * basis[:, np.newaxis, :], (kept == kept).astype(float).T
            gram += (kept @ pairs.reshape(len(pairs), -1).view(float)).view(gram.dtype).reshape(gram.shape)
            squares += kept @ abs(rows) ** 2
        is_regular = np.linalg.slogdet(gram).sign != 0
        gram[~is_regular] = np.eye(n_cols)
        inverse = np.linalg.inv(gram)
        del gram
        spread = abs(self._to_x @ inverse @ _adjoint(self._to_x))
        variances = np.einsum("pii->pi", spread)
        of_residual = np.sqrt([variances.sum(axis=1), np.einsum("pi,pi->p", variances, squares)]).T
        shares = np.einsum("pij,pij,pj->pi", spread, spread, squares)
        of_gradient = np.sqrt([shares.sum(axis=1), np.einsum("pi,pi->p", shares, squares)]).T
        is_sound = is_regular & (np.linalg.norm(inverse, axis=(1, 2)) < _LARGEST_INVERSE)
        is_sound &= of_residual[:, 1] < _LARGEST_SENSITIVITY
        is_sound &= np.logical_not(self._acceptance.is_collinear_as_stored(cast(Any, 1 / of_residual[:, 1])))
        return _Patterns(inverse, squares, of_residual, of_gradient, is_sound)

    def _settle(self, fitted: Fitted, slab: _Slab, patterns: _Patterns, is_open: Array) -> None:
        """Measure and refine the open series, and enter those that pass. An x outside the bounds does not.

        The first round takes the other series along, since that costs less than gathering the open ones.
        """
        acceptance = self._acceptance
        for accepted_error in _ACCEPTED_ERRORS:
            x, kinds, squares = slab.x, slab.kinds, patterns.squares[slab.kinds].T
            check = self._check(slab, squares)
            step = self._solved(patterns.inverse[kinds], _adjoint(self._to_x) @ check.gradient)
            seen = np.array([norms(step), norms(step * np.sqrt(squares))])
            error = self._error(check, seen, patterns, kinds)
            if self._bounds is not None:
                is_open &= (self._bounds.clip(x) == x).all(axis=0)
            is_final = (seen[1] <= _SETTLED_STEP * check.size) & (error <= _SETTLED_ERROR)
            passes = is_open & acceptance.met(check, trusted=True) & (is_final | (error <= accepted_error))
            of_data = replace(check, residual=check.reported_residual)
            is_solved, done = acceptance.solved(of_data, acceptance.floor(check, trusted=True)), slab.columns[passes]
            fitted.x[:, done], fitted.error[done] = x[:, passes], error[passes]
            fitted.residual[done], fitted.rhs[done] = of_data.residual[passes], slab.rhs[passes]
            fitted.is_settled[done], fitted.is_solved[done] = True, is_solved[passes]
            if not len(rest := np.flatnonzero(is_open & ~passes)):
                return
            slab = _Slab(slab.b, slab.start, slab.columns[rest], kinds[rest], slab.rhs[rest], (x + step)[:, rest])
            is_open = is_open[rest]

    def _solved(self, inverse: Array, side: Array) -> Array:
        """R⁻¹G⁻¹ times each column of `side`."""
        return np.asarray(self._to_x @ np.einsum("kij,jk->ik", inverse, side))

    def _check(self, slab: _Slab, squares: Array) -> Check:
        """Measure x on the rows of A. The rows of a ridge count in the check as those of a penalty do."""
        from oocsolve.linalg.series_kernels import measure

        x, b, start = np.ascontiguousarray(slab.x), slab.b, slab.start
        if slab.columns[-1] >= len(slab.columns):
            b, start = b.take(start + slab.columns, axis=1), 0
        beneath, data = self._penalty @ x, np.zeros(x.shape[1])
        gradient = np.ascontiguousarray(-(_adjoint(self._penalty) @ beneath))
        measure(b, start, self._rows, x, data, gradient)
        residual, sums = np.sqrt(data + squared_norms(beneath)), ColumnSums.of_each(squares, x, gradient)
        return Check(residual, slab.rhs, sums, gradient, data_residual=np.sqrt(data), heavy_rows=self._heavy_rows)

    def _error(self, check: Check, seen: Array, patterns: _Patterns, kinds: Array) -> Array:
        """The terms of `error_of_refined`, for each series. `seen` holds ‖step‖ and ‖D·step‖."""
        rows = self._acceptance.sharing_rows(check)
        in_residual = patterns.of_residual[kinds].T * (ROUNDING / np.sqrt(rows)) * check.size
        in_gradient = patterns.of_gradient[kinds].T * EPSILON * check.residual
        errors = seen + in_residual + gradient_noise(in_gradient, seen, rows)
        errors += patterns.of_gradient[kinds].T * self._acceptance.posing_error(check)
        return np.where(check.rhs == 0, EPSILON, self._acceptance.relative_error(check, *errors))


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def _is_in_range(sizes: Array) -> Array:
    return np.asarray((sizes > 1 / _RANGE) & (sizes < _RANGE))
