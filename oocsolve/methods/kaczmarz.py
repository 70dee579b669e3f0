"""Row action: x += Aᴴw·wᴴ(b − Ax)/‖Aᴴw‖², over groups of rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.methods.action import Action, Projector
from oocsolve.methods.base import Dimensions, Run, Solver
from oocsolve.methods.criteria import ROUNDING
from oocsolve.methods.products import squared_norms
from oocsolve.methods.system import System
from oocsolve.paging.budget import Demand
from oocsolve.paging.source import Group
from oocsolve.selection.block import Block
from oocsolve.storage.base import Array

# A group with this many rows to a column nearly solves a well-conditioned system alone. Larger ones would
# only lengthen the part of a very tall matrix that is read before verification begins.
_TALL_GROUP = 4
_SMALL_GROUP_BYTES = 4_000_000
_FEWEST_TALL_GROUPS = 64


@dataclass(frozen=True)
class Kaczmarz(Action):
    """Row action, for consistent systems of any shape. The distance from x to the solution never grows.

    It converges to the solution nearest x0 (Patel, Jahangoshahi and Maldonado, 2021), often in fewer passes
    than any other method. On noisy data it stalls. With a ridge it solves [A √λI], which is always
    consistent; that takes vectors of length n, and starts from zero whatever x0 is.
    """

    name = "kaczmarz"
    keeps_null_space = True

    def demand(self, problem: Dimensions) -> Demand:
        demand = self._demand(problem, problem.rows, problem.width, problem.width + problem.ridge * problem.rows)
        small = min(
            _SMALL_GROUP_BYTES * problem.rows // (problem.entries * problem.itemsize + 1),
            problem.rows // _FEWEST_TALL_GROUPS,
        )
        return replace(
            demand, most_rows=min(demand.most_rows or problem.rows, max(_TALL_GROUP * problem.width, small, 256))
        )

    def start(self, system: System, state: Any = None) -> Solver:
        return _Rows(system, self, state)


class _Rows(Projector):
    advice = (
        "The system is probably inconsistent (noisy), or too ill-conditioned for row action. "
        "The methods auto, qr and lsqr find the least-squares solution"
    )

    def run(self) -> Run:
        system = self.system
        if not self.state.tracks:
            # With a ridge, the limit is the answer only from a start in the row space of [A √λI].
            self.begin(
                np.zeros((sum(system.shape), system.columns), system.dtype) if system.ridge else system.first_x()
            )
        return (yield from super().run())

    def x_of(self, iterate: Array) -> Array:
        return iterate[: self.width]

    def assess(self, block: Block, group: Group, column: int, residual: Array) -> tuple[float, float, float]:
        system, track = self.system, self.state.tracks[column]
        misfit, size = (float(np.vdot(v, v).real) for v in (residual, group.rhs[:, column]))
        measure = size
        if system.ridge:
            # The gradient is Aᴴ times this residual, and the true residual is λy.
            y = track.iterate[self.width + group.start : self.width + group.stop]
            measure = system.ridge**2 * float(np.vdot(y, y).real)
        elif system.anchor is not None and not size and not track.watch.sizes.any():
            measure = float(block.squares.sum() * squared_norms(system.anchor)[column] / self.width)
        return misfit, max(system.criteria.tol**2 * measure, ROUNDING**2 * max(size, measure)), size

    def relative_residual(self) -> float:
        watches = [track.watch for track in self.state.tracks]
        misfit, size = (sum(w.misfits[w.recent].sum() for w in watches), sum(w.sizes[w.recent].sum() for w in watches))
        if not size:
            misfit, size = sum(w.misfits.sum() for w in watches), sum(w.sizes.sum() for w in watches)
        return math.sqrt(misfit / size) if size else float(misfit > 0)
