"""Factor a square A into scratch, solve, estimate the condition, and refine against the original."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg import sketch
from oocsolve.linalg.acceptance import EPSILON, Check, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factor import rank_cutoff
from oocsolve.linalg.products import norms, squared_norms, unit_row_squares
from oocsolve.linalg.strips import Strips, StripsState
from oocsolve.linalg.system import RowSystem, System
from oocsolve.methods.base import Cost, Estimate, Handover, ProblemSize, Run, Solver

# This many random right-hand sides are solved along with b: half to estimate ‖A⁻¹‖, and half to estimate it for A with
# its rows and columns scaled.
_PROBES = 8
# Each refinement costs a pass, so their number is bounded even while each halves the residual.
_MOST_REFINEMENTS = 5
# x is refined at least once if its estimated error is above _WORTH_A_PASS, and is also _WORTH_A_PASS_OVER_ROUNDING
# times what rounding explains.
_WORTH_A_PASS, _WORTH_A_PASS_OVER_ROUNDING = 1e-8, 100
# The estimate of the error allows the noise in one direction this many times its typical size.
_NOISE_MARGIN = 3


def vector_bytes(problem: ProblemSize) -> int:
    """The memory for x, its residual and the probes."""
    return 6 * problem.x_bytes + (3 * _PROBES + 8) * problem.n_rows * problem.itemsize


def cost_of_factoring(problem: ProblemSize, flops: float) -> Cost:
    """One pass takes in b, and another verifies x."""
    return Cost(2.0, flops / problem.batches, worst_sweeps=2 + _MOST_REFINEMENTS)


def reads_of_factor(problem: ProblemSize, panels: int) -> float:
    """A third of the factor is read for each later panel, and all of it once and a half to solve and refine."""
    return (panels - 1) / (3 * problem.batches) + 1.5


@dataclass(eq=False, kw_only=True)
class SquareState(StripsState):
    """The progress with the factor, x, and what is known of the condition."""

    values: Array
    """The right-hand sides, which substitution turns into solutions in place: b and the probes, then each residual."""
    balanced_squares: Array
    """Squared column norms of A, once its rows are scaled to unit length."""
    sketch: Array
    """AᴴA times two fixed vectors, for an estimate of ‖A‖."""
    x: Array | None = None
    refinements: int = 0
    last_residual: float = math.inf
    condition: float = math.inf
    scaled_condition: float = math.inf
    deviations: Array | None = None
    """The typical change in each entry of x when each entry of b changes by the length of its row."""

    @classmethod
    def start(cls, system: System, **own: Any) -> Self:
        """The first state. `own` holds the fields that a subclass adds."""
        size, dtype = system.shape[0], system.dtype
        values = np.zeros((size, system.n_rhs + _PROBES), dtype, "F")
        return cls(values=values, balanced_squares=np.zeros(size), sketch=np.zeros((size, 2), dtype), **own)


class SquareSolver(Solver):
    """The solver that factors panel by panel, substitutes, and refines. A subclass chooses the factorisation."""

    system: RowSystem
    state: SquareState
    breakdown: ClassVar[str]
    """What it says of A if the factorisation breaks down."""

    def __init__(self, system: System, state: SquareState) -> None:
        assert isinstance(system, RowSystem)
        self.system, self.state, self._size = system, state, system.shape[0]
        self._probes = np.random.default_rng(system.options.seed).standard_normal((self._size, _PROBES))

    @abstractmethod
    def _open_strips(self) -> Strips:
        """The factorisation, which shows the rows that it loads to `_observe`."""

    def so_far(self) -> Candidate:
        state = self.state
        if state.x is None:
            return Candidate(self.best())
        return Candidate(
            state.x, trusted=True, rank=self._size, condition=state.condition, separation=1 / state.scaled_condition
        )

    def for_next_batch(self) -> SquareState:
        """The next batch starts from x = 0, and its solve takes the form of a refinement that is not counted."""
        return replace(self.state, values=self.state.values[:, :0], x=None, refinements=-1, last_residual=math.inf)

    def run(self) -> Run:
        system, state, strips = self.system, self.state, self._open_strips()
        while strips.panels_left:
            if not (yield from strips.factor_panel(state.values)):
                return Handover(self.breakdown)
            yield Estimate(None, 0, 2 + strips.panels_left / 3)
        if state.x is None and not state.values.size:
            state.x = system.zeros()
        while True:
            if state.values.size:
                yield from strips.solve(state.values)
                if state.x is None and (objection := self._objection()):
                    return Handover(objection)
                solution = state.values[:, : system.n_rhs]
                state.x = solution.copy() if state.x is None else state.x + solution
                state.values = np.zeros((self._size, 0), system.dtype)
                yield Estimate(None, 0, 1)
            check = yield from system.check(self.best(), keep_residual=True, unit_rows=True)
            outcome = self._judge(check)
            if outcome is not None:
                return outcome
            assert check.residual_vector is not None
            state.values, state.substituted = check.residual_vector, 0
            state.refinements, state.last_residual = state.refinements + 1, check.relative_residual
            yield Estimate(check.relative_residual, 1, 2)

    def _judge(self, check: Check) -> Candidate | Handover | None:
        """Return the answer or a handover, or None if x should be refined again."""
        state, acceptance = self.state, self.system.acceptance
        floor = acceptance.floor(check, trusted=True)
        helping = check.relative_residual < state.last_residual / 2 and state.refinements < _MOST_REFINEMENTS
        # Short rows can still be far from satisfied when the residual as a whole is at its floor.
        sensitivity = self.sensitivity()
        error = (
            float(acceptance.error(check, sensitivity).max()) if sensitivity and check.unit_rows is not None else 0.0
        )
        rounding = EPSILON * state.scaled_condition
        untried = not state.refinements and error > max(_WORTH_A_PASS, _WORTH_A_PASS_OVER_ROUNDING * rounding)
        if untried or (helping and (check.residual > floor).any()):
            return None
        if not acceptance.solved(check, floor).all():
            return Handover("refinement does not converge, so the factors have lost too many digits")
        return replace(self.so_far(), check=check, error=max(error, rounding))

    def sensitivity(self) -> Sensitivity | None:
        """The residual is rounding noise, of whose norm about 1/√n lies in any one direction."""
        if self.state.deviations is None:
            return None
        deviations = self.state.deviations * _NOISE_MARGIN / math.sqrt(self._size)
        return Sensitivity.of_entries(deviations, self.system.column_squares, unit_rows=True)

    def _observe(self, top: int, rows: Array, rhs: Array) -> None:
        """Take the right-hand sides of these rows, and add the rows to the sums that estimate the condition."""
        state, place, squares = self.state, slice(top, top + len(rows)), squared_norms(rows.T)
        plain, scaled = np.hsplit(self._probes[place], 2)
        # The forward substitution of earlier strips may already have changed these entries.
        state.values[place, :-_PROBES] += rhs
        state.values[place, -_PROBES:] += np.hstack([plain, scaled * np.sqrt(squares)[:, np.newaxis]])
        state.balanced_squares += unit_row_squares(rows, squares)
        state.sketch += sketch.of_rows(rows, self._sketched())

    def _sketched(self) -> Array:
        return sketch.starting_vectors(self._probes[:, 0])

    def _objection(self) -> str:
        """Why the factor cannot be trusted, now that the probes are solved; "" if it can."""
        return "" if self._estimate_condition() else "A is singular to working precision"

    def _estimate_condition(self) -> bool:
        """Estimate the condition of A from the solved probes. Returns False if A is singular to working precision.

        For a standard normal w, ‖A⁻¹w‖² averages ‖A⁻¹‖_F².
        """
        state, half = self.state, _PROBES // 2
        if not np.isfinite(squared_norms(state.values)).all():
            return False
        plain, scaled = state.values[:, -_PROBES:-half], state.values[:, -half:]
        inverse = np.linalg.norm(scaled * np.sqrt(state.balanced_squares)[:, np.newaxis], 2) / math.sqrt(half)
        largest = sketch.largest_singular_value(self._sketched(), state.sketch)
        state.condition = largest * float(np.linalg.norm(plain, 2)) / math.sqrt(half)
        state.scaled_condition, state.deviations = float(inverse), norms(scaled.T) / math.sqrt(half)
        return bool(inverse * rank_cutoff(self._size) < 1)
