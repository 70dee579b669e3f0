"""The triangular factor of a regression's columns, without those that are collinear with the columns before them.

Columns are taken in a fixed order, with no pivoting, so that the column which is named as collinear is the later one:
the intercept, the dense columns, and then the sparse ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.linalg import lapack
from oocsolve.linalg.factor import rank_cutoff
from oocsolve.linalg.pacing import pieces
from oocsolve.regression.estimating.arithmetic import EPSILON, SAFE_SIZE, column_norms
from oocsolve.regression.estimating.moments import Moments

# A column that was computed from others, or printed with 15 digits, is this far from them, relative to its values.
DATA_ROUNDING = 16 * EPSILON
# The relative error of a cross-product that has been summed over one block and then over many.
_SUM_ROUNDING = 1e-11
# A pivot above this share of its column's square is not rounding, even if one row in 10⁸ has that level.
_CLEAR_PIVOT = 1e-3
# Columns span a constant if they leave less than this share of a column of ones, by reflections or by cross-products.
_CONSTANT_IN_DENSE, _CONSTANT_IN_SPARSE = 1e-12, 1e-6
_PANEL = 128


@dataclass(frozen=True, eq=False)
class Root:
    """R and Qᵀy for √W·X = QR, where X is [1, dense columns − origin, sparse columns]."""

    upper: Array
    """R. The row of a collinear column is that of the identity, so that solving gives the column no coefficient."""
    kept: Array
    """False for each collinear column."""
    side: Array
    residual_norms: Array
    origin: Array
    """What was subtracted from the dense predictors and the targets. It is zero if `constant` is empty."""
    intercept: bool
    constant: range
    """The columns whose coefficients make up for the origin, since they add up to one: the intercept, or levels."""
    n_dense: int
    """The number of dense columns, with the intercept."""
    lengths: Array
    """The norm of each column of √W·X."""
    spans_constant: bool
    """Whether a column of ones is a combination of the columns, even if there is no intercept."""

    @classmethod
    def of(
        cls,
        moments: Moments,
        n_targets: int,
        sparse: Array,
        *,
        intercept: bool,
        noise: Array | float = 0.0,
        n_levels: int = 0,
    ) -> Root:
        """Factor the dense columns and these sparse ones. `noise` is the norm of any known error in each dense one.

        Without an intercept, the first `n_levels` sparse columns add up to one, and serve in the intercept's place.
        """
        n_dense = len(moments.origin) - n_targets + intercept
        constant = range(1) if intercept else range(n_dense, n_dense + n_levels)
        origin = moments.origin if constant else np.zeros_like(moments.origin)
        work, cross = np.array(moments.upper, order="F"), moments.cross[sparse]
        raw = np.hypot(column_norms(work), work[0, 0] * np.append(0, moments.origin))
        if not constant:
            work[0, 1:] += work[0, 0] * moments.origin
            cross[:, 1:] += cross[:, :1] * moments.origin
        if not intercept:  # The ones become one more target, which shows whether the columns span a constant.
            work, cross, raw = np.roll(work, -1, axis=1), np.roll(cross, -1, axis=1), raw[1:]
        size = n_dense + len(sparse)
        lengths = np.append(column_norms(work[:, :n_dense]), np.sqrt(moments.gram.diagonal()[sparse]))
        noise = noise + rank_cutoff(size) * lengths[:n_dense] + DATA_ROUNDING * raw[:n_dense]
        upper, kept = np.zeros((size, size), order="F"), np.zeros(size, bool)
        side = np.zeros((size, len(work) - n_dense), order="F")
        rank = _reflect_in_order(work, noise, upper, kept)
        side[kept], norms = work[:rank, n_dense:], column_norms(work[rank:, n_dense:])
        del work
        if len(sparse):
            _check_sizes(lengths[n_dense:], cross)
            _eliminate_in_order(moments.gram, sparse, cross[:, :n_dense], lengths, upper, kept)
            rest = np.asfortranarray(cross[:, n_dense:] - upper[:n_dense, n_dense:].T @ side[:n_dense])
            lapack.solve_triangular(upper[n_dense:, n_dense:], rest, op="T")
            side[n_dense:] = rest * kept[n_dense:, np.newaxis]
            explained = column_norms(side[n_dense:])
            norms = np.sqrt(np.maximum(norms - explained, 0)) * np.sqrt(norms + explained)
        limit = (_CONSTANT_IN_SPARSE if len(sparse) else _CONSTANT_IN_DENSE) * abs(moments.upper[0, 0])
        spans_constant = bool(constant) or bool(norms[-1] <= limit)
        side, norms = side[:, :n_targets], norms[:n_targets]
        return cls(upper, kept, side, norms, origin, intercept, constant, n_dense, lengths, spans_constant)

    @property
    def rank(self) -> int:
        return int(self.kept.sum())

    @property
    def predictor_origin(self) -> Array:
        return self.origin[: self.n_dense - self.intercept]

    @property
    def target_origin(self) -> Array:
        return self.origin[self.n_dense - self.intercept :]

    def solve(self, side: Array) -> Array:
        """R⁻¹·side, with zero for each collinear column."""
        x = np.asfortranarray(side * self.kept[:, np.newaxis])
        lapack.solve_triangular(self.upper, x)
        return x

    def inverse(self) -> Array:
        """V = R⁻¹, with zeros for the collinear columns, so that VVᵀ is the inverse of XᵀWX for the others."""
        from scipy.linalg.lapack import dtrtri

        inverse: Array = dtrtri(self.upper)[0] if self.upper.size else self.upper.copy()
        inverse[:, ~self.kept] = 0
        return inverse

    def about_zero(self, whole: Array, rows: slice) -> Array:
        """A copy of some rows of the coefficients or of V, with the predictors' origin moved back to zero."""
        moved = np.array(whole[rows])
        first, stop = (max(edge - rows.start, 0) for edge in (self.constant.start, self.constant.stop))
        if len(moved[first:stop]):
            moved[first:stop] -= self.predictor_origin @ whole[self.intercept : self.n_dense]
        return moved


