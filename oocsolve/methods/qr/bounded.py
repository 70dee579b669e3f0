"""Bounded least squares on the factor. Each refinement solves the bounded problem again, from the measured gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import EPSILON, Check
from oocsolve.linalg.bounded_factor import BoundedFactor, Search, Solution
from oocsolve.linalg.bounds import MANY_SOLUTIONS, Bounds
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factoring import NoRoom
from oocsolve.linalg.products import inner_products, norms
from oocsolve.linalg.rounding import error_of_refined
from oocsolve.linalg.system import RowSystem
from oocsolve.methods.base import Estimate, Handover, Run, Solver
from oocsolve.methods.qr.reducing import Reducer
from oocsolve.methods.qr.solver import ACCURATE, MOST_REFINEMENTS, WORTH_A_PASS, is_rounding
from oocsolve.methods.qr.state import QRState
from oocsolve.methods.qr.tall import CONTRACTION_MARGIN, corrected_check


@saveable("BoundedQRState")
@dataclass(eq=False)
class BoundedState(QRState):
    """The state of QR, in which `bounded` takes the place of the factor as soon as that is made."""

    bounded: BoundedFactor | None = None
    search: Search | None = None
    check: Check | None = None
    """The check of x from which the search began. The first search has none."""
    rank: int | None = None
    condition: float | None = None


class BoundedSolver(Solver):
    """QR within bounds. A is streamed by rows, whatever its shape."""

    system: RowSystem
    state: BoundedState

    def __init__(self, system: RowSystem, state: BoundedState, bounds: Bounds) -> None:
        self.system, self.state, self._bounds = system, state, bounds

    def run(self) -> Run:
        system, state = self.system, self.state
        while True:
            if state.bounded is None:
                try:
                    yield from self._factor()
                except NoRoom as error:
                    return Handover(f"A is rank-deficient, and {error}")
                yield Estimate(None, 0 if state.bounded else 1, 1 if state.bounded else 2)
                continue
            if state.search is None:
                state.check = check = yield from system.check(self.best())
                assert check.gradient is not None
                state.search = state.bounded.begin(self.best(), check.gradient, check.residual, check.size)
            solution = yield from state.bounded.finish(state.search, self._bounds)
            measured, state.search, state.check = state.check, None, None
            if measured is None:
                state.x = solution.x
            elif (answer := self._refine(measured, solution)) is not None:
                return answer
            else:
                yield Estimate(measured.relative_residual, 0 if state.bounded else 1, 1)

    def _factor(self) -> Steps[None]:
        """Make the next pass towards the factor. If that completes it, begin the first search.

        The search starts from the solution without bounds, clipped, unless the starting point is better.
        """
        system, state = self.system, self.state
        factor = yield from Reducer(system, state, system.n_rhs).advance()
        if factor is None:
            return
        assert state.reduced is not None
        total, system.column_squares, anchor = state.reduced.total, state.reduced.squares, system.anchor
        unbounded = factor.solve(total.side) if state.stable else factor.solve_normal(total.side)
        unbounded = unbounded if anchor is None else unbounded + (anchor - factor.project(anchor))
        is_full = factor.rank == len(factor.r) and not system.objective.is_penalised
        state.rank, state.condition = factor.rank if is_full else None, factor.condition
        state.bounded = bounded = BoundedFactor.of(factor, from_gram=not state.stable)
        at_zero = bounded.transpose_times(total.side) if state.stable else total.side

        def gain(x: Array) -> Array:
            """The fall of the objective from zero to x."""
            return inner_products(x, 2 * at_zero - bounded.gram_times(x))

        start, clipped = self.best(), self._bounds.clip(unbounded)
        state.x = x = np.where(gain(clipped) >= gain(start), clipped, start)
        state.search = bounded.begin(x, at_zero - bounded.gram_times(x), np.sqrt(total.squares), None)
        state.reduced = None

    def _refine(self, check: Check, solution: Solution) -> Candidate | None:
        """Return x or its correction as the answer, or else move on to the correction."""
        system, state, x, acceptance = self.system, self.state, self.best(), self.system.acceptance
        step, condition = solution.x - x, solution.scaled_condition
        change = float(np.max(norms(step * solution.conditioning.lengths[:, np.newaxis]) / check.size))
        stuck = not change < state.last_change / 2 or state.refinements >= MOST_REFINEMENTS
        state.refinements, state.last_change = state.refinements + 1, change

        # A variable at a loose bound takes no part in the step, which then misses the noise that might free it.
        unseen = EPSILON * check.residual * solution.has_loose_bound

        def error(left: float) -> float:
            return error_of_refined(solution.conditioning, check, acceptance, step, left=left, unseen=unseen)

        answer = self._candidate(x, check, solution, error(left=1))
        if solution.is_complete and acceptance.met(check, trusted=True).all():
            contraction = EPSILON * condition ** (1 if state.stable else 2)
            after = error(left=min(1.0, CONTRACTION_MARGIN * contraction))
            is_last = change * contraction <= max(ACCURATE, EPSILON * condition) and after <= WORTH_A_PASS
            if system.all_resident:  # Another refinement costs no read.
                if state.refinements > 1 and change <= ACCURATE and answer.refined_error <= WORTH_A_PASS:
                    return answer
            elif is_last and (corrected := corrected_check(system, check, x, step, change, solution.gradient)):
                return self._candidate(solution.x, corrected, solution, after)
        if stuck and (state.stable or is_rounding(condition, check, change)):
            return answer
        state.x = solution.x
        if stuck:
            state.stable, state.bounded, state.refinements, state.last_change = True, None, 0, math.inf
        return None

    def _candidate(self, x: Array, check: Check, solution: Solution, error: float) -> Candidate:
        scaled = solution.conditioning.of_residual.scaled
        answer = Candidate(x, check, "refinement has stopped improving x", True, self.state.rank, self.state.condition)
        answer.warnings, answer.separation = (
            (MANY_SOLUTIONS,) * (not solution.is_unique),
            1 / scaled if scaled else None,
        )
        return replace(answer, error=error, refined_error=error) if solution.is_complete else answer
