"""Out-of-core LU of any square matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.lu_strips import LUStrips, group_panels, strip_width
from oocsolve.linalg.strips import Strips
from oocsolve.linalg.system import System
from oocsolve.methods.base import Cost, Method, ProblemSize, Role, Solver
from oocsolve.methods.square.solver import SquareSolver, SquareState, cost_of_factoring, reads_of_factor, vector_bytes
from oocsolve.paging.budget import MemoryNeeds, Paging


@dataclass(frozen=True)
class LU(Method):
    """LU for square systems of any condition that are too large for `qr`: 2n³/3 flops, and scratch the size of A.

    It has no ridge. A singular matrix is detected and handed to a method that returns the minimum norm.
    """

    name = "lu"
    role = Role.DIRECT
    hands_over_to = ("qr", "cholesky", "lsqr")
    paging_in_state = ("groups", "spare")

    def refusal(self, problem: ProblemSize) -> str | None:
        if problem.n_rows != problem.n_cols:
            return f"lu needs a square matrix, not {problem.n_rows}×{problem.n_cols}. Use qr, lsqr or auto."
        return "lu cannot apply a ridge. Use qr, lsqr or auto." if problem.objective.is_penalised else None

    def merit(self, problem: ProblemSize) -> str:
        return "A is square, and an out-of-core LU is predicted to finish first"

    def cost(self, problem: ProblemSize) -> Cost:
        return cost_of_factoring(problem, 2 / 3 * problem.n_rows**3)

    def scratch_passes(self, problem: ProblemSize, paging: Paging) -> float:
        panels = len(group_panels(paging.groups, paging.spare, problem.n_rows * problem.itemsize)) - 1
        return reads_of_factor(problem, panels)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        size, row = problem.n_rows, problem.n_rows * problem.itemsize
        strip = strip_width(size, problem.itemsize, problem.memory)
        return MemoryNeeds(
            fixed=strip * row + vector_bytes(problem),
            per_lane=problem.pass_lane_bytes,
            per_row=problem.pass_row_bytes,
            group_bytes=min(problem.pass_group_bytes, problem.memory // 32),
            panel_row_bytes=row,
            wanted=size * row,
            resident_rows=0,
            scratch=(size + strip) * row,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        return _LUSolver(system, state or LUState.start(system, swaps=np.zeros(system.shape[0], np.int64)))


@saveable("LUState")
@dataclass(eq=False, kw_only=True)
class LUState(SquareState):
    """How far LU has come. The finished strips are in the factor file."""

    swaps: Array
    """The row swaps of every strip, as LAPACK gives them."""


class _LUSolver(SquareSolver):
    state: LUState
    breakdown = "A is singular"

    def _open_strips(self) -> Strips:
        return LUStrips(self.system, self.state, self.state.swaps, self._observe)
