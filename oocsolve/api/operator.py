"""A matrix on disk as a SciPy LinearOperator."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from oocsolve.api.job import open_options_for
from oocsolve.core.counter import IO, IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.core.steps import run_to_end
from oocsolve.core.types import Array, PathLike
from oocsolve.driver.problem import check_matrix
from oocsolve.errors import BudgetError, InputError
from oocsolve.linalg.pacing import pieces
from oocsolve.paging.budget import Budget, MemoryNeeds, default_memory
from oocsolve.paging.executor import ThreadExecutor
from oocsolve.paging.groups import RowProfile
from oocsolve.paging.pager import Pager
from oocsolve.paging.reader import Group, GroupReader
from oocsolve.paging.scale import NotedMagnitudes
from oocsolve.paging.staging import Copy, ReadRoute, choose_route, make_copy, paging_of_copy
from oocsolve.paging.threads import default_workers
from oocsolve.storage.opening.sources import open_source

# An operator serves iterations, so its route is chosen as for this many passes.
_EXPECTED_PASSES = 100
# A group is multiplied by at most this many columns at a time, whose sums take at most 1/_TILE_SHARE of the budget.
_WIDEST_TILE, _TILE_SHARE = 64, 16
_GROUP_BYTES = 8_000_000


def linear_operator(
    A: Any,
    *,
    memory: float | str | None = None,
    workers: int | None = None,
    scratch: PathLike | None = None,
    transpose: bool = False,
    strict: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> StreamedOperator:
    """Open A as a `scipy.sparse.linalg.LinearOperator`, for `svds`, `eigsh`, `gmres` and the like.

    A product with A or with Aᴴ takes one pass, whether it is with a vector or with a block of them. As much of A as
    fits stays in memory. `memory` bounds all that the operator allocates, apart from the results of its products. The
    other arguments are those of `solve`.

    Use the operator in a `with` block, or call its `close`. Its `io` counts what it has read so far.
    """
    remote = None if storage_options is None else dict(storage_options)
    options = SolveOptions(memory=memory, workers=workers, scratch=scratch, strict=strict, storage_options=remote)
    counter = IOCounter()
    with ExitStack() as stack:
        matrix = open_source(A, open_options_for(options, counter))
        if not isinstance(A, Matrix):
            stack.enter_context(matrix)
        operator = StreamedOperator(check_matrix(matrix, transpose=transpose), options, counter, stack)
        operator._resources = stack.pop_all()
        return operator


class StreamedOperator(LinearOperator):  # type: ignore[misc]
    """The operator that `linear_operator` returns. It streams A in the order in which A is stored."""

    _resources: ExitStack

    def __init__(self, matrix: Matrix, options: SolveOptions, counter: IOCounter, stack: ExitStack) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._counter, self._lock, self._closed = counter, threading.Lock(), False
        self._by_columns, self._warnings = matrix.layout.by_column, matrix.warnings
        streamed = matrix.transposed() if self._by_columns else matrix
        memory = parse_size(options.memory or default_memory())
        budget = Budget(memory, options.workers or default_workers())
        self._tile, needs = _needs(streamed, memory)
        if (route := _route(streamed, budget, counter)) is None:
            needed = next(size for size in _sizes_from(memory) if _route(streamed, Budget(size, 1), IOCounter()))
            raise BudgetError(
                f"A memory budget of {format_size(memory)} is too small for {matrix.name} "
                f"({matrix.shape[0]}×{matrix.shape[1]}). Give it at least {format_size(needed)}.",
                needed,
            )
        paging = route.paging
        if route.copy is not Copy.NONE:
            copying = make_copy(streamed, route.copy, memory, options.scratch_folder, counter)
            streamed = stack.enter_context(run_to_end(copying))
            counter.loaded(route.setup_passes)
            paging = paging_of_copy(streamed, route, needs, budget, counter)
        reader = GroupReader(streamed, None, paging.held, is_transpose=self._by_columns)
        self._pager = stack.enter_context(closing(Pager(reader, paging, NotedMagnitudes(np.zeros(1)), counter)))
        self._executor = stack.enter_context(closing(ThreadExecutor(self._pager, pause_every=0.5)))

    @property
    def io(self) -> IO:
        """What has been read so far."""
        return self._counter.reading()

    def warnings(self) -> tuple[str, ...]:
        """Warnings about the data, such as the count of missing chunks met so far."""
        return self._warnings()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _matmat(self, block: Any) -> Array:
        return self._product(block, transposed=self._by_columns)

    def _rmatmat(self, block: Any) -> Array:
        if self.dtype.kind != "c":
            return self._product(block, transposed=not self._by_columns)
        product = self._product(block.conj(), transposed=not self._by_columns)
        return np.conjugate(product, out=product)

    def _rmatvec(self, vector: Array) -> Array:
        return self._rmatmat(vector.reshape(-1, 1))

    def _product(self, block: Any, *, transposed: bool) -> Array:
        """The streamed matrix, or its transpose, times the block."""
        block = block.toarray() if issparse(block) else np.asarray(block)
        if block.dtype.kind == "c" and self.dtype.kind != "c":  # The parts go as real columns, so that A stays real.
            parts = np.ascontiguousarray(block, np.complex128).view(np.float64)
            return self._product(parts, transposed=transposed).view(np.complex128)
        length = self._pager.reader.matrix.shape[transposed]
        block = block.astype(self.dtype, copy=False)
        with self._lock:
            if self._closed:
                raise InputError("The operator is closed. Make its products inside the with block.")
            self._executor.partial = None  # An error may have ended the last pass early.
            if not transposed:
                out = np.empty((length, block.shape[1]), self.dtype)
                run_to_end(self._executor.reduce(_Product(block, out, self._tile)))
                return out
            product = _TransposedProduct(block, length, self._tile)
            if block.shape[1] <= self._tile:
                return run_to_end(self._executor.reduce(product))
            total = product.start()  # The budget has no room for a sum of this width on each worker.
            with closing(self._pager.stream(range(len(self._pager.groups)))) as groups:
                for group in groups:
                    product.add(total, group)
            return total


@dataclass(frozen=True, eq=False)
class _Product:
    """The pass that puts M·block in `out`, of which each group fills its own rows."""

    block: Array
    out: Array
    tile: int

    def start(self) -> None:
        return None

    def add(self, total: None, group: Group) -> None:
        for columns in pieces(slice(0, self.block.shape[1]), self.tile):
            self.out[group.start : group.stop, columns] = group.rows @ self.block[:, columns]

    def merge(self, total: None, other: None) -> None:
        pass


@dataclass(frozen=True, eq=False)
class _TransposedProduct:
    """The pass that sums Mᵀ·block."""

    block: Array
    length: int
    tile: int

    def start(self) -> Array:
        return np.zeros((self.length, self.block.shape[1]), self.block.dtype)

    def add(self, total: Array, group: Group) -> None:
        for columns in pieces(slice(0, self.block.shape[1]), self.tile):
            total[:, columns] += group.rows.T @ self.block[group.start : group.stop, columns]

    def merge(self, total: Array, other: Array) -> None:
        total += other


def _needs(streamed: Matrix, memory: int) -> tuple[int, MemoryNeeds]:
    """The columns that are multiplied at a time, and the memory for a worker's sum and its temporaries."""
    itemsize = streamed.dtype.itemsize
    tile = max(1, min(_WIDEST_TILE, memory // (_TILE_SHARE * streamed.shape[1] * itemsize)))
    lane = 2 * tile * streamed.shape[1] * itemsize
    return tile, MemoryNeeds(0, lane, 2 * tile * itemsize, _GROUP_BYTES)


def _route(streamed: Matrix, budget: Budget, counter: IOCounter) -> ReadRoute | None:
    profile, needs = RowProfile.of(streamed, budget.memory, None, counter), _needs(streamed, budget.memory)[1]
    return choose_route(profile, needs, budget, _EXPECTED_PASSES, hold=False, may_copy=True)


def _sizes_from(memory: int) -> Iterator[int]:
    """Ever larger budgets, each in the digits in which a size is shown."""
    return (parse_size(format_size(memory * 1.25**step, round_up=True)) for step in count(1))
