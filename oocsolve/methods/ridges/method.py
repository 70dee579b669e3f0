"""What the two methods of a ridge path declare: their memory and their cost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from oocsolve.core.types import Array
from oocsolve.linalg.pacing import Pacer
from oocsolve.linalg.pencil import LARGEST_ORDER, SQUARES, SVD_FLOPS
from oocsolve.linalg.system import ColumnSystem, System
from oocsolve.methods.base import Cost, Extras, Method, ProblemSize, Role, Solver
from oocsolve.methods.qr.method import QR, is_small
from oocsolve.methods.qr.state import QRState
from oocsolve.methods.ridges.factored import FactoredState
from oocsolve.methods.ridges.iterative import IterativePath, IterativeState
from oocsolve.methods.ridges.solver import DEFAULT_COUNT
from oocsolve.methods.ridges.tall import TallPath
from oocsolve.methods.ridges.wide import WidePath
from oocsolve.paging.budget import MemoryNeeds

# The singular value decomposition cannot pause for a signal. `auto` uses it up to this order, at which it takes about
# twenty seconds for real data.
_QUICK_ORDER = 4096
# The Python objects of one ridge's check.
_POINT_BYTES = 4000
# With p probes, the relative error of n − trace is at most √(2/(p·(n − trace))). So n·p is held at the first
# figure, within the bounds on p that follow.
_PROBED_ROWS, _FEWEST_PROBES, _MOST_PROBES = 20_000, 4, 16
# The ridges that have vectors of their own take at most this share of what the xs leave of the budget.
_BUDGET_SHARE = 0.5
# With a penalty, at most this many ridges iterate at once, so that little work goes to those far from the best.
_MOST_AT_ONCE = 12


@dataclass(frozen=True, eq=False)
class PathMethod(Method):
    """A method that solves for these ridges, or for a range that it chooses if they are None."""

    ridges: Array | None = None

    honours = Extras.PENALTY
    parallel = True
    chooses_ridge = True
    hands_over_to = ()

    @property
    def count(self) -> int:
        return DEFAULT_COUNT if self.ridges is None else len(self.ridges)


@dataclass(frozen=True, eq=False)
class QRPath(PathMethod):
    """Every ridge from the factor of `qr` and its generalised singular value decomposition, with the exact trace."""

    may_iterate: bool = True
    """Give way to `CGPath` if the factor is too large."""

    name = "qr_path"
    role = Role.DIRECT

    def refusal(self, problem: ProblemSize) -> str | None:
        if self.may_iterate or problem.short_side <= LARGEST_ORDER:
            return None
        return (
            f"qr cannot solve for many ridges with a factor of order {problem.short_side:,}, because LAPACK's singular "
            f"value decomposition is limited to {LARGEST_ORDER:,}. Use lsqr or auto."
        )

    def leaner(self) -> Method | None:
        return CGPath(self.ridges) if self.may_iterate else None

    def tuned(self, problem: ProblemSize) -> Method:
        is_long = problem.short_side**3 * (problem.itemsize // 8) ** 2 > _QUICK_ORDER**3
        return CGPath(self.ridges).tuned(problem) if is_long and self.may_iterate else self

    def merit(self, problem: ProblemSize) -> str:
        side = problem.short_side
        return f"A {side}×{side} factor fits the budget, and gives every ridge in about two passes"

    def cost(self, problem: ProblemSize) -> Cost:
        cost = QR().cost(problem)
        measuring = 4 * problem.entries * self.count * problem.n_rhs
        return replace(cost, flops=cost.flops + SVD_FLOPS * problem.short_side**3 + measuring)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        needs, side, columns = QR().memory_needs(problem), problem.short_side, self.count * problem.n_rhs
        square, short = side * side * problem.itemsize, side * columns * problem.itemsize
        # A worker's square is free again by the time that the pencil is made, and R or L may take its place.
        squares = (SQUARES + (Extras.PENALTY in problem.extras)) * square + 200 * side * problem.itemsize
        held = (3 * self.count + 4) * problem.x_bytes + 3 * problem.n_cols * 8 + (2 + 2 * problem.is_wide) * short
        return replace(
            needs,
            fixed=needs.fixed + squares + held + self.count * _POINT_BYTES,
            per_lane=needs.per_lane + 3 * short,
            per_row=needs.per_row + 3 * columns * problem.itemsize,
            wanted=0,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        solver = WidePath if isinstance(system, ColumnSystem) else TallPath
        return solver(system, self.ridges, state or FactoredState(QRState(is_small(system)), Pacer.of(system.dtype)))


@dataclass(frozen=True, eq=False)
class CGPath(PathMethod):
    """Every ridge by conjugate gradients in shared passes, with the trace estimated from random probes."""

    probes: int = 0
    at_once: int = 0
    """The most ridges that have vectors of their own. The planner sets this and the number of probes."""

    name = "cg_path"

    def tuned(self, problem: ProblemSize) -> Method:
        probed = replace(self, probes=min(max(_PROBED_ROWS // problem.n_rows, _FEWEST_PROBES), _MOST_PROBES))
        none, one = (replace(probed, at_once=count).memory_needs(problem) for count in (0, 1))
        shared = none.fixed + 2 * none.per_lane
        afforded = int(_BUDGET_SHARE * (problem.memory - shared) / (one.fixed + 2 * one.per_lane - shared))
        most = _MOST_AT_ONCE if Extras.PENALTY in problem.extras else self.count
        return replace(probed, at_once=max(min(afforded, most, self.count), 1))

    def merit(self, problem: ProblemSize) -> str:
        return "The ridges share the passes of conjugate gradients, which need no factor"

    def cost(self, problem: ProblemSize) -> Cost:
        rounds = -(-self.count // self.at_once) if Extras.PENALTY in problem.extras else 1
        return Cost(2 + rounds * (problem.krylov_iterations + 1), vectors=self._width(problem) - problem.n_rhs)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        vector, width = problem.n_cols * problem.itemsize, self._width(problem)
        probed, measured = problem.n_rhs + self.probes + 1, self.at_once * problem.n_rhs
        # A shared recurrence keeps a direction for each ridge beside its x.
        xs = (1 + (Extras.PENALTY not in problem.extras)) * self.count * problem.n_rhs
        vectors = xs + 4 * width + 3 * probed + 4 * measured + 4 * problem.n_rhs + self.at_once + 6
        return MemoryNeeds(
            fixed=vectors * vector + self.count * (_POINT_BYTES + 100 * probed),
            per_lane=(max(width + 3 * measured, 3 * probed) + 2) * vector,
            per_row=max(width + 3 * measured, 4 * probed) * problem.itemsize + 32,
            group_bytes=problem.pass_group_bytes,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        return IterativePath(system, self.ridges, state or IterativeState(), self.probes, self.at_once)

    def _width(self, problem: ProblemSize) -> int:
        """The most vectors that the recurrences multiply in one pass."""
        probed = problem.n_rhs + self.probes + 1
        return self.at_once * probed if Extras.PENALTY in problem.extras else probed + self.at_once * problem.n_rhs
