"""Rules that use every row once before using any row again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.rule import Selector


@saveable("Cycle")
@dataclass(frozen=True, eq=False)
class Cycle:
    """The state of a cyclic rule: the order of the rows in the current cycle, and how many have been used."""

    order: Array
    position: int


@dataclass(frozen=True)
class Cyclic(Selector):
    """Take the rows in their stored order (Kaczmarz, 1937)."""

    name = "cyclic"

    def advance(
        self, correction: Correction, state: Cycle | None, rng: np.random.Generator, steps: int
    ) -> Cycle | None:
        while steps:
            if state is None or state.position == len(state.order):
                state = Cycle(self.order(correction.block.active, rng), 0)
            rows = state.order[state.position : state.position + steps]
            correction.project(rows)
            steps -= len(rows)
            state = Cycle(state.order, state.position + len(rows))
        return state

    def guarantee(self, block: Block) -> tuple[int, float]:
        return len(block.active), 1.0

    def order(self, rows: Array, rng: np.random.Generator) -> Array:
        """These rows in the order of one cycle."""
        return rows


@dataclass(frozen=True)
class RandomCyclic(Cyclic):
    """Take the rows in a new random order in each cycle."""

    name = "random_cyclic"

    def guarantee(self, block: Block) -> tuple[int, float]:
        # Counted from any place in a cycle, it takes this many steps to be sure of every row.
        return 2 * len(block.active) - 1, 1.0

    def order(self, rows: Array, rng: np.random.Generator) -> Array:
        return rng.permutation(rows)
