"""The factored path for a wide A, which is streamed by columns, and the pass that it makes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import EPSILON, Check
from oocsolve.linalg.factor import Factor
from oocsolve.linalg.pacing import pieces
from oocsolve.linalg.pencil import Pencil
from oocsolve.linalg.products import assemble, norms, row_squares, squared_norms
from oocsolve.linalg.reductions import Square
from oocsolve.linalg.rounding import error_of_wide
from oocsolve.linalg.system import ColumnSystem
from oocsolve.methods.qr.solver import ACCURATE
from oocsolve.methods.ridges.factored import Correction, FactoredPath
from oocsolve.methods.ridges.solver import side_by_side
from oocsolve.paging.reader import Group


@saveable("WidePathTotal")
@dataclass(eq=False)
class _WideTotal:
    """A·x, and the pieces of x and of the squared lengths of A's columns, each with the number of its first row."""

    product: Array
    xs: list[tuple[int, Array]] = field(default_factory=list)
    squares: list[tuple[int, Array]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _WideProducts:
    """The pass over the columns of A that adds Aᴴ·update to x, and computes A·x."""

    x: Array
    update: Array

    def start(self) -> _WideTotal:
        return _WideTotal(np.zeros_like(self.update))

    def add(self, total: _WideTotal, group: Group) -> None:
        x = self.x[group.start : group.stop] + (group.rows @ self.update.conj()).conj()
        total.product += group.rows.T @ x
        total.xs.append((group.start, x))
        total.squares.append((group.start, row_squares(group.rows)))

    def merge(self, total: _WideTotal, other: _WideTotal) -> None:
        total.product += other.product
        total.xs += other.xs
        total.squares += other.squares


class WidePath(FactoredPath):
    """The path for a wide A with no penalty, which is streamed by columns. It solves (AAᴴ + λI)·y = b for x = Aᴴy.

    y is kept within the range of A, since the rest of it grows as 1/λ, and would add only rounding errors to x.
    """

    system: ColumnSystem

    def _reduced_rhs(self, factor: Factor, total: Square) -> tuple[Array, Array]:
        """b does not go through the factor; see `_with_rhs`."""
        return total.side, np.zeros(self.system.n_rhs)

    def _with_rhs(self, pencil: Pencil) -> Pencil:
        """With no penalty, the directions of the pencil are the left singular vectors of A, of other lengths."""
        lengths = np.maximum(norms(pencil.basis), np.finfo(float).tiny)[:, np.newaxis]
        return replace(pencil, side=(self.system.rhs.conj().T @ pencil.basis).conj().T / lengths)

    def _begin(self, pencil: Pencil, place: int) -> None:
        y = pencil.solve_normal(self._path.ridges[place], self.system.rhs, self._triangles.rank)
        self.state.duals[place] = y, y

    def _measure(self, places: list[int]) -> Steps[list[Check]]:
        xs, updates = [self._path.xs[place] for place in places], [self.state.duals[place][1] for place in places]
        products = _WideProducts(side_by_side(xs), side_by_side(updates))
        total = yield from self._data.reduce(products)
        assemble(total.xs, products.x)
        return list(self._wide_checks(places, products.x, total))

    def _wide_checks(self, places: list[int], xs: Array, total: _WideTotal) -> Iterator[Check]:
        rhs, path, squares = self.system.rhs, self._path, assemble(total.squares, np.empty(len(xs)))
        for place, columns in zip(places, pieces(slice(0, xs.shape[1]), self.system.n_rhs), strict=True):
            path.xs[place] = x = xs[:, columns]
            ridge, residual = path.ridges[place], rhs - total.product[:, columns]
            sums = self._sums(ridge, x, None, squares)
            stacked = np.sqrt(squared_norms(residual) + ridge * sums.x_squared)
            yield Check(stacked, norms(rhs), sums, residual_vector=residual, data_residual=norms(residual))

    def _correction(self, pencil: Pencil, place: int, check: Check) -> Correction:
        """This also completes the check: the gradient is Aᴴ·misfit, whose norm is that of R·misfit."""
        assert check.residual_vector is not None
        ridge, y, triangles = self._path.ridges[place], self.state.duals[place][0], self._triangles
        misfit = check.residual_vector - ridge * y
        check.sums.gradient_squared = squared_norms(triangles.data @ misfit)
        step = pencil.solve_normal(ridge, misfit, triangles.rank)
        image = triangles.data @ step  # It has the norm of the change in x, and Rᴴ·image is the change in Ax.
        moved, removed = norms(image), norms((image.conj().T @ triangles.data).T)
        conditioning = pencil.conditioning(ridge, self._lengths(ridge), triangles.rank)
        error = error_of_wide(conditioning, check, self.system.acceptance, y, moved, removed)
        x_norm = np.maximum(np.sqrt(check.sums.x_squared), np.finfo(float).tiny)
        change = float(np.max(np.maximum(moved / x_norm, removed / check.size)))
        return Correction(step, change, error, change <= max(ACCURATE, EPSILON * conditioning.of_residual.scaled))

    def _correct(self, place: int, step: Array) -> None:
        self.state.duals[place] = self.state.duals[place][0] + step, step
