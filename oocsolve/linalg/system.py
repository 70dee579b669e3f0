"""The problem as a method sees it: scaled, paged, and able to measure an x against all of the data."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from oocsolve.core.options import SolveOptions
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import Acceptance, Check
from oocsolve.linalg.bounds import Bounds
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.products import ColumnProducts, ColumnSums, ColumnTotal, RowProducts, RowTotal, assemble, norms
from oocsolve.paging.executor import Executor, PartialPass, Reduction, T, Wave
from oocsolve.paging.factor_file import FactorFile
from oocsolve.paging.groups import Groups
from oocsolve.paging.pager import Pager
from oocsolve.paging.penalty import PenaltyGroups
from oocsolve.paging.reader import Group
from oocsolve.paging.scale import Scale
from oocsolve.storage.stores.scratch import PositionalFile


@dataclass(eq=False, kw_only=True)
class System(ABC):
    """A, b and the objective, with the only ways in which a method reaches the data.

    Here x always has the shape (n_cols, n_rhs), and every array has one type, float64 or complex128.
    """

    shape: tuple[int, int]
    """See `OpenProblem.shape`."""
    n_rhs: int
    dtype: np.dtype[Any]
    sparse: bool
    memory: int
    options: SolveOptions
    """The user's options. Those that depend on the scale of the data are in `acceptance`, `anchor` and `guess`."""
    acceptance: Acceptance
    anchor: Array | None
    """The answer is the solution nearest to this x, or to zero if it is None."""
    guess: Array | None
    """The x to start from: x0, or the x that the previous method reached."""
    pager: Pager
    executor: Executor
    scratch_file: Callable[[int], PositionalFile]
    scale: Scale
    count_rows: Callable[[], Steps[int]]
    """Counts the rows of A whose weight is not zero, which may take a read of the weights."""
    penalty: PenaltyGroups | None = None
    """Further groups, which `reduce` and `stream` treat as the last rows of A."""
    bounds: Bounds | None = None
    column_squares: Array | None = None
    """‖a_j‖² for each column of A, once they have been measured."""
    probes: bool = True
    """Whether an iteration is to solve a probe. There is no need if the sensitivity is known already."""
    awaits_probe: bool = True
    """If False, another system with this A follows, so an iteration may leave its probe to `Solver.for_next_round`."""

    @property
    def objective(self) -> Objective:
        return self.acceptance.objective

    @property
    def groups(self) -> Groups:
        return self.pager.groups if self.penalty is None else self.penalty.stacked

    @property
    def spare(self) -> int:
        """The bytes that the method was granted beyond its fixed needs."""
        return self.pager.paging.spare

    @property
    def lanes(self) -> int:
        """The number of workers for which the budget holds separate partial sums of a pass."""
        return self.pager.paging.lanes

    @property
    def resident_groups(self) -> int:
        return self.pager.paging.resident

    @property
    def all_resident(self) -> bool:
        """Whether passes after the first read nothing."""
        return self.pager.paging.all_resident

    @property
    def is_in_pass(self) -> bool:
        """Whether a pass from a checkpoint is waiting to be finished."""
        return self.executor.partial is not None

    def zeros(self) -> Array:
        return np.zeros((self.shape[1], self.n_rhs), self.dtype)

    def first_x(self) -> Array:
        """A new array that holds the starting point."""
        return self.zeros() if self.guess is None else self.guess.copy()

    def resume(self, guess: Array | None, partial: PartialPass | None, column_squares: Array | None) -> None:
        """Restore what an earlier stage or run has left: an x to start from, a pass under way, and the ‖a_j‖²."""
        self.guess = self.guess if guess is None else guess
        self.executor.partial, self.column_squares = partial, column_squares

    def abandon_pass(self) -> None:
        """Forget the pass under way, so that another can begin."""
        self.executor.partial = None

    def reduce(self, reduction: Reduction[T]) -> Steps[T]:
        """Make one pass, on all workers."""
        return self.executor.reduce(reduction)

    def stream(self, order: Iterable[int]) -> closing[Generator[Group, None, None]]:
        """The groups in this order, one at a time, but a penalty's last. Each counts as its share of a sweep."""

        def counted(order: Iterable[int]) -> Generator[Group, None, None]:
            penalty, further = self.penalty, []
            if penalty is not None:
                order = list(order)
                further = [index for index in order if index in penalty.indexes]
                order = [index for index in order if index not in penalty.indexes]
            with closing(self.pager.stream(order)) as groups:
                for group in chain(groups, map(penalty.load, further) if penalty else ()):
                    self.pager.counter.swept(1 / len(self.groups))
                    yield group

        return closing(counted(order))

    def waves(self, order: Iterable[int], widths: Iterable[int]) -> closing[Generator[Wave, None, None]]:
        """The groups in this order, in waves of these widths, each of which the workers visit side by side."""
        return closing(self.executor.waves(order, widths))

    def sample(self, order: Iterable[int]) -> closing[Generator[Group, None, None]]:
        """Like `stream`, for a few groups that stay resident for the next pass, and so add no sweep."""
        return closing(self.pager.stream(order))

    def open_factor_file(self, nbytes: int) -> FactorFile:
        """A scratch file of this size, which a checkpoint keeps."""
        matrix_bytes = math.prod(self.pager.reader.matrix.shape) * self.dtype.itemsize
        return FactorFile(self.scratch_file(nbytes), self.pager, matrix_bytes)

    @abstractmethod
    def check(self, x: Array, *, unit_rows: bool = False) -> Steps[Check]:
        """Measure x in one pass. With `unit_rows`, a pass over rows also measures r on rows of unit length."""

    def complete(self, x: Array, check: Check, *, trusted: bool) -> Steps[None]:
        """Add to the check whatever the acceptance test needs and one pass could not measure."""
        yield from ()

    def _reference(self, rhs: Array, sums: ColumnSums) -> Array:
        """The norm that residuals are measured against: ‖b‖, or where b is zero, the typical size of A·x0."""
        if self.anchor is None or rhs.all():
            return rhs
        start = np.resize(norms(self.anchor), len(rhs))  # There may be a probe beside the columns of b.
        return np.where(rhs > 0, rhs, start * np.sqrt(sums.frobenius_squared / self.shape[1]))


