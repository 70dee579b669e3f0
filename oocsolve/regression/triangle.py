"""A least-squares problem reduced to a triangle as its rows arrive, in memory that does not grow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.steps import run_to_end
from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import Acceptance, Check
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factoring import Factoring
from oocsolve.linalg.products import ColumnSums, norms, squared_norms
from oocsolve.linalg.reductions import Householder, Square, tile_rows
from oocsolve.linalg.rounding import error_of_unrefined
from oocsolve.paging.scale import Magnitudes, Scale, shift, shifted


@saveable("Triangle")
@dataclass(eq=False)
class Triangle:
    """R and Qᴴb for all rows so far, in the scale that `largest` calls for."""

    square: Square
    largest: Array
    """The largest size seen in A, followed by that in each column of b."""
    rows: int = 0

    @classmethod
    def empty(cls, n_cols: int, n_rhs: int, dtype: np.dtype[Any]) -> Triangle:
        return cls(Square.zeros(n_cols, n_rhs, dtype), np.zeros(1 + n_rhs))

    @property
    def scale(self) -> Scale:
        return Magnitudes(self.largest).scale

    def copy(self, dtype: np.dtype[Any] | None = None) -> Triangle:
        upper, side = (np.array(part, dtype, order="F") for part in (self.square.upper, self.square.side))
        return Triangle(Square(upper, side, self.square.squares.copy()), self.largest.copy(), self.rows)

    def add(self, rows: Any, rhs: Array, sizes: Array, memory: int) -> None:
        """Take in unscaled rows, whose sizes `GroupReader.measure` gave."""
        self._widen(sizes, np.result_type(rows.dtype, rhs.dtype))
        scale = self.scale
        if scale.matrix:
            rows = rows.copy()
            shift(rows if isinstance(rows, np.ndarray) else rows.data, -scale.matrix)
        self._reduction(memory).absorb(self.square, rows, shifted(rhs, -scale.rhs))
        self.rows += len(rhs)

    def merge(self, other: Triangle, memory: int) -> None:
        """Take in another triangle, which is used up."""
        self._widen(other.largest, other.square.upper.dtype)
        other._widen(self.largest, self.square.upper.dtype)
        self._reduction(memory).merge(self.square, other.square)
        self.rows += other.rows

    def solve(self, acceptance: Acceptance, x0: Array | None, memory: int) -> tuple[Candidate, Acceptance, Scale]:
        """Return the checked answer, the acceptance test in the same scale, and that scale.

        No rows are needed, since ‖r‖² is ‖Qᴴb − Rx‖² plus the part of ‖b‖² that Q leaves out.
        """
        triangle, given = self, acceptance.objective
        with_ridge = np.append(max(given.penalty_norm, self.largest[0]), self.largest[1:])
        if Magnitudes(with_ridge).scale.matrix != self.scale.matrix:
            triangle = self.copy()
            triangle._widen(with_ridge, self.square.upper.dtype)
        scale, square, work = triangle.scale, triangle.square, triangle.copy().square
        anchor = None if x0 is None or given.is_penalised else scale.solution_in(x0)
        objective = given.scaled(scale.matrix)
        self._reduction(memory).add_penalty(work, objective)
        factor = run_to_end(Factoring.of_triangle(work.upper).triangle(work.side, memory - 2 * work.upper.nbytes))
        x = factor.solve(work.side, anchor)

        def residuals() -> tuple[Array, Array]:
            misfit = square.side - square.upper @ x
            return misfit, objective.gradient((misfit.conj().T @ square.upper).conj().T, x)

        if objective.is_penalised:
            # Reflections lose the digits of rows that are small beside later ones, as A's may be here.
            x += factor.solve_normal(residuals()[1])
        misfit, gradient = residuals()
        sums = ColumnSums.of(squared_norms(square.upper), objective, x, gradient)
        leftover = np.sqrt(square.squares)
        rhs = np.hypot(norms(square.side), leftover)
        check = Check(np.hypot(norms(misfit), leftover), rhs, sums, homogeneous=rhs == 0)
        acceptance = replace(acceptance, objective=objective)
        error = error_of_unrefined(factor.conditioning(), check, acceptance)
        return Candidate.of_factor(x, check, factor, acceptance, error), acceptance, scale

    def _reduction(self, memory: int) -> Householder:
        (n_cols, n_rhs), dtype = self.square.side.shape, self.square.side.dtype
        return Householder(n_cols, n_rhs, dtype, tile_rows(n_cols, dtype.itemsize, memory))

    def _widen(self, sizes: Array, dtype: np.dtype[Any]) -> None:
        """Rescale and promote the triangle to suit data of these sizes and this type. A change of scale is exact."""
        if not np.can_cast(dtype, self.square.upper.dtype):
            self.square = self.copy(dtype).square
        before = self.scale
        self.largest = np.maximum(self.largest, sizes)
        after = self.scale
        shift(self.square.upper, before.matrix - after.matrix)
        shift(self.square.side, before.rhs - after.rhs)
        shift(self.square.squares, 2 * (before.rhs - after.rhs))
