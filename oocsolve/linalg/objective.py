"""What a solve minimises. Methods receive the objective as one value."""

from __future__ import annotations

import math
from dataclasses import dataclass

from oocsolve.core.types import Array


@dataclass(frozen=True)
class Objective:
    """The objective ‖b − Ax‖² + λ‖x‖², which is plain least squares for [A; √λI] and b followed by zeros."""

    ridge: float = 0.0
    """λ."""

    @property
    def is_penalised(self) -> bool:
        """Whether there is a penalty. The solution is then unique, and a small residual alone proves nothing."""
        return self.ridge > 0

    @property
    def penalty_norm(self) -> float:
        """√λ, the norm of the rows that the penalty adds to A."""
        return math.sqrt(self.ridge)

    def scaled(self, exponent: int) -> Objective:
        """The objective that has the same minimiser when A and b are divided by 2^exponent."""
        return Objective(math.ldexp(self.ridge, -2 * exponent))

    def penalty(self, x_squared: Array | float) -> Array | float:
        """λ‖x‖², given ‖x‖²."""
        return self.ridge * x_squared

    def gradient(self, data_gradient: Array, x: Array) -> Array:
        """Aᴴr − λx, given Aᴴr."""
        return data_gradient - self.ridge * x if self.ridge else data_gradient

    def column_squares(self, squares: Array) -> Array:
        """The squared lengths of the stacked matrix's columns, given those of A's."""
        return squares + self.ridge
