"""Detect convergence, divergence and stalling of row and column action, from the residuals that the stays meet.

Remembered directions assume a consistent system. On any other they diverge, and so they do on rounding errors once
the answer is reached. The plain method, which remembers none, cannot diverge, so a run falls back on it before it is
called stalled. A round is as many stays as there are groups.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array

# Directions shorten the error at every step, but the residual can still rise for a while. A rise to this many times
# the best residual is a divergence.
_GROWTH = 16.0
# A group's residual this many times what the starting point leaves is a divergence, even in mid-round.
_RUNAWAY = 1e3
# A round counts as progress if it improves on the last such round by a tenth of the run's average gain per round, with
# the required ratio of residuals kept within these limits. So the ups and downs of noise do not keep alive a fast run
# that has reached its noise level.
_PROGRESS = (0.8, 0.98)
# On a hard system the residual can rest for many rounds while x closes in. The steps are then orthogonal, and their
# squares add up to the squared distance covered. On a noisy system x circles, and covers less than this share of that
# sum.
_STRAIGHT = 0.5
# After this many rounds without progress, directions are dropped; after as many more, the plain method has stalled.
# The number grows with the run, because a slow run's progress is small beside its noise, and is multiplied by
# _FREE_PATIENCE where rounds read nothing.
_PATIENCE = 3
_FREE_PATIENCE = 4
# Directions get another try after this many plain rounds of progress in a row.
_PROBATION = 3
# With no limit on passes, a run gives up if its forecast is beyond _HOPELESS passes. The forecast is believed only
# after _SOUND_FORECAST rounds.
_HOPELESS = 50_000
_SOUND_FORECAST = 200
LONGEST_WINDOW = 64
"""This many recent groups are a large enough sample of the residual. A longer window stands for all groups."""


class RoundOutcome(enum.Enum):
    """What to do with the iterate at the end of a round."""

    CARRY_ON = enum.auto()
    BEST = enum.auto()
    """The iterate from the start of this round is the best so far."""
    RESTORE = enum.auto()
    """Go back to the best iterate."""


@saveable("Watch")
@dataclass(eq=False)
class ConvergenceMonitor:
    """The convergence history of one right-hand side. All residuals are squared, and taken on arrival at a group."""

    misfits: Array
    """The latest residual of each group."""
    goals: Array
    """The residual that each group would have at the tolerance."""
    sizes: Array
    """The squared norm that each group's residual is relative to."""
    plain: bool
    """Whether remembered directions are out of use at present."""
    may_use_directions: bool
    recent: list[int] = field(default_factory=list)
    """The groups of the last stays."""
    arrivals: int = 0
    margin: float = 0.7
    """The residual's norm must fall to this share of the goal, so that verification seldom fails."""
    ceiling: float = 0.0
    """The largest mean squared distance from the starting point, against which a runaway is judged."""
    lowest: list[float] = field(default_factory=list)
    """The lowest total residual so far, after each round."""
    mark: float = math.inf
    """The total residual of the last round that counted as progress."""
    idle: int = 0
    """The rounds without progress since then."""
    streak: int = 0
    """The rounds that have set a new lowest residual since the last round without progress."""
    energy: float = 0.0
    """The sum of squared steps from the best iterate to the start of this round."""
    round_energy: float = 0.0
    """The sum of squared steps in this round."""
    forecast: float | None = None
    """The number of rounds still needed, at the recent rate."""
    done: bool = False
    stalled: str = ""
    """The reason why the run has stalled, or "" if it has not."""

    @classmethod
    def start(cls, groups: int, *, directions: bool) -> ConvergenceMonitor:
        return cls(np.zeros(groups), np.zeros(groups), np.zeros(groups), not directions, directions)

    def arrive(self, group: int, misfit: float, goal: float, size: float, window: int) -> None:
        """Record an arrival at a group, and set `done` if the last `window` arrivals together meet their goals."""
        self.misfits[group], self.goals[group], self.sizes[group] = misfit, goal, size
        self.recent, self.arrivals = [*self.recent, group][-min(window, LONGEST_WINDOW) :], self.arrivals + 1
        chosen = self.recent if window <= LONGEST_WINDOW else slice(None)
        misfit, goal = self.misfits[chosen].sum(), self.goals[chosen].sum()
        # Groups whose b is zero are satisfied by x = 0, which says nothing about the others.
        informed = goal > 0 or window == len(self.misfits) or (self.lowest and self.misfits.sum() <= self.goals.sum())
        self.done = bool(self.arrivals >= window and informed and misfit <= self.margin**2 * goal)

    def is_runaway(self, distance: float, start: float) -> bool:
        """Whether the iterate has diverged.

        `distance` is its mean squared distance from a group's hyperplanes, and `start` is that of the starting point.
        """
        self.ceiling = max(self.ceiling, start) or distance
        return not distance <= _RUNAWAY**2 * self.ceiling

    def end_round(self, travelled: float, *, unlimited: bool, free: bool) -> RoundOutcome:
        """Judge the round that has just ended, and turn directions on or off.

        `travelled` is the squared distance from the best iterate. The run is `unlimited` if it has no limit on
        passes, and rounds are `free` if they read nothing.
        """
        level, best = float(self.misfits.sum()), self.lowest[-1] if self.lowest else math.inf
        self.lowest.append(min(best, level))
        self.forecast, rounds = self._forecast(), len(self.lowest)
        if not self.plain and not level <= _GROWTH**2 * best:
            self.distrust_directions()
            self.energy = self.round_energy = 0.0
            return RoundOutcome.RESTORE
        gain = (self.lowest[-1] / self.lowest[0]) ** (0.05 / rounds) if self.lowest[0] else 1.0
        if level < min(max(gain, _PROGRESS[0]), _PROGRESS[1]) ** 2 * self.mark:
            self.mark, self.idle, self.streak = level, 0, self.streak + (level <= best)
        elif self.plain or travelled <= _STRAIGHT * (self.energy + self.round_energy):
            self.idle, self.streak = self.idle + 1, 0
        self.energy, self.round_energy = self.round_energy + (0 if level <= best else self.energy), 0.0
        if self.idle >= max(_PATIENCE * (_FREE_PATIENCE if free else 1), (rounds - self.idle) // 6):
            if self.plain:
                self.stalled = "the residual has stopped falling"
            self.distrust_directions()
        elif self.plain and self.may_use_directions and self.streak >= _PROBATION:
            self.plain = False
        if unlimited and rounds >= _SOUND_FORECAST and (self._forecast(2) or 0) > _HOPELESS:
            self.stalled = f"at this rate the tolerance is more than {_HOPELESS:,} passes away"
        return RoundOutcome.BEST if level <= best else RoundOutcome.CARRY_ON

    def distrust_directions(self) -> None:
        """Change to the plain method, and judge its progress afresh, since it starts from a worse residual."""
        self.plain, self.idle, self.streak, self.mark = True, 0, 0, math.inf

    def tighten(self) -> None:
        """Resume with a stricter margin, because x looked done but failed verification."""
        self.done, self.recent, self.arrivals, self.margin = False, [], 0, self.margin / 4

    def _forecast(self, part: int = 4) -> float | None:
        """The rounds still needed, at the rate of the last 1/`part` of the run; None if that cannot be told yet."""
        span = max(1, len(self.lowest) // part)
        if len(self.lowest) <= span or not 0 < self.goals.sum() < math.inf:
            return None
        now, before = self.lowest[-1], self.lowest[-1 - span]
        if not 0 < now < before:
            return math.inf if now else 0.0
        return max(0.0, span * math.log(now / self.goals.sum()) / math.log(before / now))
