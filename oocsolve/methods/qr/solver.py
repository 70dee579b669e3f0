"""The loop that the tall and the wide solver share: factor, and then refine while that helps."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import EPSILON, Check, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factor import Factor
from oocsolve.linalg.factoring import NoRoom
from oocsolve.linalg.system import System
from oocsolve.methods.base import Estimate, Handover, Run, Solver
from oocsolve.methods.qr.reducing import Reducer
from oocsolve.methods.qr.state import QRState

# No further pass is spent on an x whose error is below this.
ACCURATE = 1e-11
# While the estimated error is above this, a small step does not end the refinement, as it may all be in short entries.
WORTH_A_PASS = 1e-6
# Each refinement costs a pass and should gain digits, so a run that needs more than this is stuck.
MOST_REFINEMENTS = 10
# An x with at most this error may serve the user although it has failed the test.
_USEFUL = 1e-3


@dataclass(frozen=True)
class Refinement:
    """The findings of one refinement pass over x."""

    check: Check
    change: float
    """The relative change of x that the check calls for."""
    error: float
    final: bool = False
    """No further pass is worth its cost."""


def is_rounding(scaled_condition: float, check: Check, change: float) -> bool:
    """Whether rounding alone explains a refinement's change: ε·κ·(1 + κ·‖r‖/‖Dx‖), within a factor of ten."""
    attainable = EPSILON * scaled_condition * (1 + scaled_condition * np.max(check.residual / check.size))
    return bool(change <= max(ACCURATE, 10 * attainable))


def _giving_up(error: float) -> str:
    """The reason for a stall. The test accepts any x whose estimated error is within tol, so a small one is named."""
    advice = f". The estimated error of x is {error:.1e}, and a tol above that would accept x"
    return "refinement has stopped improving x" + advice * (error <= _USEFUL)


class FactoredSolver(Solver):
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
                    yield from self._factor()
                except NoRoom as error:
                    return Handover(f"A is rank-deficient, and {error}")
                yield Estimate(None, 0 if state.factor else 1, 1 if state.factor else 2)
                continue
            refinement = yield from self._refine(state.factor)
            check, change = refinement.check, refinement.change
            state.refinements += 1
            answer = Candidate.of_factor(self.best(), check, state.factor, self.system.acceptance, refinement.error)
            answer.giving_up, answer.refined_error = _giving_up(refinement.error), refinement.error
            earlier = state.previous
            may_recover = self._has_setbacks and not (self._is_accepted(answer) or self._is_accepted(earlier))
            stuck = not (change < state.last_change / 2 or may_recover) or state.refinements >= MOST_REFINEMENTS
            at_floor = state.stable or is_rounding(state.factor.scaled_condition, check, change)
            if refinement.final or (stuck and at_floor):
                return answer if refinement.final or earlier is None else self._better(answer, earlier)
            # The last refinement may make x worse.
            state.previous = replace(answer, x=answer.x.copy()) if self._has_room_for(answer.x) else None
            if stuck:
                state.stable, state.factor, state.refinements, state.last_change = True, None, 0, math.inf
            else:
                state.last_change = change
                self._advance(state.factor, check)
            yield Estimate(check.relative_residual, 0 if state.factor else 1, 1)

    def _is_accepted(self, answer: Candidate | None) -> bool:
        if answer is None or answer.check is None:
            return False
        return self.system.acceptance.status(answer.check, trusted=True, error=answer.refined_error) is not None

    def _better(self, latest: Candidate, earlier: Candidate) -> Candidate:
        """The x that passes the test, if only one does. Otherwise the latest, unless it is clearly less accurate."""
        if self._is_accepted(latest) != self._is_accepted(earlier):
            return latest if self._is_accepted(latest) else earlier
        return earlier if 2 * earlier.refined_error < latest.refined_error else latest

    @property
    def _has_setbacks(self) -> bool:
        """Whether a refinement that gains nothing may be followed by one that does."""
        return False

    def _factor(self) -> Steps[None]:
        """Make the next pass towards the factor. If that completes it, set the factor and the first x."""
        state = self.state
        factor = yield from Reducer(self.system, state, self._n_rhs_factored).advance()
        if factor is not None:
            assert state.reduced is not None
            side, squares = state.reduced.total.side, state.reduced.squares
            assert squares is not None
            state.factor, state.reduced = factor, None
            self._begin(factor, squares, factor.solve(side) if state.stable else factor.solve_normal(side))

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
    def _refine(self, factor: Factor) -> Steps[Refinement]:
        """Measure x in one pass."""

    @abstractmethod
    def _advance(self, factor: Factor, check: Check) -> None:
        """Make the change that the check calls for."""