@dataclass(eq=False, kw_only=True)
class RowSystem(System):
    """A system whose groups are rows of A, each with its part of b."""

    def check(
        self, x: Array, *, unit_rows: bool = False, keep_residual: bool = False, precise: bool = False
    ) -> Steps[Check]:
        products = replace(self.products(x, keep_residual=keep_residual), precise=precise, measure_rows=unit_rows)
        return self.check_of(products, (yield from self.reduce(products)))

    def products(self, x: Array, *, keep_residual: bool = False) -> RowProducts:
        """The pass that measures x, for a method that shares the read with a pass of its own."""
        products = RowProducts(x, self.sparse, measure_columns=self.column_squares is None, keep_residual=keep_residual)
        return replace(products, measure_spread=self.acceptance.has_rounded_rows)

    def check_of(self, products: RowProducts, total: RowTotal) -> Check:
        """The check that follows from that pass."""
        x = products.x
        if total.column_squares is not None:
            self.column_squares = np.ascontiguousarray(total.column_squares)
        gradient = np.asfortranarray(self.objective.gradient(total.gradient, x), self.dtype)
        check = self.assess(x, np.sqrt(total.residual_squares), np.sqrt(total.rhs_squares), gradient)
        check.heavy_rows = total.heavy_rows
        if total.data_squares is not None:
            check.data_residual = np.sqrt(total.data_squares)
        if total.unit_squares is not None:
            check.unit_rows = np.sqrt(total.unit_squares)
        if products.keep_residual:
            check.residual_vector = assemble(total.pieces, np.empty((self.shape[0], self.n_rhs), self.dtype, "F"))
        return check

    def assess(self, x: Array, residual: Array, rhs: Array, gradient: Array) -> Check:
        """The check of an x that has these norms of r and b, and this gradient."""
        assert self.column_squares is not None
        projected = gradient if self.bounds is None else self.bounds.projected(x, gradient)
        sums = ColumnSums.of(self.column_squares, self.objective, x, projected)
        return Check(residual, self._reference(rhs, sums), sums, gradient, homogeneous=rhs == 0)


@dataclass(eq=False, kw_only=True)
class ColumnSystem(System):
    """A system whose groups are columns of A, that is, rows of Aᵀ."""

    rhs: Array = field(repr=False)
    """All of b."""

    def check(self, x: Array, *, unit_rows: bool = False, update: Array | None = None) -> Steps[Check]:
        """Measure x + Aᴴ·update, which replaces x in place. The gradient needs r, so it is left to `complete`."""
        products = self.products(x, update=update)
        return self.check_of(products, (yield from self.reduce(products)))

    def products(self, x: Array, *, update: Array | None = None) -> ColumnProducts:
        """The pass that measures x, for a method that shares the read with a pass of its own."""
        return ColumnProducts(x, self.shape[0], self.objective, update)

    def check_of(self, products: ColumnProducts, total: ColumnTotal) -> Check:
        """The check that follows from that pass."""
        assemble(total.pieces, products.x)
        residual, rhs = self.rhs - total.product, norms(self.rhs)
        reference = self._reference(rhs, total.sums)
        return Check(norms(residual), reference, total.sums, residual_vector=residual, homogeneous=rhs == 0)

    def complete(self, x: Array, check: Check, *, trusted: bool) -> Steps[None]:
        """Measure the gradient in another pass, unless x passes the test on its residual alone."""
        if np.isinf(check.sums.gradient_squared).any() and not self.acceptance.met(check, trusted=trusted).all():
            products = ColumnProducts(x, self.shape[0], self.objective, residual=check.residual_vector)
            check.sums = (yield from self.reduce(products)).sums
