"""Preconditioned conjugate gradients for G·v = c, from measured residuals alone.

Each iteration measures the residual c − G·t at one trial point t = v + p. Its difference from the residual at v is
G·p, which gives the exact line search and the next conjugate direction. So the pass that drives the iteration also
verifies the trial point, and rounding errors cannot accumulate in a recurrence.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.products import inner_products


@saveable("Conjugate")
@dataclass(eq=False)
class Conjugate:
    """An independent iteration for each column."""

    trial: Array
    direction: Array
    """p, the step from v to the trial point."""
    residual: Array
    """c − G·v."""
    product: Array
    """G·p."""
    length: Array
    """The multiple of p that takes v to the minimum along it."""

    @classmethod
    def at(cls, start: Array) -> Conjugate:
        """The first trial point is the start itself."""
        zeros = np.zeros_like(start)  # No array is changed in place, so they may share.
        return cls(start, zeros, zeros, zeros, np.zeros(start.shape[1]))

    @property
    def curvature(self) -> Array:
        """pᴴ·G·p."""
        return np.asarray(inner_products(self.direction, self.product).real)

    def measured(self, residual: Array) -> Array:
        """Take in the residual at the trial point. Returns the residual at the new v, to be preconditioned."""
        self.product = self.residual - residual
        # Without a direction, or with one whose curvature is lost in rounding, the trial point is the new v.
        self.length = 1 + _quotient(inner_products(self.direction, residual).real, self.curvature)
        self.residual = residual + (1 - self.length) * self.product
        return np.asarray(self.residual)

    def next_move(self, preconditioned: Array) -> tuple[Array, Array]:
        """The next direction, and the move from this trial point to the next, which estimates this one's error."""
        overlap = _quotient(inner_products(self.product, preconditioned), self.curvature)
        direction = preconditioned - overlap * self.direction
        return direction, (self.length - 1) * self.direction + direction

    def advance(self, direction: Array, move: Array, active: Array | bool = True) -> None:
        """Go to the next trial point in the active columns. The others stay at theirs, and start afresh from it."""
        self.trial, self.direction = self.trial + move * active, direction * active


def _quotient(top: Array, bottom: Array) -> Array:
    """top/bottom where bottom is positive, and 0 elsewhere."""
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))
