"""What the method cholesky declares: its memory and its cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from oocsolve.linalg.cholesky_strips import factor_bytes, strip_bytes, triangle_panels
from oocsolve.linalg.pacing import STEP_FLOPS
from oocsolve.linalg.system import ColumnSystem, System
from oocsolve.methods.base import Cost, Extras, Method, ProblemSize, Role, Solver
from oocsolve.methods.cholesky.solvers import MOST_ITERATIONS, SAMPLES, CholeskyState, TallSolver, WideSolver
from oocsolve.methods.square.symmetric import SymmetricCholesky
from oocsolve.paging.budget import MemoryNeeds, Paging

# The share of the budget that the panel can expect, and the part of it that a group may take.
_PANEL_SHARE, _GROUP_SHARE = 0.6, 20
# Beyond this many panels, each of which is a pass, `auto` leaves the problem to the iterations.
_MOST_PANELS = 40
# Passes beside the panels: one to start, and the usual iterations. Each of them solves with the factor.
_ITERATIONS = 3
# Vectors of the short side for each right-hand side: the iteration's five, and their temporaries.
_VECTORS = 14
# Adding a group to the panel has no pause, so a group is kept to about a step of arithmetic, or to this many rows.
_LEAST_ROWS = 64


@dataclass(frozen=True)
class Cholesky(Method):
    """Least squares in a few passes, up to a condition of about 10⁶, when a min(n, d)² matrix does not fit.

    It takes a pass for each budgetful of half that matrix, which it keeps in scratch, and about four more.
    A symmetric positive definite A is recognised, and is factored itself.
    """

    name = "cholesky"
    honours = Extras.PENALTY
    role = Role.DIRECT
    hands_over_to = ("lsqr",)
    paging_in_state = ("groups", "spare")

    def for_symmetric(self) -> Method:
        return SymmetricCholesky()

    def suits(self, problem: ProblemSize) -> bool:
        """Where the whole factor fits with room to spare, `qr` does the same work with no scratch."""
        return 2 * problem.short_side**2 * problem.itemsize > problem.memory and _panels(problem) <= _MOST_PANELS

    def merit(self, problem: ProblemSize) -> str:
        side = problem.short_side
        return f"A {side}×{side} factor in scratch gives the answer in a few passes, up to a condition of about 10⁶"

    def cost(self, problem: ProblemSize) -> Cost:
        side, length, panels = problem.short_side, problem.long_side, _panels(problem)
        # A rank-deficient A is factored twice.
        share, worst = 1 / problem.batches, 2 * (panels + 1) / problem.batches + MOST_ITERATIONS
        cost = Cost(share * panels + _ITERATIONS, share * side**3 / 3, worst_sweeps=worst)
        if problem.sparse:
            return replace(cost, sparse_operations=share * problem.entries**2 / length)
        return replace(cost, flops=cost.flops + share * problem.entries * side)

    def scratch_passes(self, problem: ProblemSize, paging: Paging) -> float:
        """Each solve reads the factor twice, and each later panel reads about a third of it."""
        side = problem.short_side
        panels = len(triangle_panels(side, problem.itemsize, problem.memory, paging.spare)) - 1
        return (2 * _ITERATIONS + (panels - 1) / (3 * problem.batches)) * side / (2 * problem.long_side)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        side, wide = problem.short_side, problem.is_wide
        vector, sizing = side * problem.itemsize, (side, problem.itemsize, problem.memory)
        short, panel = (problem.n_rhs + 1) * vector, min(side * vector, problem.memory)
        return MemoryNeeds(
            fixed=strip_bytes(*sizing) + _vector_bytes(problem) + wide * (2 + problem.has_x0) * problem.x_bytes,
            per_lane=4 * short,
            per_row=problem.pass_row_bytes + wide * 48,
            group_bytes=min(problem.pass_group_bytes, problem.memory // _GROUP_SHARE),
            group_copies=problem.sparse * wide,
            most_rows=None if problem.sparse else max(_LEAST_ROWS, int(STEP_FLOPS * problem.itemsize / panel)),
            wanted=side * vector,
            resident_rows=0,
            by_columns=wide,
            scratch=factor_bytes(*sizing),
        )

    def start(self, system: System, state: Any = None) -> Solver:
        return (WideSolver if isinstance(system, ColumnSystem) else TallSolver)(system, state or CholeskyState())


def _panels(problem: ProblemSize) -> int:
    """About the number of panels, before the paging is known."""
    vector = problem.short_side * problem.itemsize
    panel = max(_PANEL_SHARE * problem.memory - _vector_bytes(problem), vector)
    return math.ceil(problem.short_side * vector / (2 * panel) + 0.5)


def _vector_bytes(problem: ProblemSize) -> int:
    """The memory of the iteration's vectors and of the random samples."""
    return (_VECTORS * (problem.n_rhs + 1) + 4 * SAMPLES + 8) * problem.short_side * problem.itemsize
