"""A store of orthonormal vectors, to which new ones are made orthogonal."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array

# One round of Gram–Schmidt is enough if it leaves this share of the squared length ("twice is enough").
_KEPT = 0.5


class Remainder(NamedTuple):
    """A vector's length before and after it was made orthogonal, and a sample of its rounding error."""

    before: float
    after: float
    noise: complex


@saveable("Directions")
@dataclass(eq=False)
class Directions:
    """A ring buffer of the last `capacity` vectors pushed, one in each row."""

    rows: Array
    noise: Array
    """A sample of each row's rounding error, in units of ε. It follows the same recurrence as the row."""
    pushed: int = 0

    @classmethod
    def empty(cls, capacity: int, length: int, dtype: np.dtype[Any]) -> Directions:
        return cls(np.zeros((capacity, length), dtype), np.zeros(capacity, dtype))

    @property
    def capacity(self) -> int:
        return len(self.rows)

    @property
    def count(self) -> int:
        return min(self.pushed, self.capacity)

    def push(self, unit: Array, noise: complex = 0.0) -> None:
        place = self.pushed % self.capacity
        self.rows[place], self.noise[place] = unit, noise
        self.pushed += 1

    def clear(self) -> None:
        self.pushed = 0

    def remove_from(self, vector: Array, metric: Callable[[Array], Array] = lambda v: v) -> Remainder:
        """Make a vector orthogonal to the store, in place.

        The inner product is ⟨a, b⟩ = aᴴ·metric(b).
        """
        rows = self.rows[: self.count]
        first = square = float(np.vdot(vector, metric(vector)).real)
        noise = math.sqrt(first) * math.cos(self.pushed**2)  # Any sequence without a pattern serves.
        for _ in range(2 if self.count else 0):
            weights = (rows @ metric(vector).conj()).conj()
            vector -= weights @ rows
            noise -= weights @ self.noise[: self.count]
            before, square = square, float(np.vdot(vector, metric(vector)).real)
            if square >= _KEPT * before:
                break
        return Remainder(math.sqrt(first), math.sqrt(square), noise)
