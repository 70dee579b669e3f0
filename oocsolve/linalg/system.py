"""The problem as a method sees it: scaled, paged, and able to check an x against all of the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import Acceptance, Check
from oocsolve.linalg.products import ColumnProducts, ColumnSums, RowProducts, assemble, norms
from oocsolve.paging.executor import Executor
from oocsolve.paging.pager import Pager
from oocsolve.storage.stores.scratch import PositionalFile


@dataclass(eq=False)
class System:
    """x is always (d, k) here, and everything is in one type, float64 or complex128."""

    shape: tuple[int, int]
    n_rhs: int
    dtype: np.dtype[Any]
    sparse: bool
    memory: int
    acceptance: Acceptance
    anchor: Array | None
    """The answer is the solution nearest to this; None is zero."""
    guess: Array | None
    """Where to start: x0, or what the method before this one reached."""
    seed: int
    unlimited: bool
    """The user set no limit on passes, so a hopeless run must end itself."""
    pager: Pager
    executor: Executor
    open_scratch: Callable[[int], PositionalFile]
    rhs: Array | None = None
    """All of b, when the groups are columns of A."""
    column_squares: Array | None = None
    """‖a_j‖², once a pass over rows has measured them."""

    @property
    def ridge(self) -> float:
        return self.acceptance.ridge

    @property
    def spare(self) -> int:
        return self.pager.paging.spare

    def zeros(self) -> Array:
        return np.zeros((self.shape[1], self.n_rhs), self.dtype)

    def first_x(self) -> Array:
        """A new array holding the starting point."""
        return self.zeros() if self.guess is None else self.guess.copy()

    def check(
        self, x: Array, *, keep_residual: bool = False, precise: bool = False, unit_rows: bool = False
    ) -> Steps[Check]:
        """Measure x in one pass. Over column groups that leaves the gradient to `complete`."""
        if self.rhs is not None:
            return (yield from self.check_columns(x))
        products = RowProducts(x, self.sparse, None, self.column_squares is None, keep_residual, precise, unit_rows)
        total = yield from self.executor.reduce(products)
        if total.column_squares is not None:
            self.column_squares = np.ascontiguousarray(total.column_squares)
        gradient = np.asfortranarray(total.gradient - self.ridge * x if self.ridge else total.gradient, self.dtype)
        check = self.assess(x, np.sqrt(total.residual_squares), np.sqrt(total.rhs_squares), gradient)
        if total.unit_squares is not None:
            check.unit_rows = np.sqrt(total.unit_squares)
        if keep_residual:
            check.residual_vector = assemble(total.pieces, np.empty((self.shape[0], self.n_rhs), self.dtype, "F"))
        return check

    def assess(self, x: Array, residual: Array, rhs: Array, gradient: Array) -> Check:
        """The check that has these norms of r and b, and this gradient."""
        assert self.column_squares is not None
        sums = ColumnSums.of(self.column_squares, self.ridge, x, gradient)
        return Check(residual, self._reference(rhs, sums), sums, gradient, homogeneous=rhs == 0)

    def check_columns(self, x: Array, update: Array | None = None) -> Steps[Check]:
        """Measure x + Aᴴ·update, which replaces x in place."""
        assert self.rhs is not None
        total = yield from self.executor.reduce(ColumnProducts(x, self.shape[0], self.ridge, update))
        assemble(total.pieces, x)
        residual = self.rhs - total.product
        rhs = norms(self.rhs)
        return Check(norms(residual), self._reference(rhs, total.sums), total.sums, None, residual, None, rhs == 0)

    def complete(self, x: Array, check: Check, *, trusted: bool) -> Steps[None]:
        """Measure the gradient of a check made by columns, unless the residual settles the matter."""
        unknown = self.rhs is not None and np.isinf(check.sums.gradient_squared).any()
        if unknown and not self.acceptance.met(check, trusted=trusted).all():
            products = ColumnProducts(x, self.shape[0], self.ridge, residual=check.residual_vector)
            check.sums = (yield from self.executor.reduce(products)).sums

    def _reference(self, rhs: Array, sums: ColumnSums) -> Array:
        if self.anchor is None or rhs.all():
            return rhs
        start = np.resize(norms(self.anchor), len(rhs))  # There may be a probe beside the columns of b.
        return np.where(rhs > 0, rhs, start * np.sqrt(sums.frobenius_squared / self.shape[1]))
