"""Greedy rules, which choose rows by the size of their residuals."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from oocsolve.core.checks import check_count
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.pickers import Picker
from oocsolve.selection.rule import ADAPTIVE_ROWS, Selector


class Tracking(Selector):
    """The base of rules that need every row's residual at every step."""

    most_rows = ADAPTIVE_ROWS
    tracks_residual = True


@dataclass(frozen=True, eq=False)
class MaxResidual(Tracking):
    """Pick the equation with the largest residual (Motzkin and Schoenberg, 1954). Ties go to the first."""

    basis: Any = field(default=None, repr=False)
    """A matrix whose columns are the candidates for w. It has a row for each row of A (for each column, under column
    action), and must have full row rank. Within a group, only the entries for the group's rows are used.
    """

    name = "max_residual"
    _picker: ClassVar[Picker] = Picker.RESIDUAL

    def __post_init__(self) -> None:
        if self.basis is None:
            return
        basis = np.asarray(self.basis)
        if basis.ndim != 2 or basis.dtype.kind not in "biufc" or not np.isfinite(basis).all():
            raise InputError("basis must be a two-dimensional array of finite numbers, a vector in each column.")
        if np.linalg.matrix_rank(basis) < len(basis):
            raise InputError("The columns of basis do not span the space, so some residuals would go unseen.")
        object.__setattr__(self, "basis", basis)

    def advance(self, correction: Correction, state: None, rng: np.random.Generator, steps: int) -> None:
        block = correction.block
        if self.basis is None:
            correction.project_adaptively(self._picker, steps, rng, block.active)
            return
        if self.name not in block.memo:
            weights = self.basis[block.start : block.start + block.size].conj().T.astype(block.rows.dtype)
            block.memo[self.name] = weights, block.combined(weights)
        weights, combined = block.memo[self.name]
        inner = correction.through(weights, combined)
        if len(combined.active):
            inner.project_adaptively(self._picker, steps, rng, combined.active)
            correction.absorb(weights, inner)

    def guarantee(self, block: Block) -> tuple[int, float]:
        return 1, 1.0

    def workspace(self, rows: int, width: int, itemsize: int) -> int:
        if self.basis is None:
            return 0
        if len(self.basis) != rows:
            raise InputError(f"basis has {len(self.basis)} rows, but its vectors must have length {rows}.")
        if self.basis.dtype.kind == "c" and itemsize < np.dtype(complex).itemsize:
            raise InputError("basis is complex, but A is real.")
        return int(2 * self.basis.shape[1] * (width + 2 * rows) * itemsize)


@dataclass(frozen=True, eq=False)
class MaxDistance(MaxResidual):
    """Pick the equation whose hyperplane is furthest from x (Agmon, 1954). Ties go to the first."""

    name = "max_distance"
    _picker = Picker.DISTANCE


@dataclass(frozen=True)
class GreedyRandomized(Tracking):
    """Sample among the equations further from x than a threshold, in proportion to r² (Bai and Wu, 2018)."""

    name = "greedy_randomized"

    def advance(self, correction: Correction, state: None, rng: np.random.Generator, steps: int) -> None:
        correction.project_adaptively(Picker.THRESHOLD, steps, rng, correction.block.active)

    def guarantee(self, block: Block) -> tuple[int, float]:
        return 1, 1.0


@dataclass(frozen=True)
class TopK(Tracking):
    """Pick uniformly among the k equations with the largest residuals."""

    k: int = 10

    name = "top_k"

    def __post_init__(self) -> None:
        check_count(self.k, "k")

    def advance(self, correction: Correction, state: None, rng: np.random.Generator, steps: int) -> None:
        correction.project_adaptively(Picker.TOP, steps, rng, correction.block.active, self.k)

    def guarantee(self, block: Block) -> tuple[int, float]:
        return 1, 1 / min(self.k, len(block.active))


@dataclass(frozen=True)
class SampledGreedy(Selector):
    """Pick the largest residual in a sample drawn without replacement (sampling Kaczmarz–Motzkin)."""

    sample: int = 10

    name = "sampled_greedy"

    def __post_init__(self) -> None:
        check_count(self.sample, "sample")

    def advance(self, correction: Correction, state: Array | None, rng: np.random.Generator, steps: int) -> Array:
        """The state is a permutation of the nonzero rows. Each step shuffles its sample to the front."""
        pool = (correction.block.active if state is None else state).copy()
        correction.project_adaptively(Picker.SAMPLED, steps, rng, pool, self.sample)
        return pool

    def guarantee(self, block: Block) -> tuple[int, float]:
        return 1, min(1.0, self.sample / len(block.active))
