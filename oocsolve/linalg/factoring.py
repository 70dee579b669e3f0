"""Make a `Factor` from a Gram matrix or a Householder triangle, in place and in steps that can be saved.

Each public generator may be run again from its start, after a pause or after it has finished; see `Pacer`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack, pivoting
from oocsolve.linalg.factor import Factor, rank_cutoff
from oocsolve.linalg.null_space import NullFactoring, drop_rounding
from oocsolve.linalg.pacing import ENTRY_FLOPS, Pacer
from oocsolve.linalg.power import PowerIteration
from oocsolve.linalg.products import norms

GRAM_CONDITION = 1e6
"""The Gram matrix is used up to this scaled condition κ: each refinement then gains κ²ε, four digits."""
# A pivot of the scaled Gram matrix that is this small may be the rounding error of a sum over millions of rows.
_ROUNDING_PIVOT = 1e-9
# The pivots show a gap if the first that is dropped is below this share of the last that is kept.
_GAP = 1e-3
# A block of Cholesky's method has at least this many rows, so that its products run at nearly full speed.
_LEAST_ROWS = 32


class NoRoom(Exception):
    """The null space does not fit in the memory given."""

    def __init__(self, nullity: int) -> None:
        super().__init__(f"its null space, of dimension {nullity}, does not fit the budget")


@saveable("Factoring")
@dataclass(eq=False)
class Factoring:
    """A factor of a tall matrix M that is still being made."""

    factor: Factor
    pacer: Pacer
    needs_pivots: bool = False
    """Whether Cholesky's method without pivoting has broken down, or has given a factor that cannot be used."""
    estimates: dict[str, PowerIteration] = field(default_factory=dict)
    column_norms: Array | None = None
    """The norms by which pivoted QR chooses its columns."""
    null_vectors: Array | None = None
    """[−R₁⁻¹R₂; I] for the pivoted triangle [R₁ R₂], with its rows in the order of M's columns."""
    null: NullFactoring | None = None

    @classmethod
    def of_gram(cls, gram: Array) -> Factoring:
        """Begin on the upper triangle of conj(MᴴM), as the pass `Gram` leaves it."""
        return cls._of(gram, np.sqrt(gram.diagonal().real))

    @classmethod
    def of_triangle(cls, r: Array) -> Factoring:
        """Begin on the R of M = QR."""
        return cls._of(r, norms(r))

    @classmethod
    def _of(cls, upper: Array, lengths: Array) -> Factoring:
        empty = lengths == 0
        lengths[empty] = 1
        return cls(Factor(upper, lengths, empty, np.arange(len(upper)), len(upper)), Pacer.of(upper.dtype))

    @property
    def nullity(self) -> int:
        return len(self.factor.r) - self.factor.size

    def null_space_fits(self, memory: float) -> bool:
        """Whether this many bytes hold a basis of the null space, with its Q and R."""
        return (2 * len(self.factor.r) + 1.2 * self.nullity) * self.nullity * self.factor.r.itemsize <= memory

    def cholesky(self, *, keep_copy: bool = False) -> Steps[bool]:
        """Factor the Gram matrix. Returns False if it is too ill-conditioned for refinement to restore its digits.

        With `keep_copy`, the lower triangle keeps the scaled Gram matrix for `pivoted_cholesky`.
        """
        r, size = self.factor.r, len(self.factor.r)

        def factor_rows(rows: slice) -> bool:
            height, panel = rows.stop - rows.start, r[rows, rows.start :]
            if rows.start:
                lapack.subtract_from_panel(r[: rows.start, rows.start :], panel)
            self.needs_pivots = not lapack.cholesky(panel[:, :height])
            if not self.needs_pivots:
                lapack.solve_triangular(panel[:, :height], panel[:, height:], op="C")
            return self.needs_pivots

        yield from self._scale(is_gram=True)
        if keep_copy:
            yield from self.pacer.in_blocks("copy", size, 4 * ENTRY_FLOPS * size, lambda rows: pivoting.mirror(r, rows))
        yield from self.pacer.in_blocks("cholesky", size, size**2 / 2, factor_rows, least=_LEAST_ROWS)
        if not self.needs_pivots:
            self.needs_pivots = not (yield from self._scaled_condition("unpivoted")) <= GRAM_CONDITION
        return not self.needs_pivots

    def pivoted_cholesky(self) -> Steps[bool]:
        """Factor the copy of the Gram matrix with pivoting, after `cholesky` has failed.

        Returns whether the pivots fall from a part within `GRAM_CONDITION` straight to the level of rounding. That
        only suggests the rank: the Gram matrix cannot tell a singular value of 1e-9 from zero.
        """
        factor, r, size = self.factor, self.factor.r, len(self.factor.r)

        def restore(columns: slice) -> None:
            pivoting.mirror(r.T, columns)
            np.fill_diagonal(r[columns, columns], 1)

        def factor_rows(rows: slice) -> bool:
            factor.size = pivoting.pivoted_cholesky(r, factor.order, rows, _ROUNDING_PIVOT)
            return bool(factor.size < rows.stop)

        yield from self.pacer.in_blocks("restore", size, 4 * ENTRY_FLOPS * size, restore)
        yield from self.pacer.in_blocks("pivoted cholesky", size, 1.5 * size**2, factor_rows, least=_LEAST_ROWS)
        pivots = r.diagonal().real
        if not (0 < factor.size < size and pivots[factor.size] <= _GAP * pivots[factor.size - 1] ** 2):
            return False
        return (yield from self._scaled_condition("pivoted")) <= GRAM_CONDITION

    def triangle(self, side: Array, memory: float) -> Steps[Factor]:
        """Make the factor from a Householder triangle, with column pivoting if that is nearly singular.

        `side` holds Qᴴb, and is updated in place to match. Raises `NoRoom` if the null space needs more than `memory`
        bytes.
        """
        factor, cutoff = self.factor, rank_cutoff(len(self.factor.r))
        yield from self._scale(is_gram=False)
        if self.column_norms is None:
            is_regular = abs(factor.r.diagonal()).min() > cutoff
            if is_regular and (yield from self._scaled_condition("unpivoted")) * cutoff < 1:
                return (yield from self.finish())
            self.column_norms = np.ones((2, len(factor.r)))
        yield from self._pivoted_qr(side, self.column_norms)
        factor.size = int((abs(factor.r.diagonal()) > cutoff).sum())
        if not self.null_space_fits(memory):
            raise NoRoom(self.nullity)
        yield from self._scaled_condition("pivoted")
        yield from self.find_null_vectors()
        return (yield from self.finish())

    def find_null_vectors(self) -> Steps[Array]:
        """Set and return `null_vectors`."""
        r, order, size = self.factor.r, self.factor.order, self.factor.size
        if self.null_vectors is None:
            self.null_vectors = np.zeros((len(r), self.nullity), r.dtype, "F")
        vectors = self.null_vectors

        def solve(block: slice) -> None:
            weights = np.array(r[:size, size:][:, block], order="F")
            lapack.solve_triangular(r[:size, :size], weights)
            vectors[order[:size], block] = np.negative(weights, out=weights)
            vectors[order[size:][block], np.arange(block.start, block.stop)] = 1

        yield from self.pacer.in_blocks("null vectors", self.nullity, size**2 + 8 * ENTRY_FLOPS * size, solve, least=8)
        return vectors

    def mix_null_vectors(self) -> Array:
        """Set `null_vectors` to one random combination of them, to stand for a null space that does not fit."""
        r, order, size = self.factor.r, self.factor.order, self.factor.size
        if self.null_vectors is None:
            mixture = np.random.default_rng(0).standard_normal((self.nullity, 1)) / math.sqrt(self.nullity)
            weights = np.asfortranarray(r[:size, size:] @ mixture)
            lapack.solve_triangular(r[:size, :size], weights)
            self.null_vectors = np.empty((len(r), 1), r.dtype)
            self.null_vectors[order] = np.vstack([-weights, mixture])
        return self.null_vectors

    def finish(self) -> Steps[Factor]:
        """Give the factor its null space, if null vectors were found, and its condition in the user's units."""
        factor, vectors = self.factor, self.null_vectors
        if vectors is not None and vectors.size:
            flops = 4 * ENTRY_FLOPS * len(vectors)
            yield from self.pacer.in_blocks("clean", self.nullity, flops, lambda part: drop_rounding(vectors[:, part]))
            self.null = self.null or NullFactoring.of(vectors)
            factor.null = yield from self.null.steps(factor.lengths, self.pacer)
        factor.condition = yield from self._condition("plain", scaled=False)
        return factor

    def _scale(self, *, is_gram: bool) -> Steps[None]:
        """Scale the matrix to that of unit columns."""
        r, lengths, empty = self.factor.r, self.factor.lengths, self.factor.empty

        def scale(columns: slice) -> None:
            part = r[: columns.stop, columns]
            part /= lengths[columns]
            if is_gram:
                part /= lengths[: columns.stop, np.newaxis]
                if r.dtype.kind == "c":
                    np.conjugate(part, out=part)
            r[columns, columns][empty[columns], empty[columns]] = 1

        return self.pacer.in_blocks("scale", len(r), 4 * ENTRY_FLOPS * len(r), scale)

    def _pivoted_qr(self, side: Array, column_norms: Array) -> Steps[None]:
        factor, size = self.factor, len(self.factor.r)

        def factor_columns(columns: slice) -> None:
            if columns.stop - columns.start == size:
                factor.order = lapack.pivoted_qr(factor.r, side)
            else:
                lapack.pivoted_qr_columns(factor.r, side, factor.order, column_norms, columns)

        # Choosing a column reads all of the matrix that is left.
        flops = ENTRY_FLOPS * size**2 / 2 + 8 * side.size
        return self.pacer.in_blocks("pivoted qr", size, flops, factor_columns, least=4)

    def _scaled_condition(self, name: str) -> Steps[float]:
        self.factor.scaled_condition = yield from self._condition(name, scaled=True)
        return self.factor.scaled_condition

    def _condition(self, name: str, *, scaled: bool) -> Steps[float]:
        """σ_max / σ_rank of M, or of M with unit columns. The estimates are stored under this name."""
        factor = self.factor
        if not factor.rank:
            return 1.0
        largest = yield from self._eigenvalue(f"{name} largest", lambda v: factor.apply_gram(v, scaled=scaled))
        inverse = yield from self._eigenvalue(f"{name} inverse", lambda v: factor.apply_inverse(v, scaled=scaled))
        return math.sqrt(largest) * math.sqrt(inverse)

    def _eigenvalue(self, name: str, apply: Callable[[Array], Array]) -> Steps[float]:
        r = self.factor.r
        power = self.estimates.setdefault(name, PowerIteration.start(len(r), r.dtype))
        while power.vector is not None:
            power.step(apply)
            yield from self.pacer.spend(ENTRY_FLOPS * len(r) * (len(r) + 8 * self.nullity))
        return power.value
