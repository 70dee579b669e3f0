"""Column action: x += w·wᴴAᴴ(b − Ax)/‖Aw‖², over groups of columns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.methods.action import Action, Projector
from oocsolve.methods.base import Candidate, Dimensions, Estimate, Run, Solver
from oocsolve.methods.criteria import ROUNDING
from oocsolve.methods.products import squared_norms
from oocsolve.methods.system import System
from oocsolve.paging.budget import Demand
from oocsolve.paging.source import Group
from oocsolve.selection.block import Block
from oocsolve.storage.base import Array


@dataclass(frozen=True)
class Coordinate(Action):
    """Column action, natural for data stored by column. ‖b − Ax‖² + λ‖x‖² never grows.

    It converges to a least-squares solution on noisy data too, but if there are many, not to the one of
    smallest norm. It holds several vectors of length n.
    """

    name = "coordinate"

    def demand(self, problem: Dimensions) -> Demand:
        demand = self._demand(problem, problem.width, problem.rows, problem.rows + problem.width)
        return replace(demand, fixed=demand.fixed + 4 * problem.long_vector, by_columns=True)

    def start(self, system: System, state: Any = None) -> Solver:
        return _Columns(system, self, state)


class _Columns(Projector):
    advice = "A is probably too ill-conditioned for column action; try the method auto"

    def run(self) -> Run:
        system = self.system
        if not self.state.tracks:
            x, residual = system.first_x(), system.rhs
            if system.guess is not None:
                residual = (yield from system.check_columns(x)).residual_vector
            assert residual is not None
            self.begin(np.vstack([-residual, x]).conj())
            del x, residual
            yield Estimate(self.relative_residual(), 1 / len(self.groups))
        return (yield from super().run())

    def x_of(self, iterate: Array) -> Array:
        return iterate[self.width :].conj()

    def assess(self, block: Block, group: Group, column: int, residual: Array) -> tuple[float, float, float]:
        """The residual of these equations is the gradient. It is weighed by the columns' lengths."""
        system, track = self.system, self.state.tracks[column]
        left, size = self._squares(column)
        misfit = float(np.sum(abs(residual[block.active]) ** 2 / block.squares[block.active]))
        goal = len(block.active) * max(system.criteria.tol**2 * left, ROUNDING**2 * size / self.equations)
        if not system.ridge and left <= (track.watch.margin * system.criteria.tol) ** 2 * size:
            goal = math.inf
        return misfit, goal, size

    def relative_residual(self) -> float:
        left, size = np.sum([self._squares(column) for column in range(self.system.columns)], axis=0)
        return math.sqrt(left / size) if size else 0.0

    def so_far(self) -> Candidate:
        candidate, (rows, width) = super().so_far(), self.system.shape
        if not self.system.ridge:
            doubt = "A is wide, so" if rows < width else "If A is rank-deficient,"
            candidate.warnings = (f"{doubt} column action's x need not be the solution of smallest norm.",)
        return candidate

    def _squares(self, column: int) -> tuple[float, float]:
        """‖r‖² and ‖b‖²; where b is zero, the first ‖r‖² stands in for it."""
        assert self.system.rhs is not None
        track = self.state.tracks[column]
        v = track.iterate[: self.width]
        left = float(np.vdot(v, v).real)
        size = track.watch.sizes.max() or squared_norms(self.system.rhs[:, column : column + 1])[0] or left
        return left, float(size)
