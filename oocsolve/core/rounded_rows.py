"""Rows of real numbers, rounded to 16-bit integers on a grid of each row's own."""

from __future__ import annotations

from dataclasses import dataclass

from oocsolve.core.types import Array

ROUNDED_SHARE = 0.25
"""The size of rounded rows beside those in float64."""


@dataclass(frozen=True, eq=False)
class RoundedRows:
    """The matrix whose row i is steps[i]·integers[i]."""

    integers: Array
    steps: Array
    squares: Array
    """The squared norm of each exact row, which is that of the rounded row to about five digits."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.integers.shape
