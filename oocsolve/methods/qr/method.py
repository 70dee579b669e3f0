"""QR's declaration for the planner: its option, its memory and its cost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from oocsolve.linalg import lapack
from oocsolve.linalg.reductions import tile_rows
from oocsolve.linalg.system import ColumnSystem, RowSystem, System
from oocsolve.methods.base import Cost, Extras, Method, ProblemSize, Role, Solver
from oocsolve.methods.qr.bounded import BoundedSolver, BoundedState
from oocsolve.methods.qr.state import QRState
from oocsolve.methods.qr.tall import TallSolver, precise_bytes
from oocsolve.methods.qr.wide import WideSolver
from oocsolve.paging.budget import MemoryNeeds

# Below this many flops Householder reflections take no noticeable time, so the Gram matrix is not tried.
_SMALL_FLOPS = 5e8
# The rank-k update reaches the BLAS's full speed from about this many rows.
_LEAST_ROWS = 512
# A Gram pass, two to check its null vectors in vain, a Householder pass, and three refinements.
_WORST_SWEEPS = 7


def is_small(system: System) -> bool:
    """Whether to go straight to Householder reflections, as they cost neither time nor a read."""
    return max(system.shape) * min(system.shape) ** 2 <= _SMALL_FLOPS and system.all_resident


@dataclass(frozen=True)
class QR(Method):
    """Least squares of any rank, noisy or not, when a min(n, d) × min(n, d) matrix fits in the budget.

    Minimises ‖b − Ax‖² + λ‖x‖² through the Cholesky factor of the Gram matrix where the scaled condition is
    at most 1e6, and through Householder reflections otherwise; refinement by the corrected seminormal
    equations (Björck, 1987) follows either. Reports rank and condition. A wide A is streamed by columns.
    With bounds, an active-set search on the factor takes the place of each triangular solve.
    """

    stable: bool = False
    """Go straight to Householder reflections, which saves a pass on data known to be ill-conditioned."""

    name = "qr"
    honours = Extras.PENALTY | Extras.BOUNDS
    parallel = True
    role = Role.DIRECT
    hands_over_to = ("lsqr", "projected")

    def merit(self, problem: ProblemSize) -> str:
        side = problem.short_side
        return f"A {side}×{side} factor fits the budget, and gives the answer for any data in about two passes"

    def cost(self, problem: ProblemSize) -> Cost:
        side, length = problem.short_side, problem.long_side
        # Near square, the Gram matrix is often too ill-conditioned, and the slower Householder pass follows.
        factoring = side**3 / 3 + (side / length) ** 2 * 4 * length * side**2
        cost = Cost(2.0, factoring, worst_sweeps=_WORST_SWEEPS)
        if problem.sparse:
            return replace(cost, sparse_operations=problem.entries**2 / length)
        return replace(cost, flops=factoring + problem.entries * side)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        side, wide = problem.short_side, problem.n_rows < problem.n_cols
        square, short = side * side * problem.itemsize, side * problem.n_rhs * problem.itemsize
        tile = min(tile_rows(side, problem.itemsize, problem.memory), problem.long_side)
        work = (tile + 2 * min(lapack.BLOCK, side) + 2) * (side + problem.n_rhs) * problem.itemsize
        searching = (Extras.BOUNDS in problem.extras) * (6 * short + 12 * side * problem.itemsize)
        return MemoryNeeds(
            fixed=8 * short + 12 * side * problem.itemsize + searching + wide * (2 + problem.has_x0) * problem.x_bytes,
            per_lane=square + work + 4 * short,
            per_row=problem.pass_row_bytes + wide * 48,
            group_bytes=problem.pass_group_bytes,
            group_copies=problem.sparse * (1 + wide),
            least_rows=_LEAST_ROWS,
            wanted=4 * square + precise_bytes(problem.entries, problem.n_rhs, problem.itemsize),
            by_columns=wide,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        small = is_small(system)
        if system.bounds is not None:
            assert isinstance(system, RowSystem)
            return BoundedSolver(system, state or BoundedState(self.stable or small), system.bounds)
        solver = WideSolver if isinstance(system, ColumnSystem) else TallSolver
        return solver(system, state or QRState(self.stable or small))
