"""Conjugate gradients for (M + σI)·v = c with many shifts σ ≥ 0, from the products that M alone needs.

A shift leaves the Krylov space as it is, so its residual is a multiple ζ of the unshifted one (Jegerlehner, 1996).
Each column of c has its own recurrence. Only the leading columns keep a solution; the others yield scalars.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import ROUNDING
from oocsolve.linalg.products import inner_products


@saveable("ShiftedCG")
@dataclass(eq=False)
class ShiftedCG:
    """The recurrences. The small arrays have a row for each shift, and a column for each column of c.

    With `scales` S, the iteration is that of S·M·S, in which norms are then taken, and the only shift must be zero.
    """

    shifts: Array
    scales: Array | float
    residual: Array
    direction: Array
    """The block by which M is multiplied next."""
    directions: dict[int, Array]
    """The directions of the leading columns, for each shift that is still wanted."""
    squares: Array
    """‖residual‖²."""
    floor: Array
    """A column stops once its `squares` are down to these, as further steps would follow only rounding errors."""
    carry: Array
    """β/α of the last step."""
    multiples: Array
    """ζ."""
    ratios: Array
    """The factor by which the last step changed ζ."""
    lengths: Array
    """‖direction‖² for each shift, as a multiple of its ‖residual‖²."""
    energies: Array
    """cᴴv, which grows to cᴴ(M + σI)⁻¹c."""
    inverses: Array
    """The trace of (M + σI)⁻¹ on the Krylov space, which bounds its norm once the space has met every eigenvalue."""
    iterations: int = 0

    @classmethod
    def of(cls, sides: Array, solved: int, shifts: Array, scales: Array | float = 1.0) -> ShiftedCG:
        """Start from v = 0. The first `solved` columns of c, which is overwritten, keep a solution."""
        direction, shape = sides * scales**2, (len(shifts), sides.shape[1])
        squares = inner_products(sides, direction).real
        directions = {place: direction[:, :solved].copy() for place in range(len(shifts))}
        return cls(
            shifts,
            scales,
            sides,
            direction,
            directions,
            squares,
            floor=ROUNDING**2 * squares,
            carry=np.zeros(len(squares)),
            multiples=np.ones(shape),
            ratios=np.ones(shape),
            lengths=np.ones(shape),
            energies=np.zeros(shape),
            inverses=np.zeros(shape),
        )

    @property
    def at_rest(self) -> Array:
        """Whether each column has stopped."""
        return ~(self.squares > self.floor)

    def step(self, product: Array, solutions: list[Array]) -> None:
        """Make a step, given M·direction, which is overwritten. Each shift's entry of `solutions` moves in place."""
        curvature = inner_products(self.direction, product).real
        self.floor[~(curvature > 0)] = np.inf
        moving = ~self.at_rest
        alpha = np.divide(self.squares, curvature, out=np.zeros(len(moving)), where=moving)
        self.ratios = 1 / (1 + alpha * (self.shifts[:, np.newaxis] + self.carry * (1 - self.ratios)))
        alphas = alpha * self.ratios
        self.energies += alphas * self.multiples**2 * self.squares
        self.inverses += alphas * self.lengths
        self.multiples *= self.ratios

        product *= alpha
        self.residual -= product
        scaled = np.multiply(self.residual, self.scales**2, out=product)
        earlier, self.squares = self.squares, inner_products(self.residual, scaled).real
        beta = np.divide(self.squares, earlier, out=np.zeros(len(moving)), where=moving)
        self.carry = np.divide(beta, alpha, out=np.zeros(len(moving)), where=moving)
        betas = beta * self.ratios**2
        self.lengths = 1 + betas * self.lengths
        self.direction *= beta
        self.direction += scaled
        for place, direction in self.directions.items():
            leading = slice(direction.shape[1])
            solutions[place] += alphas[place, leading] * direction
            direction *= betas[place, leading]
            direction += self.multiples[place, leading] * scaled[:, leading]
        self.iterations += 1
