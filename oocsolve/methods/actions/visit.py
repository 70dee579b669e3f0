"""A worker's visit to one group: a stay for each iterate, which yields moves and changes no iterate itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import ROUNDING
from oocsolve.linalg.probe import random_values
from oocsolve.methods.actions.stay import stay
from oocsolve.paging.reader import Group
from oocsolve.result import Stay
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.cyclic import Cyclic, RandomCyclic
from oocsolve.selection.rule import Custom, Selector

PROBE = -1
"""The column number that stands for the probe, where the columns of b count from 0."""


@dataclass(frozen=True, eq=False)
class Move:
    """One iterate's stay on a group. The arrays but `delta` have an entry for each row of the group."""

    rhs: Array
    residual: Array
    """The residual on arrival."""
    y_before: Array
    """The iterate's y on arrival, which is empty without a ridge."""
    delta: Array
    y: Array
    report: Stay
    zeta: Any


@dataclass(frozen=True, eq=False)
class Visit:
    """What a worker sends back from a group: the squared norms of its equations, and a move for each iterate."""

    index: int
    rows: slice
    squares: Array
    moves: list[Move]

    @property
    def size(self) -> int:
        return len(self.squares)

    @property
    def active(self) -> Array:
        """True for each equation that is not zero."""
        return self.squares > 0


@dataclass(frozen=True, eq=False)
class Visitor:
    """The work on each group of one wave. It pickles, to run on a cluster, unless the rule is the user's own."""

    columns: list[int]
    """The column of b that each iterate belongs to. The probe, if there is one, comes last."""
    v: Array
    """The first part of each iterate, as a row."""
    y: list[Array]
    """The rest of each iterate if there is a ridge, and otherwise empty arrays."""
    zetas: list[Any]
    selector: Selector
    fraction: float
    ridge: float
    seed: int
    stays: int
    """The stays before this wave, from which each stay's random generator is derived."""
    n_rhs: int
    random_probe: bool
    """Whether the probe's right-hand side is random on rows of unit length, and not zero."""
    gram_bytes: int
    position: Callable[[int, slice, Correction], Array] | None = None
    """For a user's rule, gives the x of a column after a correction on these rows."""
    kept: dict[int, Block] | None = field(default=None, repr=False)
    """If the only group stays in memory, this keeps its block from one stay to the next."""

    def __call__(self, group: Group, place: int) -> Visit:
        """Visit the group, which has this place in the wave."""
        block, rows = self._block(group), slice(group.start, group.stop)
        streams = [self.n_rhs if column == PROBE else column for column in self.columns]
        rngs = [np.random.default_rng([self.seed, self.stays + place, stream]) for stream in streams]
        rhs, y = np.zeros((len(self.columns), block.size), self.v.dtype), [part[rows].copy() for part in self.y]
        for values, column in zip(rhs, self.columns, strict=True):
            if column == PROBE and self.random_probe:
                values[:] = random_values(block.size, self.seed, group.start)
            elif column != PROBE and group.rhs.size:
                values[:] = group.rhs[:, column]
        targets = rhs - self.ridge * np.array(y) if self.ridge else rhs.copy()

        # A user's rule sees only the user's problem, and the probe is not worth the cost of a greedy one.
        selectors = [RandomCyclic() if column == PROBE else self.selector for column in self.columns]
        first = next((j for j, selector in enumerate(selectors) if isinstance(selector, Cyclic)), len(selectors))
        corrections = [Correction(block, targets[j] - block.arrive(self.v[j])) for j in range(first)]
        for cyclic in selectors[first : first + 1]:
            assert isinstance(cyclic, Cyclic)
            order, by_length = cyclic.order(np.arange(block.size), rngs[first]), self.columns[-1] == PROBE
            corrections += block.arrive_and_sweep(
                self.v[first:], targets[first:], order, last_by_length=by_length and self.random_probe
            )
            if by_length and self.random_probe:
                rhs[-1] *= np.sqrt(block.squares)

        moves = []
        for j, (correction, selector) in enumerate(zip(corrections, selectors, strict=True)):
            if isinstance(selector, Custom):
                selector = replace(selector, position=self._position(self.columns[j], rows))
            floor = ROUNDING / 4 * float(np.linalg.norm(rhs[j]))
            report, zeta = stay(group.index, correction, selector, self.zetas[j], rngs[j], self.fraction, floor)
            moves.append(Move(rhs[j], correction.target, y[j], correction.delta, correction.y, report, zeta))
        return Visit(group.index, rows, block.squares, moves)

    def _block(self, group: Group) -> Block:
        kept = {} if self.kept is None else self.kept
        if group.index not in kept:
            kept[group.index] = Block(group.rows, self.ridge, start=group.start, spare=self.gram_bytes)
        return kept[group.index]

    def _position(self, column: int, rows: slice) -> Callable[[Correction], Array]:
        position = self.position
        assert position is not None
        return lambda correction: position(column, rows, correction)
