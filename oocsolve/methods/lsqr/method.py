"""LSQR's declaration for the planner: its option, its memory and its cost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from oocsolve.core.checks import check_count
from oocsolve.linalg import probe
from oocsolve.linalg.system import RowSystem, System
from oocsolve.methods.base import Correcting, Cost, Extras, Method, ProblemSize, Solver
from oocsolve.methods.lsqr.solver import PROBE_VECTORS, LSQRSolver
from oocsolve.methods.lsqr.state import LSQRState
from oocsolve.paging.budget import MemoryNeeds

# The basis for reorthogonalising holds at most a quarter as many numbers as A, or this many, which take 10 ms to use.
_CHEAP_BASIS = 1 << 23
# A group takes at most 1/_GROUP_SHARE of the budget, which leaves room for the basis, and the basis saves passes.
_GROUP_SHARE = 8
# Groups are not made smaller than this to make room for the basis, as each group has a cost of its own.
_SMALL_GROUP_BYTES = 128_000


@dataclass(frozen=True)
class LSQR(Method):
    """Least squares of any shape, sparse or dense, noisy or not, in the memory of a few vectors of length d.

    ‖b − Ax‖² + λ‖x‖² falls at every iteration. The iterations grow with the condition of A.
    """

    reorthogonalize: int | None = None
    """How many vectors to keep and orthogonalise against. None takes what spare memory affords."""

    name = "lsqr"
    honours = Extras.PENALTY
    parallel = True
    hands_over_to = ("block_cg",)

    def __post_init__(self) -> None:
        if self.reorthogonalize not in (None, 0):
            check_count(self.reorthogonalize, "reorthogonalize")

    def merit(self, problem: ProblemSize) -> str:
        return f"LSQR suits {'sparse' if problem.sparse else 'any'} data at one pass an iteration"

    def correcting_of(self, problem: ProblemSize) -> Correcting | None:
        return Correcting.GRADIENT

    def cost(self, problem: ProblemSize) -> Cost:
        return Cost(2 + problem.krylov_iterations)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        # The columns of A may be scaled only if a probe checks the rank, so where they may be, the probe is a fixed
        # need. Otherwise it lives in spare memory.
        needs_probe, n_rhs = problem.n_rows >= problem.n_cols and not problem.objective.is_penalised, problem.n_rhs
        vector_bytes = problem.n_cols * problem.itemsize
        problem = replace(problem, n_rhs=n_rhs + needs_probe)
        useful = min(problem.n_rows, problem.n_cols, max(problem.entries // 4, _CHEAP_BASIS) // problem.n_cols)
        asked = min(self.reorthogonalize or 0, problem.n_rows, problem.n_cols)
        reserved = 0 if needs_probe else probe.budgeted((PROBE_VECTORS + asked) * vector_bytes)
        return MemoryNeeds(
            fixed=(8 + asked + 2 * problem.has_x0) * problem.x_bytes + 3 * problem.n_cols * 8,
            per_lane=problem.pass_lane_bytes,
            per_row=problem.pass_row_bytes,
            group_bytes=min(problem.pass_group_bytes, max(problem.memory // _GROUP_SHARE, _SMALL_GROUP_BYTES)),
            wanted=reserved + (useful * (n_rhs + 1) * vector_bytes if self.reorthogonalize is None else 0),
            reserved=reserved,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        assert isinstance(system, RowSystem)
        return LSQRSolver(system, state or LSQRState(system.first_x()), self.reorthogonalize)
