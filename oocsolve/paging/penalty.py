"""A penalty λ‖Lx‖², as groups of the rows √λ·L that follow A's in every pass, with zeros for their part of b.

The penalised problem is then plain least squares, with the same tests of rank and accuracy as any other. The groups
are read and used by the driver's own process, so L keeps its own form beside a dense or a sparse A, on a cluster too.
"""

from __future__ import annotations

import math
import time
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array, Steps
from oocsolve.paging.executor import Executor, PartialPass, Reduction, T, Wave
from oocsolve.paging.groups import CUTS_PER_BUDGET, SPARSE_ROW_BYTES, Groups, RowProfile
from oocsolve.paging.reader import Group, GroupReader, apply_scale
from oocsolve.paging.scale import Magnitudes
from oocsolve.storage.matrices.buffers import read_new

# A group of L, with all that a pass allocates for it, takes at most this part of the budget, and at most these bytes.
_BUDGET_SHARE, _LARGEST_GROUP = 12, 100_000_000
# A group is held this many times over while it is read and used; more if dense rows must be made sparse.
_COPIES, _CONVERTED_COPIES = 2, 5
# A pass holds this many numbers for each row of a group and each right-hand side, the probe included.
_ROW_NUMBERS = 5
# A or L is out of proportion if it has at most this share of a column's squared length, which is a millionth of the
# length. A's share is found by subtraction, so a much smaller one could not be told from rounding.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True, eq=False)
class Penalty:
    """L and λ, beside an A that is dense or sparse."""

    matrix: Matrix
    ridge: float
    beside_sparse: bool

    @property
    def entries(self) -> int:
        nonzeros = self.matrix.layout.nonzeros
        return math.prod(self.matrix.shape) if nonzeros is None else nonzeros

    def memory_needs(self, memory: int, n_rhs: int, itemsize: int) -> int:
        """The bytes of this budget that the penalty takes."""
        height = self.group_rows(memory, n_rhs, itemsize)
        return math.ceil(height * self._row_cost(n_rhs, itemsize)) + self.matrix.workspace(height)

    def group_rows(self, memory: int, n_rhs: int, itemsize: int) -> int:
        """The rows of average length in a group."""
        share = min(memory // _BUDGET_SHARE, _LARGEST_GROUP)
        return int(np.clip(share // self._row_cost(n_rhs, itemsize), 1, self.matrix.shape[0]))

    def row_bytes(self, itemsize: int) -> float:
        """The size of an average row."""
        per_row = self.entries / self.matrix.shape[0]
        return (
            per_row * itemsize if self.matrix.layout.nonzeros is None else per_row * (itemsize + 4) + SPARSE_ROW_BYTES
        )

    def _row_cost(self, n_rhs: int, itemsize: int) -> float:
        copies = _CONVERTED_COPIES if self.beside_sparse and self.matrix.layout.nonzeros is None else _COPIES
        return copies * self.row_bytes(itemsize) + _ROW_NUMBERS * (n_rhs + 1) * itemsize


class PenaltyGroups:
    """Loads the groups of √λ·L. An L that is one group is read at once, and only once."""

    def __init__(
        self,
        penalty: Penalty,
        above: Groups,
        rhs: tuple[int, np.dtype[Any]],
        memory: int,
        magnitudes: Magnitudes,
        counter: IOCounter,
    ) -> None:
        """`above` holds the groups of A, and `rhs` the number of right-hand sides with their type."""
        self._penalty, self._above, self._magnitudes, self._counter = penalty, above, magnitudes, counter
        self._n_rhs, self._dtype = rhs
        height = penalty.group_rows(memory, self._n_rhs, self._dtype.itemsize)
        step = math.ceil(height * penalty.row_bytes(penalty.matrix.dtype.itemsize))
        self._own = RowProfile.of(penalty.matrix, CUTS_PER_BUDGET * step, None, counter).cut(height)
        self.stacked = Groups(
            np.append(above.bounds, above.bounds[-1] + self._own.bounds[1:]),
            np.append(above.offsets, above.offsets[-1] + self._own.offsets[1:]),
        )
        """The groups of A, and then those of L."""
        self.indexes = range(len(above), len(self.stacked))
        """The places of L's groups in `stacked`."""
        self._held = self._read(self.indexes[0]) if len(self._own) == 1 else None

    def load(self, index: int) -> Group:
        return self._held or self._read(index)

    def gram_product(self, x: Array) -> Array:
        """λ·LᴴL·x."""
        product = np.zeros_like(x)
        for index in self.indexes:
            rows = self.load(index).rows
            product += (rows.T @ (rows @ x).conj()).conj()
        return product

    def is_out_of_proportion(self, stacked_squares: Array) -> bool:
        """Whether A and √λ·L differ vastly in size in a penalised column, given the ‖a_j‖² of the two stacked."""
        own = np.zeros(len(stacked_squares))
        for index in self.indexes:
            rows = self.load(index).rows
            own += np.asarray((abs(rows) ** 2).sum(axis=0)).ravel()
        least = _LEAST_SHARE * stacked_squares
        return bool(((own > 0) & (np.minimum(own, stacked_squares - own) <= least)).any())

    def _read(self, index: int) -> Group:
        from scipy.sparse import csr_array

        matrix, (start, stop) = self._penalty.matrix, self._own.span(index - len(self._above))
        rows: Any = read_new(matrix, start, stop, self._counter)
        if self._penalty.beside_sparse and isinstance(rows, np.ndarray):
            rows = csr_array(rows)
        rows = rows.astype(self._dtype, copy=False)
        rows *= math.sqrt(self._penalty.ridge)
        group = Group(index, start, stop, rows, np.zeros((stop - start, self._n_rhs), self._dtype), of_penalty=True)
        self._magnitudes.observe(GroupReader(matrix, None).measure(group))
        apply_scale(group, self._magnitudes.scale)
        start, stop = self.stacked.span(index)
        return replace(group, start=start, stop=stop)


class PenalisedExecutor:
    """An executor that adds the groups of the penalty to the total of another executor's pass over A."""

    def __init__(self, inner: Executor, penalty: PenaltyGroups, pause_every: float) -> None:
        self.inner, self._penalty, self._pause_every, self.lanes = inner, penalty, pause_every, inner.lanes
        self._own: PartialPass | None = None

    @property
    def partial(self) -> PartialPass | None:
        return self._own or self.inner.partial

    @partial.setter
    def partial(self, partial: PartialPass | None) -> None:
        self._own, self.inner.partial = (partial, None) if partial and partial.in_penalty else (None, partial)

    def reduce(self, reduction: Reduction[T]) -> Steps[T]:
        if self._own is None:
            self._own = PartialPass([(yield from self.inner.reduce(reduction))], [0], in_penalty=True)
        own, deadline = self._own, time.monotonic() + self._pause_every
        total: T = own.totals[0]
        for index in self._penalty.indexes[own.counts[0] :]:
            reduction.add(total, self._penalty.load(index))
            own.counts[0] += 1
            if index != self._penalty.indexes[-1] and time.monotonic() > deadline:
                yield
                deadline = time.monotonic() + self._pause_every
        self._own = None
        return total

    @property
    def widest_wave(self) -> int:
        return self.inner.widest_wave

    def interleaved(self) -> Array:
        return self.inner.interleaved()

    def waves(self, order: Iterable[int], widths: Iterable[int]) -> Generator[Wave, None, None]:
        raise TypeError("A method that visits groups in waves cannot honour a penalty.")

    def close(self) -> None:
        self.inner.close()
