"""Remove fixed effects from every column of a regression.

By the Frisch-Waugh-Lovell theorem, the regression on what is left has the coefficients, the residuals and so the
standard errors of the regression that has an indicator column for every level.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from oocsolve.core.matrix import OpenOptions
from oocsolve.core.types import Array
from oocsolve.linalg.pacing import pieces
from oocsolve.paging.threads import blas_threads
from oocsolve.regression.absorbing.equations import Equations, Factor
from oocsolve.regression.estimating import kernels
from oocsolve.regression.estimating.arithmetic import column_norms
from oocsolve.regression.reading.rows import Rows
from oocsolve.regression.reading.spool import Spool
from oocsolve.storage.tables.parallel import Limits, in_order

_T = TypeVar("_T")

PROJECTION_ERROR = 1e-10
"""A column is collinear with the effects if they leave less than this share of it: an allowance for the iteration."""
# Indicator columns are dense once effects are removed, so rows are taken in tiles of at most this many values.
_TILE_VALUES = 1 << 18


@dataclass(frozen=True)
class Columns:
    """The columns from which effects are removed: dense predictors, chosen indicators and targets, in that order."""

    blocks: Iterable[Rows]
    """The coded rows, which can be iterated many times."""
    with_indicators: Callable[[Rows], Rows]
    sparse: Array
    origin: Array
    """What is subtracted from the dense predictors and the targets, to keep their digits."""
    n_targets: int
    memory: int

    @property
    def width(self) -> int:
        return len(self.origin) + len(self.sparse)

    def __iter__(self) -> Iterator[Rows]:
        """Yield tiles whose values are new arrays."""
        first = len(self.origin) - self.n_targets
        height = max(1, min(_TILE_VALUES, self.memory // 64) // self.width)
        for block in self.blocks:
            for part in pieces(slice(0, len(block)), height):
                rows = block.take(part)
                values = np.empty((len(rows), self.width), order="F")
                np.subtract(rows.values[:, :first], self.origin[:first], out=values[:, :first])
                np.subtract(rows.values[:, first:], self.origin[first:], out=values[:, -self.n_targets :])
                if len(self.sparse):
                    values[:, first : -self.n_targets] = self.with_indicators(rows).sparse[:, self.sparse].toarray()
                yield replace(rows, values=values)


class Absorption:
    """The effects of each level on each column, and the passes over the columns with those effects removed."""

    def __init__(self, columns: Columns, levels: dict[str, int], open_options: OpenOptions, workers: int) -> None:
        """Find the effects of the factors that have these numbers of levels."""
        self._columns, self._limits = columns, Limits(columns.memory, workers)
        self.effects = {name: np.zeros((count, columns.width)) for name, count in levels.items()}
        """For each factor, a row for each level."""
        self.sizes = np.zeros(columns.width)
        """The norm of each column before the effects are removed."""
        self.converged = True
        factors = sorted(self._count(levels), key=lambda factor: -len(factor.rows))
        self.freedom, self.components = _degrees_of_freedom(factors, columns.blocks)
        self._find_means(factors[0])
        if len(factors) > 1:
            self._find_others(factors, open_options)
            self._find_means(factors[0])

    def __call__(self, function: Callable[[Rows], _T], /) -> Iterator[_T]:
        """The pass over the columns without their effects."""
        return self._less(list(self.effects), function)

    def _less(self, names: list[str], function: Callable[[Rows], _T]) -> Iterator[_T]:
        """The pass over the columns without the effects of these factors, which must not change meanwhile."""

        def job(rows: Rows) -> _T:
            for name in names:
                kernels.subtract_by_level(rows.values, rows.codes[name], self.effects[name])
            return function(rows)

        with blas_threads(1):
            yield from in_order((partial(job, rows) for rows in self._columns), self._limits)

    def _count(self, levels: dict[str, int]) -> list[Factor]:
        """Find the rows and the weight of each level, and the sizes of the columns."""
        sums = {name: np.zeros((count, 2)) for name, count in levels.items()}
        for rows in self._columns:
            weights, ones = _weights(rows), np.ones(len(rows))
            for name, of_factor in sums.items():
                kernels.add_by_level(of_factor, rows.codes[name], np.array([ones, weights]).T, ones)
            self.sizes = np.hypot(self.sizes, column_norms(rows.values * np.sqrt(weights)[:, np.newaxis]))
        return [Factor(name, *of_factor.T) for name, of_factor in sums.items()]

    def _find_means(self, largest: Factor) -> None:
        """Set the effects of the largest factor to the means of what the other factors leave."""
        means = self.effects[largest.name]
        means[:] = 0
        for rows in self._less([name for name in self.effects if name != largest.name], lambda rows: rows):
            kernels.add_by_level(means, rows.codes[largest.name], rows.values, _weights(rows))
        means /= largest.weights[:, np.newaxis]

    def _find_others(self, factors: list[Factor], open_options: OpenOptions) -> None:
        names, memory = [factor.name for factor in factors[1:]], self._columns.memory
        for rows in self._less([factors[0].name], lambda rows: rows):
            for name in names:
                kernels.add_by_level(self.effects[name], rows.codes[name], rows.values, _weights(rows))
        side = np.vstack([self.effects.pop(name) for name in names])
        spool: Spool[Any] = Spool(memory // 3, open_options)
        with spool:
            equations = Equations(factors, self._columns.blocks, spool, memory // 2)
            solved, self.converged = equations.solve(side, self.sizes)
        starts = np.cumsum([len(factor.rows) for factor in factors[1:-1]], dtype=int)
        self.effects |= zip(names, np.split(solved, starts), strict=True)


def _weights(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.weights is None else rows.weights


def _degrees_of_freedom(factors: list[Factor], blocks: Iterable[Rows]) -> tuple[int, dict[str, Array]]:
    """The rank of the indicator columns, and the connected component of each level of the two largest factors.

    Two factors have one redundant level for each connected component. Each further factor is taken to have as many
    as it has components with the best single factor before it, so the rank may then be overstated.
    """
    redundant, components = [0] * len(factors), {}
    for (_, first), (place, second) in combinations(enumerate(factors), 2):
        offset = len(first.rows)
        nodes = np.arange(offset + len(second.rows), dtype=np.int64)
        parents = nodes.copy()
        for rows in blocks:
            kernels.join_levels(parents, rows.codes[first.name], rows.codes[second.name], offset)
        count = int((parents == nodes).sum())
        redundant[place] = max(redundant[place], count)
        if place == 1 and count > 1:
            kernels.point_at_roots(parents)
            parents = (parents - offset).astype(np.int32)  # Every root is a level of the second factor.
            components = {first.name: parents[:offset], second.name: parents[offset:]}
    return sum(len(factor.rows) for factor in factors) - sum(redundant), components
