"""Rules whose choices do not depend on x."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.checks import check_count
from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.rule import Selector


@dataclass(frozen=True)
class Uniform(Selector):
    """Sample the nonzero rows uniformly, with replacement."""

    name = "uniform"

    def advance(self, correction: Correction, state: None, rng: np.random.Generator, steps: int) -> None:
        active = correction.block.active
        correction.project(active[(rng.random(steps) * len(active)).astype(np.int64)])

    def guarantee(self, block: Block) -> tuple[int, float]:
        return 1, 1 / len(block.active)


@dataclass(frozen=True)
class NormWeighted(Selector):
    """Sample each row with a probability proportional to its squared norm (Strohmer and Vershynin, 2009)."""

    name = "norm_weighted"

    def advance(self, correction: Correction, state: None, rng: np.random.Generator, steps: int) -> None:
        block = correction.block
        if self.name not in block.memo:
            block.memo[self.name] = np.cumsum(block.squares[block.active])
        cumulative = block.memo[self.name]
        correction.project(block.active[np.searchsorted(cumulative, rng.random(steps) * cumulative[-1])])

    def guarantee(self, block: Block) -> tuple[int, float]:
        return 1, float(block.squares[block.active].min() / block.squares.sum())


@dataclass(frozen=True)
class Gaussian(Selector):
    """Draw w as a standard normal vector, so that each step combines all of the group's rows."""

    name = "gaussian"
    most_rows = 512
    _AT_ONCE = 16  # This many vectors w are drawn together, so that one matrix product applies them all.

    def advance(self, correction: Correction, state: None, rng: np.random.Generator, steps: int) -> None:
        for done in range(0, steps, self._AT_ONCE):
            shape = (min(self._AT_ONCE, steps - done), correction.block.size)
            correction.project_combinations(rng.standard_normal(shape))

    def guarantee(self, block: Block) -> tuple[int, float]:
        return 1, 1.0

    def workspace(self, rows: int, width: int, itemsize: int) -> int:
        return 3 * self._AT_ONCE * (min(rows, self.most_rows or rows) + width) * itemsize


@saveable("Hashing")
@dataclass(frozen=True, eq=False)
class Hashing:
    """The state of `CountSketch`: each row's bucket and sign, and the next bucket to use."""

    buckets: Array
    signs: Array
    position: int


@dataclass(frozen=True)
class CountSketch(Selector):
    """Hash the rows into buckets with random signs, step on each bucket's sum in turn, and hash again."""

    buckets: int | None = None
    """The number of buckets. None gives one bucket for every four nonzero rows."""

    name = "count_sketch"
    most_rows = 2048
    group_copies = 2.0

    def __post_init__(self) -> None:
        if self.buckets is not None:
            check_count(self.buckets, "buckets")

    def advance(
        self, correction: Correction, state: Hashing | None, rng: np.random.Generator, steps: int
    ) -> Hashing | None:
        from scipy.sparse import csr_array

        block = correction.block
        # With a ridge, each bucket's sum has width + size entries. This many sums take no more memory than the group.
        at_once = max(1, block.size * block.width // (block.size + block.width))
        while steps:
            if state is None or state.position > state.buckets.max():
                hashed = rng.integers(self._count(block), size=len(block.active))
                state = Hashing(np.unique(hashed, return_inverse=True)[1], rng.choice([-1.0, 1.0], len(hashed)), 0)
            sketch = csr_array((state.signs, (state.buckets, block.active)), (state.buckets.max() + 1, block.size))
            weights = sketch[state.position : state.position + min(steps, at_once)]
            correction.project_combinations(weights)
            steps -= weights.shape[0]
            state = Hashing(state.buckets, state.signs, state.position + weights.shape[0])
        return state

    def guarantee(self, block: Block) -> tuple[int, float]:
        # With q buckets, any 2q - 1 steps cover one whole hashing. A random sign cancels a row at most half of the
        # time.
        return 2 * self._count(block) - 1, 0.5

    def _count(self, block: Block) -> int:
        return self.buckets or -(-len(block.active) // 4)
