"""A triangular factor on which bounded problems are solved, in steps that can be saved. See `active_set`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import ROUNDING, Sensitivity
from oocsolve.linalg.bounds import Bounds
from oocsolve.linalg.factor import SAMPLES, Factor, rank_cutoff
from oocsolve.linalg.pacing import STEP_FLOPS
from oocsolve.linalg.rounding import Conditioning

# The search fetches each entry of R from memory, which takes as long as this many flops of a matrix product.
_ENTRY_FLOPS = 25
# A factor of a Gram matrix knows a column's distance from others only to about this.
_GRAM_CUTOFF = 1e-8
# Up to this scaled condition, the conditioning of all of A is a close enough bound on that of its free columns.
_MILD_CONDITION = 1e3
# A bound holds a variable firmly if its gradient is this many times the rounding errors in r.
_FIRM = 100


@saveable("BoundedSearch")
@dataclass(eq=False)
class Search:
    """The search from one x for the solution. The arrays like x have a row for each right-hand side."""

    x: Array
    gradient: Array
    """The gradient at `x`, over the lengths of the columns."""
    noise: Array
    firm: Array
    assesses: bool
    """Whether to sample the conditioning of the columns that no bound holds firmly."""
    place: Array = field(default_factory=lambda: np.zeros(6, np.int64))
    worst: Array = field(default_factory=lambda: np.zeros((2, 2)))


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of a search."""

    x: Array
    gradient: Array
    """The gradient there, as the factor predicts it."""
    conditioning: Conditioning
    scaled_condition: float
    has_loose_bound: Array
    """For each column of x, whether a variable is at a bound that does not hold it firmly."""
    is_unique: bool
    is_complete: bool
    """False if the search was cut short, so that x may be far from the solution."""


@saveable("BoundedFactor")
@dataclass(eq=False)
class BoundedFactor:
    """The triangle of a `Factor`, whose columns each search puts in another order."""

    rows: Array
    order: Array
    lengths: Array
    cutoff: float
    conditioning: Conditioning
    scaled_condition: float
    """That of all of A, which is infinite if A is rank-deficient."""

    @classmethod
    def of(cls, factor: Factor, *, from_gram: bool) -> BoundedFactor:
        """Take over the factor's memory. The factor cannot be used afterwards."""
        from oocsolve.linalg import active_set

        conditioning, rows, size = factor.conditioning(), factor.r.T, len(factor.r)
        active_set.store_by_rows(rows, factor.size)
        rows[:, factor.empty[factor.order]] = 0
        cutoff = _GRAM_CUTOFF if from_gram else rank_cutoff(size)
        condition = factor.scaled_condition if factor.rank == size else math.inf
        return cls(rows, factor.order.astype(np.int64), factor.lengths, cutoff, conditioning, condition)

    def transpose_times(self, values: Array) -> Array:
        """Mᵀ·Q·values, for the factored matrix M = Q·R."""
        product = np.empty_like(values)
        product[self.order] = self.rows.T @ values
        return product * self.lengths[:, np.newaxis]

    def gram_times(self, x: Array) -> Array:
        """MᵀM·x."""
        return self.transpose_times(self.rows @ (x * self.lengths[:, np.newaxis])[self.order])

    def begin(self, x: Array, gradient: Array, residual: Array, size: Array | None) -> Search:
        """A search from an x that has this gradient and ‖r‖. With the `size` of its check, the end is assessed."""
        scaled = np.divide(gradient.T, self.lengths, order="C")
        noise = ROUNDING * (residual + abs(scaled).max(axis=1))
        firm = _FIRM * ROUNDING * (residual if size is None else size)
        return Search(x.T.copy(), scaled, noise, firm, size is not None and self.scaled_condition > _MILD_CONDITION)

    def finish(self, search: Search, bounds: Bounds) -> Steps[Solution]:
        from oocsolve.linalg import active_set

        size = len(self.rows)
        samples = np.random.default_rng(0).standard_normal((SAMPLES * search.assesses, size))
        triangle, levels = (self.rows, self.order, self.lengths, self.cutoff), (search.noise, search.firm)
        points = search.x, search.gradient, bounds.lower.T.copy(), bounds.upper.T.copy()
        while True:
            work = STEP_FLOPS / _ENTRY_FLOPS
            active_set.search(triangle, points, levels, samples, (search.place, search.worst), work)
            if search.place[active_set.COLUMN] == len(search.x):
                break
            yield
        conditioning, condition = self.conditioning, self.scaled_condition
        if search.assesses:
            of_residual, of_gradient = (Sensitivity(*pair) for pair in np.sqrt(search.worst / SAMPLES).tolist())
            conditioning = Conditioning(of_residual, of_gradient, self.lengths)
            condition = min(condition, math.sqrt(size) * of_residual.scaled)
        flags = not search.place[active_set.DEPENDENT], not search.place[active_set.EXHAUSTED]
        x, gradient = search.x.T, search.gradient.T
        is_loose = ((x <= bounds.lower) | (x >= bounds.upper)) & ~bounds.binding(x, gradient, search.firm)
        has_loose_bound = np.asarray(is_loose.any(axis=0))
        return Solution(x, gradient * self.lengths[:, np.newaxis], conditioning, condition, has_loose_bound, *flags)
