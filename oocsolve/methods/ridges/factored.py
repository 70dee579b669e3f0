"""Every ridge from one factor of A: a pass to factor, a pencil in memory, and a pass that verifies all the xs."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack
from oocsolve.linalg.acceptance import EPSILON, Check
from oocsolve.linalg.factor import SAMPLES, Factor
from oocsolve.linalg.pacing import ENTRY_FLOPS, Pacer, pieces
from oocsolve.linalg.path import Path, Point, gcv
from oocsolve.linalg.pencil import ABOVE, BELOW, Diagonalising, Pencil
from oocsolve.linalg.products import squared_norms
from oocsolve.linalg.reductions import Householder, Square, tile_rows
from oocsolve.linalg.system import ColumnSystem, System
from oocsolve.methods.base import Estimate, Run
from oocsolve.methods.qr.reducing import Reducer
from oocsolve.methods.qr.solver import ACCURATE, MOST_REFINEMENTS, WORTH_A_PASS
from oocsolve.methods.qr.state import QRState
from oocsolve.methods.ridges.solver import DEFAULT_COUNT, PathSolver, balances

# The default ridges are sought from this multiple of the least of the `balances`, below which rounding takes over,
# to this multiple of the largest, since a penalty of differences is that much weaker on a smooth x.
_LOWEST, _HIGHEST = 1e-13, 1e8
# That search scores this many ridges in each decade.
_PER_DECADE = 20
# The default ridges reach this factor beyond the best, and on to where the trace has only this much left to change.
_MARGIN, _TRACE_LEFT = 100, 0.01
# The Gram matrix gives the trace to about ε·κ². It is used while that is within this share of n − trace.
_TRACE_PRECISION = 1e-8
# A small ridge lets even a singular value below the usual cut-off add to x, so only pivots below this are dropped.
_ROUNDING_PIVOT = 16 * EPSILON
_SHARED_NULL_SPACE = (
    "A and the penalty share a null space, or a ridge is lost in rounding; x is the solution of smallest norm."
)


@saveable("PathTriangles")
@dataclass(eq=False)
class Triangles:
    """The problem, reduced to squares of its short side."""

    data: Array
    """R, with RᴴR = AᴴA, or AAᴴ for a wide A."""
    rank: int
    side: Array
    """Qᴴb."""
    leftover: Array
    """The part of ‖b‖² that Q leaves out."""
    penalty: Square | None
    """The triangle of L, once `absorbed` has reached all of its rows."""
    absorbed: int = 0


@saveable("FactoredPathState")
@dataclass(eq=False)
class FactoredState:
    """The factor, the pencil in use, and the path."""

    reducing: QRState
    pacer: Pacer
    rows: int = 0
    triangles: Triangles | None = None
    squares: Array | None = None
    """The squared lengths of the columns of R."""
    penalty_squares: Array | None = None
    making: Diagonalising | None = None
    pencil: Pencil | None = None
    pending: list[int] | None = None
    """The places of the ridges that the present task has still to visit."""
    scan: Array | None = None
    """The predicted score and n − trace of each ridge in the search for the default ones."""
    path: Path | None = None
    is_started: bool = False
    """Whether every ridge has its first x."""
    checks: dict[int, Check] = field(default_factory=dict)
    """The checks from the last pass that are still to be judged."""
    changes: dict[int, float] = field(default_factory=dict)
    """The size of the last correction of each x that awaits a pass."""
    duals: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    """For a wide A, each y with x = Aᴴy, and the part of y that the next pass brings into x."""
    refinements: int = 0
    deficient: bool = False


class _RoomyReducer(Reducer):
    """The room for the pencil is still empty while A is factored, and holds any null space."""

    @property
    def _room(self) -> int:
        return 4 * self._side**2 * self._system.dtype.itemsize


class FactoredPath(PathSolver):
    """The steps that a tall and a wide A share.

    One pencil serves 24 decades of ridges. Columns of very unequal length can call for more, and then the pencils
    are made in turn from the same factor.
    """

    state: FactoredState

    def __init__(self, system: System, ridges: Array | None, state: FactoredState) -> None:
        super().__init__(system, ridges)
        self.state, self._size = state, min(system.shape)
        self._tile_rows = tile_rows(self._size, system.dtype.itemsize, system.memory)

    def run(self) -> Run:
        state = self.state
        yield from self._count_rows()
        while state.triangles is None:
            yield from self._factor()
            yield Estimate(None, 0 if state.triangles else 1, 1 if state.triangles else 2)
        yield from self._factor_penalty(state.triangles)
        if state.path is None:
            ridges = (yield from self._default_ridges()) if self._given is None else self._given
            state.path, state.scan = self._new_path(ridges, state.rows), None
        path = state.path
        if not state.is_started:
            yield from self._visit(path.ridges, list(range(len(path.ridges))), self._start)
            state.is_started, state.changes = True, dict.fromkeys(range(len(path.ridges)), math.inf)
        while state.changes or state.pending is not None:
            if state.pending is None:
                places = sorted(state.changes)
                state.checks = dict(zip(places, (yield from self._measure(places)), strict=True))
            yield from self._visit(path.ridges, list(state.checks), self._judge)
            state.refinements += 1
            if state.changes:
                yield Estimate(None, 0, 1)
        candidate = self._finish(path, trusted=True)
        candidate.warnings += (_SHARED_NULL_SPACE,) * (state.deficient and self._penalty is not None)
        return candidate

    @property
    def _triangles(self) -> Triangles:
        assert self.state.triangles is not None
        return self.state.triangles

    @property
    def _path(self) -> Path:
        assert self.state.path is not None
        return self.state.path

    def _factor(self) -> Steps[None]:
        """Make the next pass towards the factor. If that completes it, set the triangles."""
        state, reducing, is_wide = self.state, self.state.reducing, isinstance(self.system, ColumnSystem)
        reducing.stable |= state.rows < self._size and not is_wide and reducing.reduced is None
        factor = yield from _RoomyReducer(self._data, reducing, 0 if is_wide else self.system.n_rhs).advance()
        if factor is None:
            return
        reduced, reducing.reduced = reducing.reduced, None
        assert reduced is not None
        spare_rows = max(state.rows - factor.rank, 1)
        if not reducing.stable and EPSILON * factor.scaled_condition**2 > _TRACE_PRECISION * spare_rows:
            reducing.stable = True
            return
        if reducing.stable:
            factor = replace(factor, size=int((abs(factor.r.diagonal()) > _ROUNDING_PIVOT).sum()))
        data = np.zeros_like(factor.r)
        data[: factor.size, factor.order] = np.triu(factor.r[: factor.size])
        data *= np.where(factor.empty, 0, factor.lengths)
        side, leftover = self._reduced_rhs(factor, reduced.total)
        penalty = Square.zeros(self._size, 0, data.dtype) if self._penalty else None
        state.triangles = Triangles(data.conj() if is_wide else data, factor.rank, side, leftover, penalty)
        state.squares, state.penalty_squares = reduced.squares, self._penalty_squares(self._size)

    def _reduced_rhs(self, factor: Factor, total: Square) -> tuple[Array, Array]:
        """Qᴴb, and the part of ‖b‖² that it leaves out."""
        side, kept = np.zeros_like(total.side), slice(factor.size)
        if self.state.reducing.stable:
            side[kept] = total.side[kept]
            return side, total.squares + squared_norms(total.side[factor.size :])
        side[kept] = (total.side / factor.lengths[:, np.newaxis])[factor.order[kept]]
        lapack.solve_triangular(factor.r[kept, kept], side[kept], op="C")
        return side, np.maximum(total.squares - squared_norms(side), 0)

    def _factor_penalty(self, triangles: Triangles) -> Steps[None]:
        if triangles.penalty is None or self.state.scan is not None or self.state.path is not None:
            return
        reduction, pacer, top = Householder(self._size, 0, self.system.dtype, self._tile_rows), self.state.pacer, 0
        row_flops = 4 * self._size**2
        for rows in self._penalty_rows():
            left = slice(max(triangles.absorbed - top, 0), rows.shape[0])
            for part in pieces(left, max(pacer.items_in_step(row_flops), 32)):
                reduction.absorb(triangles.penalty, rows[part], np.zeros((part.stop - part.start, 0)))
                triangles.absorbed = top + part.stop
                yield from pacer.spend(row_flops * (part.stop - part.start))
            top += rows.shape[0]

    @property
    def _balances(self) -> Array:
        assert self.state.squares is not None
        assert self.state.penalty_squares is not None
        return balances(self.state.squares, self.state.penalty_squares)

    @property
    def _limits(self) -> tuple[float, float]:
        """The range that the pencils must serve."""
        if self._given is not None:
            return self._given.min(), self._given.max()
        known = self._balances
        return _LOWEST * known.min(), _HIGHEST * known.max() if self._penalty else _MARGIN * known.sum()

    def _anchors(self, ridges: Array) -> Array:
        """The μ of the pencil for each ridge, which is as near as its span allows to where A and L balance."""
        low, high = np.log(self._limits)
        count = max(math.ceil((high - low) / math.log(ABOVE / BELOW)), 1)
        edges = np.linspace(low, high, count + 1)
        anchors = np.clip(np.median(self._balances), np.exp(edges[1:]) / ABOVE, np.exp(edges[:-1]) / BELOW)
        return np.asarray(anchors[np.searchsorted(edges[1:-1], np.log(ridges))])

    def _visit(self, ridges: Array, places: list[int], action: Callable[[Pencil, int], None]) -> Steps[None]:
        """Apply the action to each of these ridges with its pencil, beginning with the pencil that is at hand."""
        state, triangles, anchors = self.state, self._triangles, self._anchors(ridges)
        if state.pending is None:
            at_hand = state.pencil and state.pencil.anchor
            state.pending = sorted(places, key=lambda place: (anchors[place] == at_hand, anchors[place]))
        while state.pending:
            anchor = float(anchors[state.pending[-1]])
            if state.pencil is None or state.pencil.anchor != anchor:
                state.pencil, penalty = None, triangles.penalty.upper if triangles.penalty else None
                state.making = state.making or Diagonalising.of(anchor, triangles.data, penalty)
                pencil = yield from state.making.steps(triangles.data, triangles.side, triangles.rank, self._tile_rows)
                state.pencil, state.making = self._with_rhs(pencil), None
                del pencil
            action(state.pencil, state.pending.pop())
            yield from state.pacer.spend(self._size**2 * (4 * ENTRY_FLOPS + 6 * (SAMPLES + self.system.n_rhs)))
        state.pending = None

    def _with_rhs(self, pencil: Pencil) -> Pencil:
        return pencil

    def _predicted(self, pencil: Pencil, ridge: float) -> tuple[Array, float]:
        """‖b − Ax‖² for each right-hand side, and n − trace. Both are sums of positive terms, so nothing cancels."""
        triangles, rows = self._triangles, self.state.rows
        rank = min(triangles.rank, rows)
        left = (pencil.damping(ridge) / pencil.diagonal(ridge))[:rank]
        beyond = triangles.leftover + squared_norms(pencil.side[rank:]) if rows > rank else 0
        return squared_norms(pencil.side[:rank] * left[:, np.newaxis]) + beyond, rows - rank + float(left.sum())

    def _default_ridges(self) -> Steps[Array]:
        """Evenly spaced logarithms that cover all in which the fit changes, with the lowest score among them."""
        state, (low, high) = self.state, self._limits
        fine = np.geomspace(low, high, math.ceil(_PER_DECADE * (math.log10(high) - math.log10(low))))
        scan = state.scan = np.zeros((2, len(fine))) if state.scan is None else state.scan

        def score(pencil: Pencil, place: int) -> None:
            squares, freedom = self._predicted(pencil, fine[place])
            scan[:, place] = gcv(state.rows, squares @ self._shares, np.array(freedom)), freedom

        yield from self._visit(fine, list(range(len(fine))), score)
        best, freedom = fine[np.argmin(scan[0])], scan[1]
        bottom = max(low, min(best / _MARGIN, fine[freedom <= freedom[0] + _TRACE_LEFT].max()))
        top = min(high, max(best * _MARGIN, fine[freedom >= freedom[-1] - _TRACE_LEFT].min()))
        step = (math.log(top) - math.log(bottom)) / (DEFAULT_COUNT - 1)
        return np.asarray(best * np.exp(step * (np.arange(DEFAULT_COUNT) - round(math.log(best / bottom) / step))))

    def _start(self, pencil: Pencil, place: int) -> None:
        path = self._path
        path.freedom[place] = self._predicted(pencil, path.ridges[place])[1]
        self.state.deficient |= pencil.deficient
        self._begin(pencil, place)

    def _judge(self, pencil: Pencil, place: int) -> None:
        """Record what the pass has shown of one x, and correct that x if another pass is worth its cost."""
        state, path, acceptance = self.state, self._path, self.system.acceptance
        check, ridge = state.checks.pop(place), path.ridges[place]
        found = self._correction(pencil, place, check)
        # A residual at the level of rounding cannot be measured, but the pencil predicts it.
        predicted, measured = np.sqrt(self._predicted(pencil, ridge)[0]), check.reported_residual
        agrees = abs(predicted - measured) <= acceptance.floor(check, trusted=True)
        check = replace(check, gradient=None, data_residual=np.where(agrees, predicted, measured))
        converged = acceptance.status(check, trusted=True, error=found.error) is not None
        path.points[place] = Point(check, found.error, converged)
        goal = ACCURATE if self.system.all_resident else max(min(acceptance.tol, WORTH_A_PASS), ACCURATE)
        is_accurate = found.error <= goal or (found.is_rounding and found.error <= WORTH_A_PASS)
        is_stuck = not found.change < state.changes.pop(place) / 2 or state.refinements >= MOST_REFINEMENTS
        if not (is_stuck or (converged and is_accurate)):
            state.changes[place], path.points[place] = found.change, None
            self._correct(place, found.step)

    def _lengths(self, ridge: float) -> Array:
        """The lengths of the columns of [R; √λ·L]."""
        assert self.state.squares is not None
        assert self.state.penalty_squares is not None
        return np.asarray(np.sqrt(self.state.squares + ridge * self.state.penalty_squares))

    @abstractmethod
    def _begin(self, pencil: Pencil, place: int) -> None:
        """Set the first x of one ridge."""

    @abstractmethod
    def _measure(self, places: list[int]) -> Steps[list[Check]]:
        """Measure the xs of these ridges in one pass."""

    @abstractmethod
    def _correction(self, pencil: Pencil, place: int, check: Check) -> Correction:
        """What the check calls for."""

    @abstractmethod
    def _correct(self, place: int, step: Array) -> None:
        """Make that step."""


@dataclass(frozen=True)
class Correction:
    """The step that a check calls for."""

    step: Array
    change: float
    """The relative size of the step."""
    error: float
    """The estimated error of x without the step."""
    is_rounding: bool
    """Whether rounding alone explains the step."""
