"""What an iteration declares when it runs on the rounded copy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from oocsolve.core.rounded_rows import ROUNDED_SHARE
from oocsolve.linalg.system import RowSystem, System
from oocsolve.methods.base import Correcting, Cost, Method, ProblemSize, Solver
from oocsolve.methods.refined.solver import RefinementState, RefiningSolver
from oocsolve.paging.budget import MemoryNeeds
from oocsolve.paging.rounded_copy import rounding_bytes

EXACT_PASSES = 4
"""The pass that makes the copy, and one after each of three rounds."""
# Restarts, and a probe that outlasts the first round, add this share to the sweeps.
_RESTARTING = 0.15


@dataclass(frozen=True)
class Refined(Method):
    """The method `inner`, by whose name the user knows it."""

    inner: Method
    correcting: Correcting

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        needs, (fixed, per_thread) = self.inner.memory_needs(problem), rounding_bytes((problem.n_rows, problem.n_cols))
        # x and its gradient wait beside the iteration's own, and a new residual is gathered while the last is held.
        fixed += 3 * problem.x_bytes + 3 * problem.b_bytes * (self.correcting is Correcting.RESIDUAL)
        per_lane = needs.per_lane + min(per_thread, needs.group_bytes // 4)
        return replace(needs, fixed=needs.fixed + fixed, per_lane=per_lane, resident_rows=0)

    def cost(self, problem: ProblemSize) -> Cost:
        """A sweep of the copy counts as its share of a pass."""
        cost = self.inner.cost(problem)
        return replace(cost, sweeps=EXACT_PASSES + (1 + _RESTARTING) * ROUNDED_SHARE * cost.sweeps)

    def start(self, system: System, state: Any = None) -> Solver:
        assert isinstance(system, RowSystem)
        return RefiningSolver(system, state or RefinementState(system.first_x()), self.inner, self.correcting)
