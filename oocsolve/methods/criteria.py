"""When an x is an answer. Methods ask this of their estimates, and the driver of what it has measured."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from oocsolve.methods.products import ColumnSums
from oocsolve.saveable import saveable
from oocsolve.storage.base import Array

EPSILON = float(np.finfo(float).eps)
ROUNDING = 4 * EPSILON
"""What a few roundings of each term leave in a sum, relative to the terms."""
# Where a method cannot vouch for the rank, a rounding floor above this share of b means that x is huge.
_HIGHEST_FLOOR = math.sqrt(EPSILON)


@saveable("Check")
@dataclass(eq=False)
class Check:
    """What one x gives on all of the data, for each right-hand side."""

    residual: Array
    """‖b − Ax‖."""
    rhs: Array
    """‖b‖; where that is zero, the size of A·x0."""
    sums: ColumnSums
    gradient: Array | None = None
    """Aᴴr − λx, if it was kept."""
    residual_vector: Array | None = None

    @property
    def relative_residual(self) -> float:
        residual, rhs = np.linalg.norm(self.residual), np.linalg.norm(self.rhs)
        return float(residual / rhs) if rhs else float(residual)

    @property
    def size(self) -> Array:
        """The size of x against which an error in it is weighed, with columns scaled to unit length."""
        return np.asarray(np.maximum(np.sqrt(self.sums.scaled_x_squared), np.maximum(self.rhs, np.finfo(float).tiny)))


@dataclass(frozen=True)
class Criteria:
    """The tests behind SOLVED and LEAST_SQUARES."""

    tol: float
    ridge: float
    width: int

    def floor(self, check: Check, *, trusted: bool) -> Array:
        """The residual that rounding alone explains, or zero where that would excuse a huge x.

        A direct method that has found the rank is `trusted` with the worst case, Σ‖a_j‖·|x_j|. Any other
        gets the typical case, in which errors add like a random walk over a vector unit's partial sums.
        """
        if trusted:
            return np.asarray(ROUNDING * (check.rhs + check.sums.reach))
        floor = ROUNDING * (1 + math.sqrt(self.width) / 32) * (check.rhs + np.sqrt(check.sums.scaled_x_squared))
        return np.where(floor <= _HIGHEST_FLOOR * check.rhs, floor, 0.0)

    def solved(self, check: Check, floor: Array | float) -> Array:
        return np.asarray(check.residual <= np.maximum(self.tol * check.rhs, floor))

    def stationary(self, check: Check, floor: Array | float, *, trusted: bool) -> Array:
        """Long columns can hide short ones from ‖Aᴴr‖, so an iteration must pass on scaled columns too."""
        slack, sums = max(self.tol, ROUNDING) * check.residual + floor, check.sums
        plain = np.sqrt(sums.gradient_squared) <= math.sqrt(sums.frobenius_squared) * slack
        scaled = np.sqrt(sums.scaled_gradient_squared) <= math.sqrt(self.width) * slack
        return np.asarray(plain & (scaled | trusted) & np.isfinite(slack))

    def met(self, check: Check, *, trusted: bool) -> Array:
        """Which right-hand sides have their answer. With a ridge, a small residual proves nothing."""
        floor = self.floor(check, trusted=trusted)
        stationary = self.stationary(check, floor, trusted=trusted)
        return stationary if self.ridge else stationary | self.solved(check, floor)
