"""A triangular factor of a tall matrix M, with its rank, its condition and its null space.

Rank is decided on columns scaled to unit length, so that units do not matter; the minimum norm is taken in
the user's own variables. `factoring.py` makes a factor, in the triangle's own memory but for the null space.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg import lapack
from oocsolve.linalg.acceptance import Sensitivity
from oocsolve.linalg.rounding import Conditioning

SAMPLES = 8
"""With this many random vectors, an estimate of a Frobenius norm is three times too low about once in a thousand."""

NullSpace: TypeAlias = tuple[Array, Array, Array]
"""A basis N of the null space in the user's units, and the Q and R of N."""


def rank_cutoff(n_cols: int) -> float:
    """The singular value below which a matrix with unit columns counts as rank-deficient.

    Exactly dependent columns leave 1e-16 to 1e-14, more when there are more of them, whatever the number
    of rows; the worst full-rank problem in NIST's reference sets has 6e-10.
    """
    return 2e-13 * max(1.0, math.sqrt(n_cols) / 16)


def remove_null_part(null: NullSpace, x: Array) -> None:
    """Make x orthogonal to the null space, in place.

    What is removed is a combination of N itself, not of its Q, so M·x keeps its digits however unequal
    the columns' lengths are.
    """
    basis, q, r = null
    for _ in range(2):
        weights = np.asfortranarray((x.conj().T @ q).conj().T)
        lapack.solve_triangular(r, weights)
        x -= basis @ weights


@saveable("Factor")
@dataclass(eq=False)
class Factor:
    """The factorisation (M / lengths)[:, order] = Q·r, without Q. Only the first `size` rows of r count."""

    r: Array
    """The triangle. The entries below its diagonal are work space, and need not be zero."""
    lengths: Array
    """The norm of each column of M, with 1 for a column of zeros."""
    empty: Array
    """True for each column of zeros. These stand in r as unit vectors, which keeps them out of the null basis."""
    order: Array
    size: int
    null: NullSpace | None = None
    scaled_condition: float = math.inf
    """The condition number of M with its columns at unit length."""
    condition: float = math.inf
    sampled: Conditioning | None = None
    """The result of `conditioning`, once it has been computed."""

    @property
    def rank(self) -> int:
        return self.size - int(self.empty.sum())

    def solve(self, side: Array, anchor: Array | None = None) -> Array:
        """The least-squares solution that is nearest to `anchor` (or to zero), given `side` = Qᴴb."""
        x = self._back_substitute(np.array(side[: self.size], order="F"))
        return self.project(x) if anchor is None else self.project(x) + (anchor - self.project(anchor))

    def solve_normal(self, gradient: Array) -> Array:
        """(MᴴM)⁺·gradient, for a gradient in the row space."""
        return self.project(self.solve_in_pivots(gradient))

    def solve_in_pivots(self, gradient: Array) -> Array:
        """Solve the normal equations in the pivot columns alone."""
        values = np.asfortranarray((gradient / self.lengths[:, np.newaxis])[self.order[: self.size]])
        lapack.solve_triangular(self.r[: self.size, : self.size], values, op="C")
        return self._back_substitute(values)

    def project(self, x: Array) -> Array:
        """The part of x in the row space."""
        x = np.where(self.empty[:, np.newaxis], 0, x)
        if self.null is not None:
            remove_null_part(self.null, x)
        return x

    def sensitivity(self, lengths: Array | None = None) -> Sensitivity:
        """‖M⁺‖_F and ‖D·M⁺‖_F, where D holds these lengths, or else those of M's columns."""
        if lengths is None and self.sampled is not None:
            return self.sampled.of_residual
        return Sensitivity.of_samples(self.solve(self._samples()), self.lengths if lengths is None else lengths)

    def conditioning(self) -> Conditioning:
        """What the estimates of rounding error need to know of M."""
        if self.sampled is None:
            errors = self.solve_normal(self.project(self._samples() * self.lengths[:, np.newaxis]))
            of_gradient = Sensitivity.of_samples(errors, self.lengths)
            self.sampled = Conditioning(self.sensitivity(), of_gradient, self.lengths, deficient=self.null is not None)
        return self.sampled

    def apply_gram(self, v: Array, *, scaled: bool) -> Array:
        """MᴴM·v for one vector v, where M has unit columns if `scaled`."""
        weights = np.where(self.empty, 0, 1.0 if scaled else self.lengths)[:, np.newaxis]
        leading, rest = self.r[: self.size, : self.size], self.r[: self.size, self.size :]
        values = (weights * v)[self.order, 0]
        head, tail = values[: self.size], values[self.size :]
        lapack.apply_triangle(leading, head)
        head += rest @ tail
        tail[:] = (head.conj() @ rest).conj()
        lapack.apply_triangle(leading, head, op="C")
        out = np.empty_like(v)
        out[self.order, 0] = values
        return np.asarray(weights * out)

    def apply_inverse(self, v: Array, *, scaled: bool) -> Array:
        """(MᴴM)⁺·v for one vector v. If `scaled`, M is cut down to its pivot columns, at unit length."""
        pivots, leading = self.order[: self.size], self.r[: self.size, : self.size]
        lengths = self.lengths[:, np.newaxis]
        values = (np.where(self.empty[:, np.newaxis], 0, v) if scaled else self.project(v) / lengths)[pivots, 0]
        lapack.apply_triangle(leading, values, op="C", inverse=True)
        lapack.apply_triangle(leading, values, inverse=True)
        out = np.zeros_like(v)
        out[pivots, 0] = values
        return np.where(self.empty[:, np.newaxis], 0, out) if scaled else self.project(out / lengths)

    def _samples(self) -> Array:
        return np.random.default_rng(0).standard_normal((len(self.r), SAMPLES)).astype(self.r.dtype)

    def _back_substitute(self, values: Array) -> Array:
        """Solve with the leading triangle, overwriting `values`, and undo the pivoting and the scaling."""
        lapack.solve_triangular(self.r[: self.size, : self.size], values)
        x = np.zeros((len(self.r), values.shape[1]), self.r.dtype)
        x[self.order[: self.size]] = values
        x /= self.lengths[:, np.newaxis]
        return x
