"""Lower and upper bounds on x."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.paging.scale import Scale

MANY_SOLUTIONS = (
    "The columns of A that no bound holds in place are dependent, or nearly so, so x may be only one of many "
    "solutions. A ridge would single out one."
)


@dataclass(frozen=True, eq=False)
class Bounds:
    """lower ≤ x ≤ upper. Both arrays broadcast against x, and are infinite where there is no bound."""

    lower: Array
    upper: Array

    def scaled(self, scale: Scale, n_rhs: int) -> Bounds:
        """The bounds on the x of the scaled system, with a column for each right-hand side."""
        shape = len(self.lower), n_rhs
        return Bounds(*(scale.solution_in(np.broadcast_to(side, shape)) for side in (self.lower, self.upper)))

    def column(self, j: int) -> Bounds:
        """The bounds on one column of x, as vectors."""
        return Bounds(self.lower[:, j], self.upper[:, j])

    def clip(self, x: Array) -> Array:
        return np.asarray(np.clip(x, self.lower, self.upper))

    def binding(self, x: Array, gradient: Array, margin: Array | float = 0.0) -> Array:
        """True where x is at a bound, against which the gradient Aᵀr pushes it with at least this force."""
        pushed = ((x <= self.lower) & (gradient <= -margin)) | ((x >= self.upper) & (gradient >= margin))
        return np.asarray(pushed | (self.lower == self.upper))

    def projected(self, x: Array, gradient: Array) -> Array:
        """The projected gradient, which is zero only at a solution.

        Like the gradient of a problem without bounds, it satisfies ‖Ae‖² ≤ |gᵀe| for the error e of x. So the
        acceptance test and its estimates of the error hold as they are.
        """
        return np.where(self.binding(x, gradient), 0.0, gradient)
