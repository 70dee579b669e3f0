"""What the method projected declares: its memory and its cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from oocsolve.linalg.system import RowSystem, System
from oocsolve.methods.base import Cost, Extras, Method, ProblemSize, Solver
from oocsolve.methods.projected.solver import REMEMBERED_STEPS, ProjectedSolver, ProjectedState
from oocsolve.paging.budget import MemoryNeeds

# Finding the leading eigenvectors holds this many blocks of them, and one more for each worker.
_BLOCKS = 2
# The blocks take at most this share of the budget, with those of two workers.
_BUDGET_SHARE = 0.6
# The vectors that minimising one model takes, and those that each column of b keeps beside its remembered steps.
_MODEL_VECTORS, _COLUMN_VECTORS = 14 + 3 * REMEMBERED_STEPS, 14
# The small square matrices that the model takes.
_SQUARES = 6
# A block has at most this many vectors, as more save few passes.
_WIDEST = 256
# d·width² is about the arithmetic of a step. It is kept within this many flops for each entry of A, which is about the
# time of a pass, unless it is below the second figure. It has no pause, so it is never above the third.
_ENTRY_FLOPS, _SMALL_FLOPS, _MOST_FLOPS = 100, 1e8, 4e9
# Finding the bounds that hold takes about as many steps again as solving, and so does the probe.
_STEPS_OVER_KRYLOV = 3


@dataclass(frozen=True)
class Projected(Method):
    """Bounded least squares in the memory of a few dozen vectors of length d. The steps grow with the condition."""

    width: int | None = None
    """The leading eigenvectors that the model holds. None chooses from the budget."""

    name = "projected"
    parallel = True
    honours = Extras.PENALTY | Extras.BOUNDS
    hands_over_to: ClassVar[tuple[str, ...]] = ()

    def refusal(self, problem: ProblemSize) -> str | None:
        return None if Extras.BOUNDS in problem.extras else "projected needs bounds. Use lsqr, qr or auto."

    def tuned(self, problem: ProblemSize) -> Method:
        return replace(self, width=self._width(problem))

    def leaner(self) -> Method | None:
        return replace(self, width=self.width // 2) if self.width and self.width > 1 else None

    def merit(self, problem: ProblemSize) -> str:
        return "a projected iteration keeps x within its bounds at one pass a step"

    def cost(self, problem: ProblemSize) -> Cost:
        step = 4 * problem.n_rhs * problem.n_cols * (self._width(problem) + 2 * REMEMBERED_STEPS) ** 2
        return Cost(4 + _STEPS_OVER_KRYLOV * problem.krylov_iterations, sweep_flops=step)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        width, vector = self._width(problem), problem.n_cols * problem.itemsize
        squares = _SQUARES * (width + 2 * REMEMBERED_STEPS) ** 2 * problem.itemsize
        # The blocks are gone, but for one, before the first step.
        stepping = _MODEL_VECTORS * vector + (_COLUMN_VECTORS + 2 * REMEMBERED_STEPS) * problem.x_bytes
        return MemoryNeeds(
            fixed=width * vector + squares + max((_BLOCKS - 1) * width * vector + 4 * problem.x_bytes, stepping),
            per_lane=max(width * vector, problem.pass_lane_bytes + problem.x_bytes),
            per_row=problem.pass_row_bytes + (not problem.sparse) * width * problem.itemsize,
            group_bytes=problem.pass_group_bytes,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        assert isinstance(system, RowSystem)
        assert system.bounds is not None
        assert self.width is not None
        return ProjectedSolver(system, state or ProjectedState.at(system.first_x()), system.bounds, self.width)

    def _width(self, problem: ProblemSize) -> int:
        if self.width is not None:
            return self.width
        afforded = _BUDGET_SHARE * problem.memory / ((_BLOCKS + 2) * problem.n_cols * problem.itemsize)
        afforded /= 1 + _SQUARES / (_BLOCKS + 2) * min(afforded, _WIDEST) / problem.n_cols
        flops = min(max(_ENTRY_FLOPS * problem.entries, _SMALL_FLOPS) / problem.n_rhs, _MOST_FLOPS)
        return max(1, int(min(afforded, math.sqrt(flops / problem.n_cols), _WIDEST, problem.n_cols)))
