"""What the solvers of a ridge path share: the path, the check of each x, and the candidate for the best ridge."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.errors import InputError
from oocsolve.linalg.acceptance import Check
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.pacing import pieces
from oocsolve.linalg.path import Path
from oocsolve.linalg.products import ColumnSums, RowProducts, RowTotal, inner_products, row_squares, squared_norms
from oocsolve.linalg.system import System
from oocsolve.methods.base import Solver
from oocsolve.paging.penalty import PenalisedExecutor
from oocsolve.paging.reader import Group
from oocsolve.result import finite_or_none
from oocsolve.storage.matrices.buffers import Rows

DEFAULT_COUNT = 50
"""The number of ridges, if the user gives none."""
# A ridge must be within this many decades of the square of the data's scale, so that its products fit in float64.
_MOST_DECADES = 200


@dataclass(frozen=True, eq=False)
class PathProducts(RowProducts):
    """`RowProducts` for the xs of several ridges side by side, each with the same b."""

    def add(self, total: RowTotal, group: Group) -> None:
        super().add(total, replace(group, rhs=np.tile(group.rhs, self.x.shape[1] // group.rhs.shape[1])))


def side_by_side(blocks: list[Array], *, order: str = "C") -> Array:
    """The columns of all the blocks, in one new array."""
    shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
    return np.concatenate(blocks, axis=1, out=np.empty(shape, blocks[0].dtype, "F" if order == "F" else "C"))


class PathSolver(Solver):
    """A solver whose state has a `path`, once the ridges are known.

    The problem that it is given has no ridge, or a penalty of weight 1. Each x is checked as the solution of the plain
    least-squares problem for [A; √λ·L], with L = I if there is no penalty, so the driver need not know λ.
    """

    def __init__(self, system: System, ridges: Array | None) -> None:
        self.system, self._penalty = system, system.penalty
        executor = system.executor.inner if isinstance(system.executor, PenalisedExecutor) else system.executor
        self._data = replace(system, executor=executor, penalty=None)
        """The system without the rows of the penalty, whose weight differs from one column of a pass to the next."""
        self._exponent = 0 if system.penalty else 2 * system.scale.matrix  # A penalty is scaled along with A.
        self._given = None if ridges is None else np.ldexp(ridges, -self._exponent)
        self._shares = np.ldexp(1.0, 2 * (system.scale.rhs - system.scale.rhs.max()))

    def best(self) -> Array:
        return self.so_far().x

    def so_far(self) -> Candidate:
        return self._candidate(self.state.path or self._new_path(np.zeros(0), 0))

    def _new_path(self, ridges: Array, rows: int) -> Path:
        users = np.ldexp(ridges, self._exponent)
        if not ((abs(np.log10(ridges)) < _MOST_DECADES) & (users > np.finfo(float).tiny) & (users < np.inf)).all():
            raise InputError("The ridges and the squares of A are too far apart for float64. Change the units of A.")
        count, system = len(ridges), self.system
        xs = np.zeros((count, system.shape[1], system.n_rhs), system.dtype)
        return Path(ridges, self._exponent, rows, self._shares, xs, np.full(count, np.nan), [None] * count)

    def _penalty_rows(self) -> Iterator[Rows]:
        return (self._penalty.load(index).rows for index in self._penalty.indexes) if self._penalty else iter(())

    def _penalty_squares(self, size: int) -> Array:
        """The squared lengths of the columns of L."""
        squares = np.zeros(size) if self._penalty else np.ones(size)
        for rows in self._penalty_rows():
            squares += squared_norms(rows) if isinstance(rows, np.ndarray) else row_squares(rows.T.tocsr())
        return squares

    def _penalised(self, block: Array) -> Array:
        """LᴴL·block, a few columns at a time, which is what the budget of the penalty allows for."""
        if self._penalty is None:
            return block
        product = np.zeros_like(block)
        for rows in self._penalty_rows():
            for columns in pieces(slice(0, block.shape[1]), 2 * self.system.n_rhs + 2):
                product[:, columns] += (rows.T @ (rows @ block[:, columns]).conj()).conj()
        return product

    def _sums(self, ridge: float, x: Array, gradient: Array | None, squares: Array) -> ColumnSums:
        """The sums over the columns of the stacked matrix, given the squared lengths of A's."""
        if self._penalty is None:
            return ColumnSums.of(squares, Objective(ridge), x, gradient)
        return ColumnSums.of(squares + ridge * self.state.penalty_squares, Objective(), x, gradient)

    def _checks(self, ridges: Array, products: PathProducts, total: RowTotal) -> Iterator[Check]:
        """The check of each ridge's x, with its gradient, from a pass over A."""
        n_rhs, pulls, heavy_rows = self.system.n_rhs, self._penalised(products.x), total.heavy_rows
        for ridge, columns in zip(ridges, pieces(slice(0, products.x.shape[1]), n_rhs), strict=True):
            x, pull, misfit = products.x[:, columns], ridge * pulls[:, columns], total.residual_squares[columns]
            gradient, stacked = total.gradient[:, columns] - pull, misfit + abs(inner_products(x, pull).real)
            sums = self._sums(ridge, x, gradient, self.state.squares)
            rhs, heavy = np.sqrt(total.rhs_squares[columns]), None if heavy_rows is None else heavy_rows[columns]
            yield Check(np.sqrt(stacked), rhs, sums, gradient, data_residual=np.sqrt(misfit), heavy_rows=heavy)

    def _count_rows(self) -> Steps[None]:
        if not self.state.rows:
            self.state.rows = yield from self.system.count_rows()

    def _finish(self, path: Path, *, trusted: bool) -> Candidate:
        """The last candidate. Every ridge that the user has given must converge, and of others the best must."""
        best, ridges = path.best, np.ldexp(path.ridges, path.exponent)
        failed = np.array([not (point and point.converged) for point in path.points])
        path.is_complete = best is not None and not failed[slice(None) if self._given is not None else best].any()
        candidate = self._candidate(path)
        candidate.trusted, candidate.warnings = trusted, path.end_warnings()
        if trusted and candidate.error is not None:
            candidate.refined_error = candidate.error
        candidate.giving_up = f"x did not converge for {_some_of(ridges, failed)}" if failed.any() else "x is final"
        candidate.giving_up += "" if trusted else ". Give larger ridges, or the memory for the method qr"
        doubtful = failed | [self.system.acceptance.has_few_digits(error, trusted=trusted) for error in path.errors]
        if doubtful.any() and len(ridges) > 1:
            candidate.warnings += (
                f"x may have few correct digits for {_some_of(ridges, doubtful)}; see error_estimates.",
            )
        return candidate

    def _candidate(self, path: Path) -> Candidate:
        best = path.best
        if best is None or (point := path.points[best]) is None:
            return Candidate(self.system.zeros(), path=path)
        error, known = finite_or_none(point.error), point.sensitivity
        return Candidate(path.xs[best].copy(), point.check, error=error, sensitivity=known, path=path)


def balances(squares: Array, penalty_squares: Array) -> Array:
    """For each column that both A and L use, the ridge at which the two weigh the same."""
    used = (squares > 0) & (penalty_squares > 0)
    return np.asarray(squares[used] / penalty_squares[used]) if used.any() else np.ones(1)


def _some_of(ridges: Array, chosen: Array) -> str:
    if not chosen.any():
        return "no ridge"
    low, high = ridges[chosen].min(), ridges[chosen].max()
    values = f"{low:.3g}" if math.isclose(low, high) else f"from {low:.3g} to {high:.3g}"
    return f"{chosen.sum()} of the {len(ridges)} ridges ({values})"
