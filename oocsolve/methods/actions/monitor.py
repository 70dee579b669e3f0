"""The guard on row and column action: notices arrival, divergence and stalling from what the stays see.

Remembered directions assume a consistent system. On any other they diverge, and so they do on rounding
errors once the answer is reached. The plain method cannot diverge, so it has the last word.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array

# Directions shorten the error at every step, but the residual can still rise for a while. This is too much.
_GROWTH = 16.0
# A group's residual this many times what the starting point leaves is a divergence, even in mid-round.
_RUNAWAY = 1e3
# A round counts as progress if it beats the last one that did by a tenth of the run's average gain, within
# these limits. So a fast run that meets its noise is not kept alive by the noise's own ups and downs.
_PROGRESS = (0.8, 0.98)
# On a hard system the residual can rest for many rounds while x closes in. The steps are then orthogonal, and
# their squares add up to the squared distance covered. On a noisy system x circles, and covers less than this.
_STRAIGHT = 0.5
# Rounds without progress that end the use of directions, and then the plain method. It grows with the run,
# because a slow run's progress is small beside its noise, and is longer where rounds cost no reads.
_PATIENCE = 3
_FREE_PATIENCE = 4
# Directions get another try after this many plain rounds of progress in a row.
_PROBATION = 3
# With no limit on passes, a run whose forecast is beyond this many gives up, once the forecast is sound.
_HOPELESS = 50_000
_SOUND_FORECAST = 200
LONGEST_WINDOW = 64
"""So many groups are sample enough. A longer window means all of them."""


class RoundOutcome(enum.Enum):
    CARRY_ON = enum.auto()
    BEST = enum.auto()
    """The iterate from the start of this round is the best so far."""
    RESTORE = enum.auto()
    """Go back to the best iterate."""


@saveable("Watch")
@dataclass(eq=False)
class ConvergenceMonitor:
    """For one right-hand side. All residuals are squared, and taken on arrival at a group."""

    misfits: Array
    """The last seen of each group."""
    goals: Array
    """What each would be at the tolerance."""
    sizes: Array
    """What each is measured against."""
    plain: bool
    may_use_directions: bool
    recent: list[int] = field(default_factory=list)
    """The groups of the last stays."""
    arrivals: int = 0
    margin: float = 0.7
    ceiling: float = 0.0
    lowest: list[float] = field(default_factory=list)
    """The best round so far, after each round."""
    mark: float = math.inf
    idle: int = 0
    streak: int = 0
    energy: float = 0.0
    """The sum of squared steps from the best iterate to the start of this round."""
    round_energy: float = 0.0
    forecast: float | None = None
    """Rounds to go."""
    done: bool = False
    stalled: str = ""

    @classmethod
    def start(cls, groups: int, *, directions: bool) -> ConvergenceMonitor:
        return cls(np.zeros(groups), np.zeros(groups), np.zeros(groups), not directions, directions)

    def arrive(self, group: int, misfit: float, goal: float, size: float, window: int) -> None:
        """Record an arrival, and be done if the last `window` of them were satisfied."""
        self.misfits[group], self.goals[group], self.sizes[group] = misfit, goal, size
        self.recent, self.arrivals = [*self.recent, group][-min(window, LONGEST_WINDOW) :], self.arrivals + 1
        chosen = self.recent if window <= LONGEST_WINDOW else slice(None)
        misfit, goal = self.misfits[chosen].sum(), self.goals[chosen].sum()
        # Groups whose b is zero are satisfied by x = 0, which says nothing about the others.
        informed = goal > 0 or window == len(self.misfits) or (self.lowest and self.misfits.sum() <= self.goals.sum())
        self.done = bool(self.arrivals >= window and informed and misfit <= self.margin**2 * goal)

    def is_runaway(self, distance: float, start: float) -> bool:
        """Judge a group's mean squared distance from the iterate, given that from the starting point."""
        self.ceiling = max(self.ceiling, start) or distance
        return not distance <= _RUNAWAY**2 * self.ceiling

    def end_round(self, travelled: float, *, unlimited: bool, free: bool) -> RoundOutcome:
        """`travelled` is the squared distance from the best iterate. Rounds are `free` if they read nothing."""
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
        """The plain method is then judged by its own progress, since it starts from a worse residual."""
        self.plain, self.idle, self.streak, self.mark = True, 0, 0, math.inf

    def tighten(self) -> None:
        """The estimates said done, and were wrong."""
        self.done, self.recent, self.arrivals, self.margin = False, [], 0, self.margin / 4

    def _forecast(self, part: int = 4) -> float | None:
        """From the rate over the last part of the run."""
        span = max(1, len(self.lowest) // part)
        if len(self.lowest) <= span or not 0 < self.goals.sum() < math.inf:
            return None
        now, before = self.lowest[-1], self.lowest[-1 - span]
        if not 0 < now < before:
            return math.inf if now else 0.0
        return max(0.0, span * math.log(now / self.goals.sum()) / math.log(before / now))
