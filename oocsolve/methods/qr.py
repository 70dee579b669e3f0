"""Least squares by a triangular factor of the short side: one pass to factor, one to refine and verify."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack
from oocsolve.linalg.acceptance import EPSILON, ROUNDING, Check, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factor import Factor, NoRoom
from oocsolve.linalg.products import inner_products, norms, squared_norms
from oocsolve.linalg.reductions import Gram, Householder, tile_rows
from oocsolve.linalg.rounding import error_of_refined, error_of_wide
from oocsolve.linalg.system import ColumnSystem, RowSystem, System
from oocsolve.methods.base import Cost, Estimate, Handover, Method, ProblemSize, Role, Run, Solver
from oocsolve.paging.budget import MemoryNeeds

# Below this many flops Householder reflections take no noticeable time, so the Gram matrix is not tried.
_SMALL_FLOPS = 5e8
# Up to this many entries in A, residuals are computed in long double, which is too slow for more.
_PRECISE_ENTRIES = 100_000
# The precision of such residuals, with a margin, since the roundings in nearly equal rows are not independent.
_PRECISE_EPSILON = min(64 * float(np.finfo(np.longdouble).eps), EPSILON)
# No further pass is spent on an x whose error is below this.
_ACCURATE = 1e-11
# While the estimated error is above this, a small step does not end the refinement, as it may all be in short entries.
_WORTH_A_PASS = 1e-6
# A refinement leaves about ε·κ of the error, or ε·κ² with the Gram matrix. The estimate allows this many times that.
_CONTRACTION_MARGIN = 100
# Each refinement costs a pass and should gain digits, so a run that needs more than this is stuck.
_MOST_REFINEMENTS = 10
# The rank-k update reaches the BLAS's full speed from about this many rows.
_LEAST_ROWS = 512
# A run pauses only between groups. Householder reflections treat sparse rows as dense, so a group of those is kept
# to this many flops, which take about half a second.
_GROUP_FLOPS = 1e10
# A residual that is updated by algebra, and not measured, must be known to within this share of itself.
_RESIDUAL_PRECISION = 1e-5


@dataclass(frozen=True)
class QR(Method):
    """Least squares of any rank, noisy or not, when a min(n, d) × min(n, d) matrix fits in the budget.

    Minimises ‖b − Ax‖² + λ‖x‖² through the Cholesky factor of the Gram matrix where the scaled condition is
    at most 1e6, and through Householder reflections otherwise; refinement by the corrected seminormal
    equations (Björck, 1987) follows either. Reports rank and condition. A wide A is streamed by columns.
    """

    stable: bool = False
    """Go straight to Householder reflections, which saves a pass on data known to be ill-conditioned."""

    name = "qr"
    parallel = True
    role = Role.DIRECT
    hands_over_to = ("lsqr",)

    def merit(self, problem: ProblemSize) -> str:
        side = problem.short_side
        return f"A {side}×{side} factor fits the budget, and gives the answer for any data in about two passes"

    def cost(self, problem: ProblemSize) -> Cost:
        side, length = problem.short_side, problem.long_side
        # Near square, the Gram matrix is often too ill-conditioned, and the slower Householder pass follows.
        factoring = side**3 / 3 + (side / length) ** 2 * 4 * length * side**2
        if problem.sparse:
            return Cost(2.0, factoring, sparse_operations=problem.entries**2 / length)
        return Cost(2.0, factoring + length * side**2)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        side, wide = problem.short_side, problem.n_rows < problem.n_cols
        square, short = side * side * problem.itemsize, side * problem.n_rhs * problem.itemsize
        tile = min(tile_rows(side, problem.itemsize, problem.memory), problem.long_side)
        work = (tile + 2 * min(lapack.BLOCK, side) + 2) * (side + problem.n_rhs) * problem.itemsize
        return MemoryNeeds(
            fixed=8 * short + 12 * side * problem.itemsize + wide * (2 + problem.has_x0) * problem.x_bytes,
            per_lane=square + work + 4 * short,
            per_row=problem.pass_row_bytes + wide * 48,
            group_bytes=problem.pass_group_bytes,
            group_copies=problem.sparse * (1 + wide),
            least_rows=_LEAST_ROWS,
            most_rows=max(_LEAST_ROWS, int(_GROUP_FLOPS / (2 * side**2))) if problem.sparse else None,
            wanted=4 * square + _precise_bytes(problem.entries, problem.itemsize),
            by_columns=wide,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        small = max(system.shape) * min(system.shape) ** 2 <= _SMALL_FLOPS and system.all_resident
        solver = _Wide if isinstance(system, ColumnSystem) else _Tall
        return solver(system, state or QRState(self.stable or small))


def _precise_bytes(entries: int, itemsize: int) -> int:
    """The memory for computing residuals in long double, or 0 if A is too large for that."""
    return 16 * entries * itemsize if entries <= _PRECISE_ENTRIES else 0


@saveable("QRState")
@dataclass(eq=False)
class QRState:
    """The factor, and x as far as it has been refined."""

    stable: bool
    """Whether to factor by Householder reflections instead of through the Gram matrix."""
    factor: Factor | None = None
    x: Array | None = None
    refinements: int = 0
    last_change: float = math.inf
    y: Array | None = None
    """For a wide A, x = x0 + Aᴴy."""
    update: Array | None = None
    """The change to y that the next pass brings into x."""
    previous: Candidate | None = None
    """The answer as it was before the last refinement."""


@dataclass(frozen=True)
class _Refinement:
    """The findings of one refinement pass over x."""

    check: Check
    change: float
    """The relative change of x that the check calls for."""
    error: float
    final: bool = False
    """No further pass is worth its cost."""


class _Factored(Solver):
    """A solver that factors, and then refines while that helps. The subclasses define a refinement."""

    state: QRState

    def __init__(self, system: System, state: QRState) -> None:
        self.system, self.state = system, state

    def so_far(self) -> Candidate:
        factor = self.state.factor
        if factor is None:
            return Candidate(self.best())
        return Candidate.of_factor(self.best(), None, factor, self.system.acceptance, None)

    def sensitivity(self) -> Sensitivity | None:
        return self.state.factor.sensitivity() if self.state.factor else None

    def run(self) -> Run:
        state = self.state
        while True:
            if state.factor is None:
                try:
                    yield from (self._reflect() if state.stable else self._try_gram())
                except NoRoom as error:
                    return Handover(f"A is rank-deficient, and {error}")
                yield Estimate(None, 0 if state.factor else 1, 1 if state.factor else 2)
                continue
            refinement = yield from self._refine(state.factor)
            check, change = refinement.check, refinement.change
            state.refinements += 1
            stuck = not change < state.last_change / 2 or state.refinements >= _MOST_REFINEMENTS
            answer = Candidate.of_factor(self.best(), check, state.factor, self.system.acceptance, refinement.error)
            answer.giving_up, answer.refined_error = "refinement has stopped improving x", refinement.error
            if refinement.final or (stuck and (state.stable or self._is_rounding(state.factor, refinement))):
                earlier = state.previous
                return (
                    earlier
                    if earlier and not refinement.final and 2 * earlier.refined_error < refinement.error
                    else answer
                )
            # The last refinement may make x worse.
            state.previous = replace(answer, x=answer.x.copy()) if self._has_room_for(answer.x) else None
            if stuck:
                state.stable, state.factor, state.refinements, state.last_change = True, None, 0, math.inf
            else:
                state.last_change = change
                self._advance(state.factor, check)
            yield Estimate(check.relative_residual, 0 if state.factor else 1, 1)

    def _try_gram(self) -> Steps[None]:
        """Factor through the Gram matrix in one pass. If that is too ill-conditioned, set `stable` instead."""
        system, side = self.system, min(self.system.shape)
        total = yield from system.reduce(Gram(side, self._n_rhs_factored, system.dtype))
        if system.dtype.kind == "c":
            np.conjugate(total.upper, out=total.upper)
        squares = total.upper.diagonal().real.copy()
        total.upper[np.diag_indices(side)] = system.objective.column_squares(total.upper.diagonal())
        self.state.factor = factor = Factor.from_gram(total.upper)
        if factor is None:
            self.state.stable = True
        else:
            self._begin(factor, squares, factor.solve_normal(total.side))

    def _reflect(self) -> Steps[None]:
        """Factor by Householder reflections in one pass."""
        system, side = self.system, min(self.system.shape)
        height = tile_rows(side, system.dtype.itemsize, system.memory)
        reduction = Householder(side, self._n_rhs_factored, system.dtype, height)
        total = yield from system.reduce(reduction)
        squares = squared_norms(total.upper)
        reduction.add_penalty(total, system.objective)
        room = system.spare + (system.lanes - 1) * total.upper.nbytes + side * height * system.dtype.itemsize
        self.state.factor = factor = Factor.from_triangle(total.upper, total.side, room)
        self._begin(factor, squares, factor.solve(total.side))

    def _is_rounding(self, factor: Factor, refinement: _Refinement) -> bool:
        """Whether rounding alone explains the refinement's change: ε·κ·(1 + κ·‖r‖/‖Dx‖), within a factor of ten."""
        condition, check = factor.scaled_condition, refinement.check
        attainable = EPSILON * condition * (1 + condition * np.max(check.residual / check.size))
        return bool(refinement.change <= max(_ACCURATE, 10 * attainable))

    @property
    @abstractmethod
    def _n_rhs_factored(self) -> int:
        """The number of right-hand sides that go through the factoring pass."""

    @abstractmethod
    def _has_room_for(self, x: Array) -> bool:
        """Whether the budget holds a copy of x."""

    @abstractmethod
    def _begin(self, factor: Factor, squares: Array, solution: Array) -> None:
        """Set the first x, given the factored matrix's squared column norms and its least-squares solution."""

    @abstractmethod
    def _refine(self, factor: Factor) -> Steps[_Refinement]:
        """Measure x in one pass."""

    @abstractmethod
    def _advance(self, factor: Factor, check: Check) -> None:
        """Make the change that the check calls for."""


