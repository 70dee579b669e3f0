"""Column action: x += w·wᴴAᴴ(b − Ax)/‖Aw‖², over groups of columns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import ROUNDING, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.probe import AT_REST, random_values
from oocsolve.linalg.products import ColumnProducts, squared_norms
from oocsolve.linalg.system import ColumnSystem, System
from oocsolve.methods.actions.action import Action
from oocsolve.methods.actions.projector import Projector
from oocsolve.methods.actions.track import Misfit, Probe
from oocsolve.methods.actions.visit import Move, Visit
from oocsolve.methods.base import Estimate, ProblemSize, Run, Solver
from oocsolve.paging.budget import MemoryNeeds


@dataclass(frozen=True)
class Coordinate(Action):
    """Column action, natural for data stored by column. ‖b − Ax‖² + λ‖x‖² never grows.

    It converges to a least-squares solution on noisy data too, but if there are many, not to the one of
    smallest norm. It holds several vectors of length n.
    """

    name = "coordinate"

    def suits(self, problem: ProblemSize) -> bool:
        """`auto` promises the solution of smallest norm, which column action does not find."""
        return False

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        needs = self._needs(problem, problem.n_cols, problem.n_rows, problem.n_rows + problem.n_cols)
        return replace(needs, fixed=needs.fixed + 4 * problem.b_bytes, by_columns=True)

    def takes_probe(self, shape: tuple[int, int], objective: Objective) -> bool:
        """A wide A has a null space, in which the probe would never vanish."""
        return shape[0] >= shape[1]

    def start(self, system: System, state: Any = None) -> Solver:
        return _Columns(system, self, state, (system.shape[1], system.shape[0]))


class _Columns(Projector):
    """Column action: M = Aᵀ, v = conj(Ax − b), y = conj(x) and t = 0."""

    system: ColumnSystem
    advice = "A is probably too ill-conditioned for column action; try the method auto"

    def run(self) -> Run:
        system = self.system
        if not self.state.tracks:
            x = system.first_x()
            residual = system.rhs if system.guess is None else (yield from system.check(x)).residual_vector
            assert residual is not None
            self.begin(np.vstack([-residual, x]).conj())
            del x, residual
            yield Estimate(self.relative_residual(), 1 / len(self.groups))
        return (yield from super().run())

    def x_of(self, iterate: Array) -> Array:
        return iterate[self.unknowns :].conj()

    def assess(self, visit: Visit, column: int, move: Move) -> Misfit:
        """Judge the residual of M's equations, which here is the gradient, with A's columns at unit length."""
        system, track = self.system, self.state.tracks[column]
        left, size = self._squares(column)
        misfit = _on_unit_columns(move.residual, visit)
        goal = int(visit.active.sum()) * max(system.acceptance.tol**2 * left, ROUNDING**2 * size / self.equations)
        if not system.objective.is_penalised and left <= (track.monitor.margin * system.acceptance.tol) ** 2 * size:
            goal = math.inf
        return Misfit(misfit, goal, size)

    def first_probe(self) -> Steps[Array]:
        system, (n_rows, n_cols) = self.system, self.system.shape
        z = random_values(n_cols, system.options.seed).astype(system.dtype)[:, np.newaxis]
        total = yield from system.reduce(ColumnProducts(z, n_rows, system.objective))
        system.column_squares = np.zeros(n_cols)
        return np.vstack([total.product, z])[:, 0].conj()

    def assess_probe(self, visit: Visit, probe: Probe, residual: Array) -> Misfit:
        """Judge the probe on arrival at a group. Its iterate holds its residual A·z, which shows when it is at rest."""
        squares, iterate = self.system.column_squares, probe.track.iterate
        assert squares is not None
        squares[visit.rows] = visit.squares - self.system.objective.ridge
        for z in (iterate[self.unknowns :], probe.mark):  # Columns of zeros are known, and need not be found.
            z[visit.rows][visit.squares == 0] = 0
        left = self.space.square(iterate)
        probe.misfit += left / len(self.groups)
        at_rest = not self.system.objective.is_penalised and left <= AT_REST**2 * squares.sum()
        return Misfit(_on_unit_columns(residual, visit), math.inf if at_rest else 0.0, 1.0)

    def sensitivity(self) -> Sensitivity | None:
        found, squares = self.state.deviations, self.system.column_squares
        if found is None or squares is None or self.state.deficient:
            return None
        return Sensitivity.of_entries(found, self.system.objective.column_squares(squares), unit_rows=False)

    def relative_residual(self) -> float:
        left, size = np.sum([self._squares(column) for column in range(self.system.n_rhs)], axis=0)
        return math.sqrt(left / size) if size else 0.0

    def so_far(self) -> Candidate:
        candidate, (n_rows, n_cols) = super().so_far(), self.system.shape
        if not self.system.objective.is_penalised and (self.state.deviations is None or self.state.deficient):
            doubt = "A is wide, so" if n_rows < n_cols else "If A is rank-deficient,"
            candidate.warnings = (f"{doubt} column action's x need not be the solution of smallest norm.",)
        return candidate

    def _squares(self, column: int) -> tuple[float, float]:
        """‖r‖² and ‖b‖²; where b is zero, the first ‖r‖² stands in for it."""
        track = self.state.tracks[column]
        v = track.iterate[: self.unknowns]
        left = float(np.vdot(v, v).real)
        size = track.monitor.sizes.max() or squared_norms(self.system.rhs[:, column : column + 1])[0] or left
        return left, float(size)


def _on_unit_columns(gradient: Array, visit: Visit) -> float:
    """The squared norm of the gradient, with the group's nonzero columns scaled to unit length."""
    return float(np.sum(abs(gradient[visit.active]) ** 2 / visit.squares[visit.active]))
