"""A triangular factor of a tall matrix M, with its rank, its condition and its null space.

Rank is decided on columns scaled to unit length, so that units do not matter; the minimum norm is taken in
the user's own variables. All of it is done in the triangle's own memory, but for the null space.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg import lapack
from oocsolve.linalg.acceptance import Sensitivity
from oocsolve.linalg.products import norms
from oocsolve.linalg.rounding import Conditioning

GRAM_CONDITION = 1e6
"""The Gram matrix is used up to this scaled condition κ: each refinement then gains κ²ε, four digits."""
# Power iteration stops when a step changes the estimate by less than this share, or after this many steps. A condition
# number is needed to only a digit or two.
_ESTIMATE_TOLERANCE = 0.002
_ESTIMATE_STEPS = 24
# With this many random vectors, an estimate of a Frobenius norm is three times too low about once in a thousand.
_SAMPLES = 8


def rank_cutoff(n_cols: int) -> float:
    """The singular value below which a matrix with unit columns counts as rank-deficient.

    Exactly dependent columns leave 1e-16 to 1e-14, more when there are more of them, whatever the number
    of rows; the worst full-rank problem in NIST's reference sets has 6e-10.
    """
    return 2e-13 * max(1.0, math.sqrt(n_cols) / 16)


class NoRoom(Exception):
    """The null space does not fit in the memory given."""


@saveable("Factor")
@dataclass(eq=False)
class Factor:
    """The factorisation (M / lengths)[:, order] = Q·r, without Q. Only the first `size` rows of r count."""

    r: Array
    lengths: Array
    """The norm of each column of M, with 1 for a column of zeros."""
    empty: Array
    """True for each column of zeros. These stand in r as unit vectors, which keeps them out of the null basis."""
    order: Array
    size: int
    null: tuple[Array, Array, Array] | None = None
    """A basis N of the null space, and the Q and R of N."""
    scaled_condition: float = math.inf
    """The condition number of M with its columns at unit length."""
    condition: float = math.inf

    @property
    def rank(self) -> int:
        return self.size - int(self.empty.sum())

    @classmethod
    def from_gram(cls, gram: Array) -> Factor | None:
        """Factor MᴴM in place. Returns None if it is too ill-conditioned for refinement to restore its digits."""
        factor = cls._scaling(gram, np.sqrt(gram.diagonal().real), both_sides=True)
        if not lapack.cholesky(gram):
            return None
        factor.scaled_condition = factor._condition(factor.lengths)
        if not factor.scaled_condition <= GRAM_CONDITION:
            return None
        factor.condition = factor._condition(np.ones(factor.size))
        return factor

    @classmethod
    def from_triangle(cls, r: Array, side: Array, memory: float) -> Factor:
        """Build the factor in place from the R of M = QR, with column pivoting if R is nearly singular.

        `side` holds Qᴴb, and is updated in place to match. Raises `NoRoom` if the null space needs more than `memory`
        bytes.
        """
        factor = cls._scaling(r, norms(r), both_sides=False)
        cutoff = rank_cutoff(len(r))
        if abs(r.diagonal()).min() > cutoff:
            factor.scaled_condition = factor._condition(factor.lengths)
        if not factor.scaled_condition * cutoff < 1:
            factor.order = lapack.pivoted_qr(r, side)
            factor.size = int((abs(r.diagonal()) > cutoff).sum())
            factor._find_null_space(cutoff, memory)
            factor.scaled_condition = factor._condition(factor.lengths)
        factor.condition = factor._condition(np.ones(len(r)))
        return factor

    def solve(self, side: Array, anchor: Array | None = None) -> Array:
        """The least-squares solution that is nearest to `anchor` (or to zero), given `side` = Qᴴb."""
        x = self._back_substitute(np.array(side[: self.size], order="F"))
        return self.project(x) if anchor is None else self.project(x) + (anchor - self.project(anchor))

    def solve_normal(self, gradient: Array) -> Array:
        """(MᴴM)⁺·gradient, for a gradient in the row space."""
        return self.project(self._basic(gradient))

    def project(self, x: Array) -> Array:
        """The part of x in the row space.

        What is removed is a combination of N itself, not of its Q, so M·x keeps its digits however unequal
        the columns' lengths are.
        """
        x = np.where(self.empty[:, np.newaxis], 0, x)
        if self.null is not None:
            basis, q, r = self.null
            for _ in range(2):
                weights = np.asfortranarray((x.conj().T @ q).conj().T)
                lapack.solve_triangular(r, weights)
                x -= basis @ weights
        return x

    def sensitivity(self, lengths: Array | None = None) -> Sensitivity:
        """‖M⁺‖_F and ‖D·M⁺‖_F, where D holds these lengths, or else those of M's columns."""
        return Sensitivity.of_samples(self.solve(self._samples()), self.lengths if lengths is None else lengths)

    def conditioning(self) -> Conditioning:
        """What the estimates of rounding error need to know of M."""
        errors = self.solve_normal(self.project(self._samples() * self.lengths[:, np.newaxis]))
        of_gradient = Sensitivity.of_samples(errors, self.lengths)
        return Conditioning(self.sensitivity(), of_gradient, self.lengths, deficient=self.null is not None)

    def _samples(self) -> Array:
        return np.random.default_rng(0).standard_normal((len(self.r), _SAMPLES)).astype(self.r.dtype)

    @classmethod
    def _scaling(cls, upper: Array, lengths: Array, *, both_sides: bool) -> Factor:
        """Scale a triangle, or with `both_sides` a Gram matrix, to unit columns in place, and wrap it in a factor."""
        empty = lengths == 0
        lengths[empty] = 1
        upper /= lengths
        if both_sides:
            upper /= lengths[:, np.newaxis]
        upper[empty, empty] = 1
        return cls(upper, lengths, empty, np.arange(len(upper)), len(upper))

    def _find_null_space(self, cutoff: float, memory: float) -> None:
        """Set `null` from the pivoted triangle [R₁ R₂], whose null space is spanned by [−R₁⁻¹R₂; I]."""
        from scipy.linalg import qr

        n_cols, size = len(self.r), self.size
        nullity = n_cols - size
        if not nullity:
            return
        if (2 * n_cols + 1.2 * nullity) * nullity * self.r.itemsize > memory:
            raise NoRoom(f"its null space, of dimension {nullity}, does not fit the budget")
        weights = np.array(self.r[:size, size:], order="F")
        lapack.solve_triangular(self.r[:size, :size], weights)
        basis = np.zeros((n_cols, nullity), self.r.dtype, "F")
        for j, column in enumerate(weights.T):
            # Rounding noise on a short column would become a large entry once the scaling is undone.
            basis[self.order[:size], j] = np.where(abs(column) > cutoff / math.sqrt(n_cols), -column, 0)
            basis[self.order[size + j], j] = 1
        del weights, column
        basis /= self.lengths[:, np.newaxis]
        basis /= norms(basis)
        q, r = qr(basis.copy("F"), mode="economic", overwrite_a=True, check_finite=False)
        self.null = basis, q, np.asfortranarray(r)

    def _back_substitute(self, values: Array) -> Array:
        """Solve with the leading triangle, overwriting `values`, and undo the pivoting and the scaling."""
        lapack.solve_triangular(self.r[: self.size, : self.size], values)
        x = np.zeros((len(self.r), values.shape[1]), self.r.dtype)
        x[self.order[: self.size]] = values
        x /= self.lengths[:, np.newaxis]
        return x

    def _basic(self, gradient: Array) -> Array:
        """Solve the normal equations in the pivot columns alone."""
        values = np.asfortranarray((gradient / self.lengths[:, np.newaxis])[self.order[: self.size]])
        lapack.solve_triangular(self.r[: self.size, : self.size], values, op="C")
        return self._back_substitute(values)

    def _condition(self, units: Array) -> float:
        """σ_max / σ_rank of M / units, by power iteration on its Gram matrix and on the inverse."""
        if not self.rank:
            return 1.0
        scaled = units is self.lengths
        units = units[:, np.newaxis]
        weights = np.where(self.empty[:, np.newaxis], 0, self.lengths[:, np.newaxis] / units)
        r = self.r[: self.size]

        def forward(v: Array) -> Array:
            out = np.empty_like(v)
            out[self.order] = ((r @ (weights * v)[self.order]).conj().T @ r).conj().T
            return np.asarray(weights * out)

        def inverse(v: Array) -> Array:
            if scaled:
                return np.where(weights > 0, units * self._basic(units * weights * v), 0)
            return self.solve_normal(self.project(v))

        return math.sqrt(self._largest_eigenvalue(forward)) * math.sqrt(self._largest_eigenvalue(inverse))

    def _largest_eigenvalue(self, apply: Callable[[Array], Array]) -> float:
        """Estimate the largest eigenvalue of a positive semidefinite operator by power iteration."""
        v = np.random.default_rng(0).standard_normal((len(self.r), 1)).astype(self.r.dtype)
        v /= np.linalg.norm(v)
        value = 0.0
        for _ in range(_ESTIMATE_STEPS):
            v = apply(v)
            peak = float(abs(v).max())
            if not 0 < peak < math.inf:
                return math.inf
            v /= peak
            previous, value = value, peak * float(np.linalg.norm(v))
            v /= np.linalg.norm(v)
            if value - previous <= _ESTIMATE_TOLERANCE * value:
                break
        return value
