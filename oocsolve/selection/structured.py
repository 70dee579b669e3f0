"""Rules that exploit orthogonality between rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.greedy import Tracking
from oocsolve.selection.pickers import Picker
from oocsolve.selection.rule import ADAPTIVE_ROWS, Selector

# Rows whose cosine is below this count as orthogonal. The value is well above the rounding error of a cosine.
_ORTHOGONAL = 1e-12


@dataclass(frozen=True)
class OrthogonalBlocks(Selector):
    """Find sets of rows that are orthogonal to all other sets, and take a random row from each in turn."""

    name = "orthogonal_blocks"
    most_rows = ADAPTIVE_ROWS

    def advance(self, correction: Correction, state: int | None, rng: np.random.Generator, steps: int) -> int:
        """The state is the index of the set to draw from next."""
        rows, starts, sizes = self._sets(correction.block)
        turns = ((state or 0) + np.arange(steps)) % len(sizes)
        correction.project(rows[starts[turns] + (rng.random(steps) * sizes[turns]).astype(np.int64)])
        return int((turns[-1] + 1) % len(sizes))

    def guarantee(self, block: Block) -> tuple[int, float]:
        sizes = self._sets(block)[2]
        return len(sizes), 1 / int(sizes.max())

    def _sets(self, block: Block) -> tuple[Array, Array, Array]:
        """Return the nonzero rows sorted by set, the offset at which each set starts, and the size of each set."""
        if self.name not in block.memo:
            labels = _components(block)[block.active]
            sizes = np.unique(labels, return_counts=True)[1]
            block.memo[self.name] = (block.active[np.argsort(labels, kind="stable")], np.cumsum(sizes) - sizes, sizes)
        sets: tuple[Array, Array, Array] = block.memo[self.name]
        return sets


def _components(block: Block) -> Array:
    """Label each row with the first row of its component in the graph of non-orthogonal pairs.

    A row is orthogonal to a random combination of others only if it is orthogonal to each, so a level of
    the search costs two products with the group, and no Gram matrix.
    """
    norms = np.sqrt(np.where(block.squares > 0, block.squares, 1.0))
    mixture = 1 + np.random.default_rng(0).random(block.size)

    def touched(members: Array) -> Array:
        weights = np.where(members, mixture, 0.0)
        cosines = block.rows @ (block.rows.T @ (weights / norms)).conj() / norms
        own = weights * (block.squares - block.ridge) / norms**2
        return np.asarray(abs(cosines - own) > _ORTHOGONAL * np.sqrt(members.sum()))

    labels = np.arange(block.size)
    unlabelled = touched(block.squares > 0)
    while unlabelled.any():
        first = int(np.argmax(unlabelled))
        frontier = np.arange(block.size) == first
        while frontier.any():
            labels[frontier] = first
            unlabelled &= ~frontier
            frontier = touched(frontier) & unlabelled if unlabelled.any() else unlabelled
    return labels


@dataclass(frozen=True)
class OrthogonalityGraph(Tracking):
    """Sample uniformly, but reuse a row only after a step on a row not orthogonal to it (Nutini et al., 2016)."""

    name = "orthogonality_graph"

    def advance(self, correction: Correction, state: Array | None, rng: np.random.Generator, steps: int) -> Array:
        """The state marks the rows that may be chosen."""
        marks = (correction.block.squares > 0 if state is None else state).astype(np.int64)
        correction.project_adaptively(Picker.GRAPH, steps, rng, marks)
        return marks

    def guarantee(self, block: Block) -> tuple[int, float]:
        return 1, 1 / len(block.active)
