"""The normal equations of the smaller factors, once the largest has been eliminated, and their solution.

With D₀ the indicators of the largest factor and D those of the others, the matrix is DᵀWD − CᵀC, where
C = (D₀ᵀWD₀)^(−½)·D₀ᵀWD. For two factors it is the Laplacian of the graph in which workers who move link their firms.
It has a nonzero for each distinct pair of levels, so an iteration costs far less than a pass over the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from oocsolve.core.types import Array
from oocsolve.regression.estimating.arithmetic import scaled_rows
from oocsolve.regression.estimating.sparse_sums import BYTES_AN_ENTRY, SparseSums
from oocsolve.regression.reading.rows import Rows
from oocsolve.regression.reading.spool import Spool
from oocsolve.storage.matrices.cuts import cut_by_size

# The iteration ends when the preconditioned residual is this small beside the column that is being projected. The
# error of the projection is larger by at most the inverse root of the graph's spectral gap.
_TOLERANCE = 1e-13
# The equations are singular, so once rounding is all that is left, the residual grows again. That is recognised by
# growth by this factor from below this level.
_REBOUND, _NEAR_ROUNDING = 100, 1e-11
# A level whose diagonal entry is below this share of its weight lies within the levels of the largest factor.
_NESTED = 1e-12
# Without rounding, conjugate gradients end within a step for each level. Graphs that need more than the second
# number are long chains, on which the effects are barely identified.
_STEPS_A_LEVEL, _MOST_STEPS = 10, 20_000

_Piece = tuple[int, int, Array, Array, Array]
"""Some rows of a table of weights: the place of its factor, its first level, and the three arrays of CSR."""


@dataclass(frozen=True, eq=False)
class Factor:
    """An absorbed column."""

    name: str
    rows: Array
    """The number of rows at each level."""
    weights: Array
    """The weight of those rows."""


class Equations:
    """The matrix, in pieces that are held in memory or read from scratch at each step."""

    def __init__(self, factors: list[Factor], blocks: Iterable[Rows], pieces: Spool[_Piece], memory: int) -> None:
        """`factors` begins with the largest. `blocks` is read once for each piece, which takes `memory` to make."""
        self._factors, self._pieces = factors, pieces
        self._starts = list(accumulate((len(factor.rows) for factor in factors[1:]), initial=0))
        self._weights = np.concatenate([factor.weights for factor in factors[1:]])
        if len(factors) == 2:
            self._weights[:] = 0
        eliminated = np.zeros_like(self._weights)
        for place in range(len(factors) - 1):
            for first, table in self._tables(place, blocks, memory):
                if not place:
                    table = self._eliminated(table, factors[0].weights[first : first + table.shape[0]])
                    eliminated += np.bincount(table.indices, table.data**2, len(eliminated))
                pieces.append((place, first, table.data, table.indices, table.indptr))
        diagonal = self._weights - eliminated
        self._preconditioner = (1 / np.where(diagonal > _NESTED * self._weights, diagonal, np.inf))[:, np.newaxis]

    def solve(self, side: Array, sizes: Array) -> tuple[Array, bool]:
        """Solve for each column of `side`, which is used up. Returns the effects, and whether all converged.

        `sizes` are the norms of the columns of data from which `side` was made.
        """
        sizes = np.where(sizes > 0, sizes, 1)
        side /= sizes
        steps = min(_MOST_STEPS, _STEPS_A_LEVEL * len(side))
        effects, converged = _conjugate_gradients(self._apply, self._preconditioner, side, steps)
        effects *= sizes
        return effects, converged

    def _tables(self, place: int, blocks: Iterable[Rows], memory: int) -> Iterator[tuple[int, Any]]:
        """Yield the weight of each pair of a level of this factor and one of a later factor, in ranges of levels."""
        factor, later = self._factors[place], list(zip(self._factors[1:], self._starts, strict=False))[place:]
        most = sum(np.minimum(factor.rows, len(other.rows)) for other, _ in later)
        for low, high in pairwise(cut_by_size(np.append(0, np.cumsum(most)), memory // BYTES_AN_ENTRY)):
            sums = SparseSums((high - low, len(self._weights)))
            for rows in blocks:
                codes = rows.codes[factor.name]
                chosen = np.flatnonzero((codes >= low) & (codes < high))
                weights = np.ones(len(chosen)) if rows.weights is None else rows.weights[chosen]
                for other, start in later:
                    sums.add(codes[chosen] - low, rows.codes[other.name][chosen] + start, weights)
            yield low, sums.total()

    def _eliminated(self, table: Any, weights: Array) -> Any:
        """Turn a table of the largest factor into rows of C."""
        if len(self._factors) == 2:
            # A worker who stays at one firm adds as much to DᵀWD as to CᵀC, so is left out of both.
            movers = np.diff(table.indptr) > 1
            table, weights = table[movers], weights[movers]
            self._weights += table.sum(axis=0)
        return scaled_rows(table, 1 / np.sqrt(weights))

    def _apply(self, x: Array) -> Array:
        out: Array = self._weights[:, np.newaxis] * x
        for place, first, data, indices, offsets in self._pieces:
            table = csr_array((data, indices, offsets), (len(offsets) - 1, len(x)))
            if place:
                own = slice(start := self._starts[place - 1] + first, start + table.shape[0])
                out[own] += table @ x
                out += table.T @ x[own]
            else:
                out -= table.T @ (table @ x)
        return out


def _conjugate_gradients(
    apply: Callable[[Array], Array], preconditioner: Array, residual: Array, steps: int
) -> tuple[Array, bool]:
    """Run preconditioned conjugate gradients on each column, all in the same products."""
    x, direction = np.zeros_like(residual), preconditioner * residual
    energy = np.einsum("ij,ij->j", residual, direction)
    least, active = energy, energy > _TOLERANCE**2
    for _ in range(steps):
        if not active.any():
            break
        image = apply(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        active &= curvature > 0
        length = np.divide(energy, curvature, out=np.zeros_like(energy), where=active)
        x += length * direction
        residual -= length * image
        previous, energy = energy, np.einsum("ij,ij->j", residual, np.multiply(preconditioner, residual, out=image))
        least = np.minimum(least, energy)
        active &= (energy > _TOLERANCE**2) & ~((least < _NEAR_ROUNDING**2) & (energy > _REBOUND**2 * least))
        direction *= np.divide(energy, previous, out=np.zeros_like(energy), where=active)
        direction += image
    return x, bool((least < _NEAR_ROUNDING**2).all())
