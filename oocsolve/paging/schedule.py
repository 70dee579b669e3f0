"""The order in which Kaczmarz and coordinate descent visit the groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array

# Under the greedy order, a group that has waited this many rounds goes first, whatever its residual.
_LONGEST_WAIT = 2


@saveable("Schedule")
@dataclass
class Schedule:
    """Chooses groups a little ahead of their use, so that they can be read in the meantime."""

    name: str
    seed: int
    residuals: Array
    """Each group's residual when it was last left; infinite before its first visit."""
    chosen_at: Array
    """For each group, the value of `chosen` when the group was last chosen."""
    round: Array
    """The order of the groups in the present round, which visits each once."""
    chosen: int = 0
    """The number of choices made so far."""
    queue: list[int] = field(default_factory=list)
    """The groups that are chosen but not yet finished."""

    @classmethod
    def start(cls, name: str, first_round: Array, seed: int) -> Schedule:
        return cls(name, seed, np.full(len(first_round), np.inf), np.zeros(len(first_round), np.int64), first_round)

    def order(self) -> Iterator[int]:
        """Yield the index of each next group, without end. Call `finish` as each is done."""
        yield from list(self.queue)
        while True:
            group = SCHEDULES[self.name](self)
            self.chosen_at[group] = self.chosen
            self.chosen += 1
            self.queue.append(group)
            yield group

    def finish(self, residual: float) -> None:
        """Record the residual with which the oldest unfinished group was left."""
        self.residuals[self.queue.pop(0)] = residual


def _cyclic(schedule: Schedule) -> int:
    return int(schedule.round[schedule.chosen % len(schedule.round)])


def _shuffled(schedule: Schedule) -> int:
    number, place = divmod(schedule.chosen, len(schedule.round))
    if place == 0:
        np.random.default_rng([schedule.seed, number]).shuffle(schedule.round)
    return int(schedule.round[place])


def _greedy(schedule: Schedule) -> int:
    groups = len(schedule.round)
    if schedule.chosen < groups:
        return _cyclic(schedule)
    oldest = int(np.argmin(schedule.chosen_at))
    # A group that is queued, or was just left, is not chosen again: its recorded residual is no guide.
    recent = schedule.chosen - schedule.chosen_at <= len(schedule.queue) + 1
    if recent.all() or schedule.chosen - schedule.chosen_at[oldest] >= _LONGEST_WAIT * groups:
        return oldest
    return int(np.argmax(np.where(recent, -1.0, schedule.residuals)))


SCHEDULES: dict[str, Callable[[Schedule], int]] = {"cyclic": _cyclic, "shuffled": _shuffled, "greedy": _greedy}
