"""Long arithmetic in memory, cut into steps between which a run can pause and be saved.

Steps are measured in flops and never by the clock, so a run does the same arithmetic wherever it is stopped.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Steps

STEP_FLOPS = 2e10
"""The arithmetic between two pauses, which takes about half a second at the speed of matrix products."""
ENTRY_FLOPS = 50
"""The flops that take as long as fetching one number from memory. Work on vectors is priced by this."""


@saveable("Pacer")
@dataclass(eq=False)
class Pacer:
    """How far each task of a computation has come, and the arithmetic done since the last pause.

    A computation is a generator that runs its tasks in order. To resume it, run it again from the top: the tasks
    that are finished do nothing. The names of the tasks are stored in checkpoints.
    """

    weight: int = 1
    """The real flops in one operation on the data."""
    done: dict[str, int] = field(default_factory=dict)
    spent: float = 0.0

    @classmethod
    def of(cls, dtype: np.dtype[Any]) -> Pacer:
        return cls(4 if dtype.kind == "c" else 1)

    def items_in_step(self, flops: float) -> int:
        """How many items of this cost make one step, or 0 if a single item is more than a step."""
        return int(STEP_FLOPS / (self.weight * max(flops, 1)))

    def in_blocks(
        self, task: str, count: int, flops: float, action: Callable[[slice], object], *, least: int = 1
    ) -> Steps[None]:
        """Apply `action` to consecutive blocks of `count` items, which cost `flops` each.

        A block holds at least `least` items. An action that returns True ends the task early.
        """
        width = max(least, self.items_in_step(flops))
        while (start := self.done.get(task, 0)) < count:
            stop = min(start + width, count)
            self.done[task] = count if action(slice(start, stop)) is True else stop
            yield from self.spend(flops * (stop - start))

    def once(self, task: str, flops: float, action: Callable[[], object]) -> Steps[None]:
        """Do a task that cannot be cut into blocks."""
        yield from self.in_blocks(task, 1, flops, lambda _: action())

    def spend(self, flops: float) -> Steps[None]:
        """Count arithmetic whose result is already in the state, and pause if it completes a step."""
        self.spent += self.weight * flops
        if 2 * self.spent >= STEP_FLOPS:  # A block is a whole number of items, so it may fall short of a step.
            self.spent = 0.0
            yield


def pieces(block: slice, width: int) -> list[slice]:
    """The block, cut into pieces of at most this width."""
    return [slice(start, min(start + width, block.stop)) for start in range(block.start, block.stop, width)]
