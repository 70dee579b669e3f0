"""The iterates of row and column action: a track for each column of b, and one for the probe."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.directions import Directions
from oocsolve.methods.actions.monitor import ConvergenceMonitor

PROBE_VECTORS = 6
"""The vectors that the probe holds beside its directions: three iterates, its mark, its deviations and a temporary."""
# The probe falls by about e^-10 before it vanishes. If that takes R rounds, each round removes about 10/R of the
# error, so the error is R/10 times a round's move. Half of that 10 is taken, as a margin.
_ROUNDS_PER_MOVE = 5


class Misfit(NamedTuple):
    """A group's residual on arrival, and its goal. All three fields are squared norms."""

    squares: float
    goal: float
    size: float
    """The squared norm that the residual is relative to."""


@saveable("Track", renamed={"monitor": "watch"})
@dataclass(eq=False)
class Track:
    """One right-hand side's iterate (v followed by y), with its best iterate, its directions and its monitor."""

    iterate: Array
    best: Array
    round_start: Array
    directions: Directions
    monitor: ConvergenceMonitor
    zeta: Any = None
    """The rule's state, which outlasts a stay only if there is no other group."""
    target: float | None = None
    """The norm that the misfit must reach, once x has met the tolerance with its error still in doubt."""

    @classmethod
    def start(cls, iterate: Array, groups: int, capacity: int) -> Track:
        directions = Directions.empty(capacity, len(iterate), iterate.dtype)
        return cls(
            iterate,
            iterate.copy(),
            iterate.copy(),
            directions,
            ConvergenceMonitor.start(groups, directions=capacity > 0),
        )

    @property
    def is_live(self) -> bool:
        return not (self.monitor.done or self.monitor.stalled)

    def aim_at(self, target: float) -> None:
        """Carry on from the present iterate towards a new goal, with progress judged afresh."""
        self.target, self.best[:], self.round_start[:] = target, self.iterate, self.iterate
        self.monitor = ConvergenceMonitor.start(len(self.monitor.misfits), directions=self.directions.capacity > 0)

    def limit_directions(self, capacity: int) -> None:
        """Remember no more than this many moves. A store that is larger is emptied."""
        if self.directions.capacity > capacity:
            self.directions = Directions.empty(capacity, len(self.iterate), self.iterate.dtype)
        if not capacity:
            self.monitor.plain, self.monitor.may_use_directions = True, False

    def restore(self) -> None:
        """Go back to the best iterate, and forget the directions."""
        self.iterate[:] = self.round_start[:] = self.best
        self.directions.clear()

    def best_iterate(self) -> Array:
        """The present iterate, unless there are signs that it has got worse."""
        monitor = self.monitor
        level = monitor.misfits.sum()
        falling = not monitor.lowest or (level <= monitor.lowest[-1] and not monitor.stalled)
        return self.iterate if monitor.done or (falling and np.isfinite(level)) else self.best


@saveable("ActionProbe")
@dataclass(eq=False)
class Probe:
    """The probe's track, and how far each of its entries has had to move for each unit of residual.

    Moves are taken over stretches that end after a round, or sooner if the probe has shrunk by half.
    """

    track: Track
    mark: Array
    """The probe at the start of the present stretch."""
    deviations: Array
    misfit: float = 0.0
    """The sum of the squared residuals that were met in the present stretch."""
    stays: int = 0
    marked_at: int = 0
    """The value of `stays` at the start of the present stretch."""
    needed: int | None = None
    """The stays after which b was finished, and only the probe was left."""

    @classmethod
    def start(cls, track: Track, z: Array) -> Probe:
        return cls(track, z.copy(), np.zeros(len(z)))

    def observe(self, z: Array, groups: int, *, last: bool) -> None:
        """Take note of the probe after a stay."""
        self.stays += 1
        if last or self.stays - self.marked_at >= groups or 2 * np.linalg.norm(z) < np.linalg.norm(self.mark):
            self.mark -= z
            if self.misfit > 0:
                np.maximum(self.deviations, abs(self.mark) / math.sqrt(self.misfit), out=self.deviations)
            self.mark[:], self.misfit, self.marked_at = z, 0.0, self.stays

    def findings(self, groups: int) -> Array:
        """The error in each entry of x that a residual of norm 1 can hide."""
        return self.deviations * max(1.0, self.stays / groups / _ROUNDS_PER_MOVE)
