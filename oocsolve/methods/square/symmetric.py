"""The form of the method cholesky for a symmetric (Hermitian) positive definite A, which factors A itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.cholesky_strips import SymmetricStrips, factor_bytes, strip_bytes, triangle_panels
from oocsolve.linalg.products import norms
from oocsolve.linalg.strips import Strips
from oocsolve.linalg.symmetry import ASYMMETRY
from oocsolve.linalg.system import System
from oocsolve.methods.base import Cost, Method, ProblemSize, Role, Solver
from oocsolve.methods.square.solver import SquareSolver, SquareState, cost_of_factoring, reads_of_factor, vector_bytes
from oocsolve.paging.budget import MemoryNeeds, Paging


@dataclass(frozen=True)
class SymmetricCholesky(Method):
    """A = RᴴR, at half of the flops and half of the scratch of LU."""

    name = "cholesky"
    role = Role.DIRECT
    hands_over_to = ()
    paging_in_state = ("groups", "spare")

    @property
    def stored_name(self) -> str:
        return "symmetric_cholesky"

    def cost(self, problem: ProblemSize) -> Cost:
        return cost_of_factoring(problem, problem.n_rows**3 / 3)

    def scratch_passes(self, problem: ProblemSize, paging: Paging) -> float:
        """The factor is half of A's size."""
        panels = len(triangle_panels(problem.n_rows, problem.itemsize, problem.memory, paging.spare)) - 1
        return reads_of_factor(problem, panels) / 2

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        sizing, row = (problem.n_rows, problem.itemsize, problem.memory), problem.n_rows * problem.itemsize
        return MemoryNeeds(
            fixed=strip_bytes(*sizing) + vector_bytes(problem) + 4 * row,
            per_lane=problem.pass_lane_bytes,
            per_row=problem.pass_row_bytes,
            group_bytes=min(problem.pass_group_bytes, problem.memory // 32),
            group_copies=problem.sparse,
            wanted=problem.n_rows * row,
            resident_rows=0,
            scratch=factor_bytes(*sizing),
        )

    def start(self, system: System, state: Any = None) -> Solver:
        size = system.shape[0]
        fresh = state or SymmetricState.start(system, asymmetry=np.zeros(size, system.dtype), lengths=np.zeros(size))
        return _SymmetricSolver(system, fresh)


@saveable("SymmetricState")
@dataclass(eq=False, kw_only=True)
class SymmetricState(SquareState):
    """How far the Cholesky factorisation of A has come, and what the rows so far show of A's symmetry."""

    asymmetry: Array
    """(A − Aᴴ)·w for a random w."""
    lengths: Array
    """The length of each row of A."""


class _SymmetricSolver(SquareSolver):
    state: SymmetricState
    breakdown = "A is not positive definite"

    def _open_strips(self) -> Strips:
        return SymmetricStrips(self.system, self.state, self._observe)

    def _observe(self, top: int, rows: Array, rhs: Array) -> None:
        super()._observe(top, rows, rhs)
        place, random = slice(top, top + len(rows)), np.ascontiguousarray(self._probes[:, 0])
        self.state.asymmetry[place] += rows @ random
        self.state.asymmetry -= (random[place] @ rows).conj()
        self.state.lengths[place] = norms(rows.T)

    def _objection(self) -> str:
        """The factor is of the upper triangle alone, so it says nothing of the rank of an A that is not symmetric."""
        if not (abs(self.state.asymmetry) <= ASYMMETRY * self.state.lengths).all():
            return "A is not symmetric"
        return super()._objection()
