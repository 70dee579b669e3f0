"""Row action in one step, for a very tall matrix: project onto all of its first rows at once.

If those have full rank and one exact solution, no other x can solve the whole system. So verification, a
single pass, either confirms that x or proves the system inconsistent. Only a residual at the rounding floor
confirms it: one that is merely within the tolerance may hide all that the later rows have to say.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import ROUNDING
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factor import Factor
from oocsolve.linalg.factoring import Factoring
from oocsolve.linalg.products import RowProducts
from oocsolve.linalg.reductions import Gram, Square
from oocsolve.linalg.system import System
from oocsolve.methods.actions.kaczmarz import Kaczmarz
from oocsolve.methods.base import Cost, Handover, Method, ProblemSize, Role, Run, Solver
from oocsolve.paging.budget import MemoryNeeds
from oocsolve.paging.reader import Group

SAMPLE = 3
"""The rows sampled per column of A. The surplus reveals noise, and keeps the sample nearly as well conditioned as A."""
# Beyond this scaled condition, the sample would lose digits that qr, which sees all rows, may keep.
_LARGEST_CONDITION = 1e3
# The rows are cut into at least this many groups, so that little reading is lost if the sample shows noise.
_FEWEST_GROUPS = 64
# With at least this many rows per column, the sample costs no more than an eighth of a pass.
_VERY_TALL = 24


@dataclass(frozen=True)
class FirstRows(Method):
    """The planner's first try on a very tall matrix, where `qr` would need two passes and far more flops."""

    name = "kaczmarz"
    role = Role.SHORTCUT
    paging_in_state = ("groups",)
    remark = "One block step on the first rows found x, and one pass over all rows verified it."

    @property
    def stored_name(self) -> str:
        return "first_rows"

    def suits(self, problem: ProblemSize) -> bool:
        return problem.n_rows >= _VERY_TALL * problem.n_cols and Kaczmarz().suits(problem)

    def merit(self, problem: ProblemSize) -> str:
        return (
            "A is very tall, so if it is consistent, one block step on its first rows finds x, and one pass verifies it"
        )

    def cost(self, problem: ProblemSize) -> Cost:
        return Kaczmarz().cost(problem)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        return MemoryNeeds(
            fixed=(problem.n_cols + 16) * problem.n_cols * problem.itemsize + 8 * problem.x_bytes,
            per_lane=problem.pass_lane_bytes,
            per_row=problem.pass_row_bytes,
            group_bytes=problem.pass_group_bytes,
            most_rows=max(1, problem.n_rows // _FEWEST_GROUPS),
            resident_rows=SAMPLE * problem.n_cols,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        return _SampleSolver(system, state or FirstRowsState(Square.zeros(system.shape[1], system.n_rhs, system.dtype)))


@saveable("ScoutState")
@dataclass(eq=False)
class FirstRowsState:
    """The Gram matrix of the sample so far, and then its factor and its solution."""

    total: Square
    added: int = 0
    """The number of groups that are in `total`."""
    factor: Factor | None = None
    x: Array | None = None
    factoring: Factoring | None = None
    """The factor while it is being made."""


class _SampleSolver(Solver):
    """The solver that finds x from the sample, and then measures that x on all rows."""

    state: FirstRowsState

    def __init__(self, system: System, state: FirstRowsState) -> None:
        self.system, self.state = system, state
        bounds = system.groups.bounds
        self._count = min(int(np.searchsorted(bounds, SAMPLE * system.shape[1])), len(bounds) - 1)
        self._sample = f"the first {bounds[self._count]:,} rows"

    def run(self) -> Run:
        system, state = self.system, self.state
        if state.x is None and (refusal := (yield from self._solve_sample())):
            return refusal
        assert state.x is not None
        assert state.factor is not None
        check = yield from system.check(state.x)
        answer = Candidate(state.x, check, f"later rows disagree with {self._sample}", rank=state.factor.rank)
        if system.acceptance.exact(check).all():
            assert system.column_squares is not None
            # More rows can only raise the singular values, so the sample's sensitivity bounds that of A.
            answer.sensitivity = state.factor.sensitivity(np.sqrt(system.column_squares))
            answer.giving_up = f"{self._sample} leave x in doubt"
        return answer

    def _solve_sample(self) -> Steps[Handover | None]:
        """Set the state's factor and x, refined once. Returns a handover if the sample cannot decide x."""
        system, total = self.system, self.state.total
        with self._groups(self.state.added) as groups:
            for group in groups:
                Gram(system.shape[1], system.n_rhs, system.dtype).add(total, group)
                self.state.added += 1
                yield None
        self.state.factoring = factoring = self.state.factoring or Factoring.of_gram(total.upper)
        factor = factoring.factor
        if factor.empty.any() or not (yield from factoring.cholesky()) or factor.scaled_condition > _LARGEST_CONDITION:
            return Handover(f"{self._sample} are too ill-conditioned to decide x")
        products = RowProducts(factor.solve_normal(total.side), sparse=False)
        misfit = products.start()
        with self._groups(0) as groups:
            for group in groups:
                products.add(misfit, group)
        if (misfit.residual_squares > (_LARGEST_CONDITION * ROUNDING) ** 2 * total.squares).any():
            return Handover(f"{self._sample} have no exact solution, so this is a least-squares problem")
        self.state.factor, self.state.x = factor, products.x + factor.solve_normal(misfit.gradient)
        return None

    def _groups(self, first: int) -> closing[Generator[Group, None, None]]:
        return self.system.sample(range(first, self._count))
