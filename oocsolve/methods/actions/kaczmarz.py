"""Row action: x += Aᴴw·wᴴ(b − Ax)/‖Aᴴw‖², over groups of rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import ROUNDING, Check, Sensitivity
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.probe import AT_REST, GONE, random_values
from oocsolve.linalg.products import squared_norms, unit_row_squares
from oocsolve.linalg.system import System
from oocsolve.methods.actions.action import Action
from oocsolve.methods.actions.projector import Projector
from oocsolve.methods.actions.track import Misfit, Probe
from oocsolve.methods.actions.visit import Move, Visit
from oocsolve.methods.base import Correcting, Cost, ProblemSize, Run, Solver
from oocsolve.paging.budget import MemoryNeeds
from oocsolve.selection import selector_for
from oocsolve.selection.cyclic import Cyclic

# A group with this many rows per column nearly solves a well-conditioned system alone. Larger groups would only
# lengthen the part of a very tall matrix that is read before verification begins.
_TALL_GROUP = 4
# Each group has a cost of its own, so a narrow matrix may have groups of up to this size instead, as long as it still
# has the number of groups below.
_SMALL_GROUP_BYTES = 4_000_000
_FEWEST_TALL_GROUPS = 64
# The rows per column that take a Gaussian system's error from 1 to 1e-8: each step removes 1/d of its square.
_ROWS_TO_CONVERGE = 37


@dataclass(frozen=True)
class Kaczmarz(Action):
    """Row action, for consistent systems of any shape. The distance from x to the solution never grows.

    It converges to the solution nearest x0 (Patel, Jahangoshahi and Maldonado, 2021), often in fewer passes
    than any other method. On noisy data it stalls. With a ridge it solves [A √λI], which is always
    consistent; that takes vectors of length n, and starts from zero whatever x0 is.
    """

    name = "kaczmarz"
    keeps_null_space = True
    hands_over_to = ("lsqr",)

    def suits(self, problem: ProblemSize) -> bool:
        """LSQR does better on sparse rows, and with a ridge it needs no vectors of length n."""
        return not problem.sparse and not problem.objective.is_penalised

    def merit(self, problem: ProblemSize) -> str:
        return "row action takes the fewest passes if the system is consistent"

    def correcting_of(self, problem: ProblemSize) -> Correcting | None:
        """Only the cyclic rules have kernels for rounded rows, and a ridge allows no starting point."""
        suits = isinstance(selector_for(self.rule), Cyclic) and not problem.objective.is_penalised
        return Correcting.RESIDUAL if suits else None

    def cost(self, problem: ProblemSize) -> Cost:
        """A tall matrix takes fewer passes still once its rows outnumber those that convergence needs."""
        if problem.n_rows <= problem.n_cols:
            return super().cost(problem)
        by_rows = 1.3 * _ROWS_TO_CONVERGE * (problem.n_cols / problem.n_rows)
        return Cost(1 + min(0.4 * problem.krylov_iterations, by_rows), threaded=False)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        needs = self._needs(
            problem, problem.n_rows, problem.n_cols, problem.n_cols + problem.objective.is_penalised * problem.n_rows
        )
        small = min(
            _SMALL_GROUP_BYTES * problem.n_rows // (problem.entries * problem.itemsize + 1),
            problem.n_rows // _FEWEST_TALL_GROUPS,
        )
        return replace(
            needs, most_rows=min(needs.most_rows or problem.n_rows, max(_TALL_GROUP * problem.n_cols, small, 256))
        )

    def takes_probe(self, shape: tuple[int, int], objective: Objective) -> bool:
        """A ridge bounds the error by itself, and verification cannot measure the residual of [A √λI]."""
        return not objective.is_penalised

    def start(self, system: System, state: Any = None) -> Solver:
        return _Rows(system, self, state, system.shape)


class _Rows(Projector):
    """Row action: M = A, v = x and t = b."""

    advice = (
        "The system is probably inconsistent (noisy), or too ill-conditioned for row action. "
        "The methods auto, qr and lsqr find the least-squares solution"
    )

    def run(self) -> Run:
        system = self.system
        if not self.state.tracks:
            # With a ridge, the limit is the answer only from a start in the row space of [A √λI].
            self.begin(
                np.zeros((sum(system.shape), system.n_rhs), system.dtype)
                if system.objective.is_penalised
                else system.first_x()
            )
        return (yield from super().run())

    def x_of(self, iterate: Array) -> Array:
        return iterate[: self.unknowns]

    def assess(self, visit: Visit, column: int, move: Move) -> Misfit:
        system, track = self.system, self.state.tracks[column]
        if track.target is not None and not system.objective.is_penalised:
            # The error is judged on rows of unit length.
            misfit, size = (_on_unit_rows(values, visit) for values in (move.residual, move.rhs))
            return Misfit(misfit, 0.0, size)
        misfit, size = (float(np.vdot(v, v).real) for v in (move.residual, move.rhs))
        measure = size
        if system.objective.is_penalised:
            # The gradient is Aᴴ times this residual, and the true residual is λy.
            measure = system.objective.ridge**2 * float(np.vdot(move.y_before, move.y_before).real)
        elif system.anchor is not None and not size and not track.monitor.sizes.any():
            measure = float(visit.squares.sum() * squared_norms(system.anchor)[column] / self.unknowns)
        return Misfit(misfit, max(system.acceptance.tol**2 * measure, ROUNDING**2 * max(size, measure)), size)

    def level(self, check: Check, column: int) -> float:
        return super().level(check, column) if check.unit_rows is None else float(check.unit_rows[0, column])

    def first_probe(self) -> Steps[Array]:
        yield from ()  # It takes no pass.
        z = np.zeros(self.unknowns) if self.random_probe else random_values(self.unknowns, self.system.options.seed)
        return z.astype(self.system.dtype)

    def assess_probe(self, visit: Visit, probe: Probe, residual: Array) -> Misfit:
        misfit, z = _on_unit_rows(residual, visit), probe.track.iterate
        probe.misfit += misfit
        goal = GONE**2 / self.equations if self.random_probe else AT_REST**2 * np.vdot(z, z).real / z.size
        return Misfit(misfit, visit.size * float(goal), 1.0)

    def sensitivity(self) -> Sensitivity | None:
        found, ridge, tracks = self.state.deviations, self.system.objective.ridge, self.state.tracks
        if ridge:  # The residuals b − Ax − λy were met on arrival, and [A √λI] has no singular value below √λ.
            whole_round = bool(tracks) and all(track.monitor.sizes.all() or track.monitor.lowest for track in tracks)
            claimed = np.sqrt([track.monitor.misfits.sum() for track in tracks]) if whole_round else None
            return Sensitivity(1 / math.sqrt(ridge), claimed=claimed)
        return None if found is None else Sensitivity.of_entries(found, self.system.column_squares, unit_rows=True)

    @property
    def random_probe(self) -> bool:
        return bool(self.equations < self.unknowns)

    def relative_residual(self) -> float:
        monitors = [track.monitor for track in self.state.tracks]
        misfit, size = (
            sum(monitor.misfits[monitor.recent].sum() for monitor in monitors),
            sum(monitor.sizes[monitor.recent].sum() for monitor in monitors),
        )
        if not size:
            misfit, size = (
                sum(monitor.misfits.sum() for monitor in monitors),
                sum(monitor.sizes.sum() for monitor in monitors),
            )
        return math.sqrt(misfit / size) if size else float(misfit > 0)


def _on_unit_rows(values: Array, visit: Visit) -> float:
    """The squared norm of `values`, with each entry divided by the length of its row."""
    return float(unit_row_squares(values[:, np.newaxis], visit.squares)[0])