class _Tall(_Factored):
    """The solver for a tall or square A. It factors A, and refines by the seminormal equations."""

    system: RowSystem

    @property
    def _n_rhs_factored(self) -> int:
        return self.system.n_rhs

    def _has_room_for(self, x: Array) -> bool:
        return True

    def _begin(self, factor: Factor, squares: Array, solution: Array) -> None:
        anchor = self.system.anchor
        self.system.column_squares = squares
        self.state.x = solution if anchor is None else solution + (anchor - factor.project(anchor))

    def _refine(self, factor: Factor) -> Steps[_Refinement]:
        system, x, acceptance = self.system, self.best(), self.system.acceptance
        entries = system.shape[0] * system.shape[1]
        precise = 0 < _precise_bytes(entries, system.dtype.itemsize) <= system.spare and not system.sparse
        check = yield from system.check(x, precise=precise)
        assert check.gradient is not None
        step = factor.solve_normal(check.gradient)
        change = float(np.max(norms(step * factor.lengths[:, np.newaxis]) / check.size))
        conditioning, epsilon = factor.conditioning(), _PRECISE_EPSILON if precise else EPSILON

        def error(left: float) -> float:
            # An entry of the step that is below the spacing of x's own entry is no error.
            return error_of_refined(conditioning, check, acceptance, (x + step) - x, left=left, epsilon=epsilon)

        refinement = _Refinement(check, change, error(left=1))
        if not acceptance.met(check, trusted=True).all():
            return refinement
        if system.all_resident:  # Another refinement costs no read.
            settled = change <= (EPSILON if precise else _ACCURATE) and refinement.error <= _WORTH_A_PASS
            return replace(refinement, final=self.state.refinements > 0 and settled)
        contraction = EPSILON * factor.scaled_condition ** (1 if self.state.stable else 2)
        if change * contraction > max(_ACCURATE, EPSILON * factor.scaled_condition):
            return refinement
        after = error(left=min(1.0, _CONTRACTION_MARGIN * contraction))
        if not acceptance.has_few_digits(after, trusted=True) and (
            corrected := self._corrected(check, x, step, change)
        ):
            self.state.x = x + step
            return _Refinement(corrected, change, after, final=True)
        return replace(refinement, final=self._is_rounding(factor, refinement) and refinement.error <= _WORTH_A_PASS)

    def _corrected(self, check: Check, x: Array, step: Array, change: float) -> Check | None:
        """The check of x + step without a pass, where rounding cannot spoil it.

        The step solves (AᴴA + λI)·step = g, so ‖r − A·step‖² = ‖r‖² − Re stepᴴ(g + 2λx + λ·step), to within
        ε·‖step‖² in scaled columns. x has passed its check, and the step only shrinks the gradient.
        """
        assert check.gradient is not None
        doubt = math.sqrt(EPSILON) * change * check.size
        if (doubt > np.maximum(_RESIDUAL_PRECISION * check.residual, EPSILON * check.size)).any():
            return None
        fall = inner_products(step, check.gradient + self.system.objective.ridge * (2 * x + step)).real
        residual = np.sqrt(np.maximum(check.residual**2 - fall, np.minimum(doubt, check.residual) ** 2))
        corrected = replace(check, residual=residual)
        return corrected if self.system.acceptance.met(corrected, trusted=True).all() else None

    def _advance(self, factor: Factor, check: Check) -> None:
        assert check.gradient is not None
        self.state.x = self.best() + factor.solve_normal(check.gradient)