def _reflect_in_order(work: Array, noise: Array, upper: Array, kept: Array) -> int:
    """Make the dense part of R from a triangle with at most one subdiagonal, and return its rank.

    A column is collinear if its distance from the earlier ones is within the noise of the combination that is
    nearest to it. `work` is left holding Qᵀ times its other columns.
    """
    rank, tau = 0, np.empty(1)
    for j in range(len(noise)):
        upper[kept, j], rest = work[:rank, j], work[rank : j + 2, j : j + 1]
        doubt = column_norms((_combination(upper, j) * noise[: j + 1])[:, np.newaxis])
        if column_norms(rest) <= doubt:
            upper[j, j] = 1
            continue
        if rest[1:].any():
            lapack.factor_qr(rest, tau)
            lapack.reflect(rest, tau, work[rank : j + 2, j + 1 :], adjoint=True)
        upper[j, j], kept[j], rank = rest[0, 0], True, rank + 1
    return rank


def _eliminate_in_order(gram: Array, sparse: Array, cross: Array, lengths: Array, upper: Array, kept: Array) -> None:
    """Complete R for the sparse columns by Cholesky's method, a panel of rows at a time."""
    n_dense, size = cross.shape[1], len(upper)
    coupling = upper[:n_dense, n_dense:]
    coupling[:] = cross.T
    lapack.solve_triangular(upper[:n_dense, :n_dense], coupling, op="T")
    coupling[~kept[:n_dense]] = 0
    for rows in pieces(slice(n_dense, size), _PANEL):
        panel, height = upper[rows, rows.start :], rows.stop - rows.start
        later = sparse[rows.start - n_dense :]
        panel[:] = gram[np.ix_(later[:height], later)]
        if rows.start:
            lapack.subtract_from_panel(upper[: rows.start, rows.start :], panel)
        for i, j in enumerate(range(rows.start, rows.stop)):
            row = panel[i, i:height]
            row -= panel[:i, i] @ panel[:i, i:height]
            panel[i + 1 :, i] = 0
            kept[j] = not _is_rounding(row[0], upper, j, lengths, n_dense)
            row[:] = row / np.sqrt(row[0]) if kept[j] else np.arange(len(row)) == 0
        lapack.solve_triangular(panel[:, :height], panel[:, height:], op="T")
        panel[~kept[rows], height:] = 0


def _is_rounding(pivot: float, upper: Array, j: int, lengths: Array, n_dense: int) -> bool:
    """Whether the squared distance of sparse column j from the earlier columns is within the error of their sums."""
    if not _SUM_ROUNDING * lengths[j] ** 2 < pivot <= _CLEAR_PIVOT * lengths[j] ** 2:
        return bool(pivot <= _SUM_ROUNDING * lengths[j] ** 2)
    terms = _combination(upper, j) * lengths[: j + 1]
    return bool(pivot <= _SUM_ROUNDING * np.linalg.norm(terms[n_dense:]) * np.linalg.norm(terms))


def _combination(upper: Array, j: int) -> Array:
    """The coefficients, ending in 1, of column j less its projection on the earlier columns."""
    earlier = -upper[:j, j]
    lapack.apply_triangle(upper[:j, :j], earlier, inverse=True)
    return np.append(earlier, 1)


def _check_sizes(lengths: Array, cross: Array) -> None:
    vanished = (lengths < SAFE_SIZE) & cross.any(axis=1)
    if vanished.any() or not (np.isfinite(cross).all() and (lengths < 1 / SAFE_SIZE).all()):
        raise InputError(
            f"The sparse columns or the weights have values beyond {SAFE_SIZE:g} to {1 / SAFE_SIZE:g}, whose squares "
            "cannot be summed. Change their units."
        )