class _Wide(_Factored):
    """The solver for a wide A. It factors Aᵀ, and solves (AAᴴ + λI)·y = b − A·x0."""

    system: ColumnSystem

    def sensitivity(self) -> Sensitivity | None:
        """The factor knows the lengths of the rows of A, and not those of its columns."""
        found = super().sensitivity()
        return found and Sensitivity(found.plain)

    @property
    def _n_rhs_factored(self) -> int:
        return 0

    def _has_room_for(self, x: Array) -> bool:
        return x.nbytes <= self.system.spare

    def _begin(self, factor: Factor, squares: Array, solution: Array) -> None:
        system, state = self.system, self.state
        state.x = system.zeros() if system.anchor is None else system.anchor.copy()
        state.y = np.zeros_like(system.rhs)
        state.update = self._solve(factor, system.rhs) if system.anchor is None else None

    def _refine(self, factor: Factor) -> Steps[_Refinement]:
        system, state, acceptance = self.system, self.state, self.system.acceptance
        check = yield from system.check(self.best(), update=state.update)
        assert state.y is not None
        if state.update is not None:
            state.y += state.update
        misfit = self._misfit(check)
        moved = np.sqrt(abs(inner_products(misfit, self._solve(factor, misfit))))
        change = float(np.max(moved / np.maximum(norms(self.best()), np.finfo(float).tiny)))
        error = error_of_wide(factor.conditioning(), check, acceptance, state.y, moved, norms(misfit))
        enough = max(EPSILON if system.all_resident else _ACCURATE, EPSILON * factor.scaled_condition)
        # The gradient is Aᴴ·misfit. It passes the test if the misfit is within this slack, and may not otherwise,
        # however accurate x is; so until then, the misfit is what refinement has to reduce.
        slack = max(acceptance.tol, ROUNDING) * check.residual + acceptance.floor(check, trusted=True)
        excess = float(np.max(norms(misfit) / np.maximum(slack, np.finfo(float).tiny)))
        if system.objective.is_penalised and excess > 1:
            return _Refinement(check, max(change, EPSILON * excess), error)
        if error > _WORTH_A_PASS:  # The change in a long column's entry is small in itself, but shows in r.
            return _Refinement(check, max(change, float(np.max(norms(misfit) / check.size))), error)
        accurate = change <= min(enough, max(acceptance.tol, EPSILON) / factor.scaled_condition)
        return _Refinement(check, change, error, final=accurate)

    def _advance(self, factor: Factor, check: Check) -> None:
        self.state.update = self._solve(factor, self._misfit(check))

    def _misfit(self, check: Check) -> Array:
        """The part of b − Ax − λy that a change of x can remove."""
        assert check.residual_vector is not None
        assert self.state.y is not None
        assert self.state.factor is not None
        return self.state.factor.project(
            (check.residual_vector - self.system.objective.ridge * self.state.y).conj()
        ).conj()

    def _solve(self, factor: Factor, misfit: Array) -> Array:
        """Solve (AAᴴ + λI)·y = misfit. The factor is of Aᵀ, not of Aᴴ, hence the conjugates."""
        return factor.solve_normal(factor.project(misfit.conj())).conj()
