"""Where groups are read from: the stored matrix itself, or a copy made once in memory or in scratch.

Reading rows from tall chunks, or from CSC, fetches many times their bytes. This read amplification is
predicted from the metadata, and a copy is made when that is cheaper.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix, SparseMatrix
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array, Steps
from oocsolve.errors import BudgetError
from oocsolve.paging.budget import Budget, MemoryNeeds, Paging
from oocsolve.paging.groups import SPARSE_ROW_BYTES, RowProfile
from oocsolve.storage.matrices.buffers import Buffer, read_block, read_new
from oocsolve.storage.matrices.cuts import (
    LOCAL_REQUEST_BYTES,
    REMOTE_REQUEST_BYTES,
    TOLERATED_AMPLIFICATION,
    request_overhead,
)
from oocsolve.storage.matrices.memory import ArrayMatrix, SparseArrayMatrix
from oocsolve.storage.rechunk import rechunk, rechunk_memory, rechunk_passes, rechunk_scratch
from oocsolve.views.columns import ColumnRange, range_end

# b is read once and held in memory if the budget is at least this many times its size.
_HELD_RHS_SHARE = 16
# The same for a batch of its columns, whose width is chosen to suit.
_HELD_BATCH_SHARE = 3
# Threads share the read of a batch that has at least this many bytes.
_SHARED_READ_BYTES = 4_000_000
# The reads of so many batches stand for those of all.
_SAMPLED_BATCHES = 8
# If each pass would read more than this multiple of the stored bytes, a budget with no room for a copy is refused.
_WORST_AMPLIFICATION = 2.5


class Copy(enum.StrEnum):
    """Where a working copy of a matrix is made, if anywhere."""

    NONE = "none"
    MEMORY = "memory"
    SCRATCH = "scratch"


@dataclass(frozen=True, eq=False)
class ReadRoute:
    """How a method reads a matrix: from which copy, with what paging, and at what cost."""

    copy: Copy
    paging: Paging
    amplification: float
    """The passes that one sweep would cost without a copy."""
    setup_passes: float = 0.0
    """The passes that making the copy reads."""
    scratch: int = 0
    """The bytes of scratch space that the copy takes."""

    def passes(self, sweeps: float) -> float:
        """The passes that are read from storage in making the copy and sweeping the matrix this many times."""
        paging = self.paging
        if self.copy is Copy.MEMORY:
            return self.setup_passes
        streamed = 1 - float(paging.groups.offsets[paging.resident] / max(paging.groups.offsets[-1], 1))
        return self.setup_passes + paging.amplification * (1 + max(sweeps - 1, 0) * streamed)


def choose_route(
    profile: RowProfile, needs: MemoryNeeds, budget: Budget, sweeps: float, *, hold: bool, may_copy: bool
) -> ReadRoute | None:
    """The route that reads least, or None if none fits. `hold` asks for a copy in memory, if there is room."""
    matrix = profile.stored
    assert matrix is not None
    direct = budget.fit(profile, needs)
    amplification = direct.amplification if direct else np.inf
    # How many entries a group of a CSC matrix's rows holds is not known until it is copied.
    usable = direct and (len(direct.groups) == 1 or not _is_csc(matrix))
    bearable = amplification <= _WORST_AMPLIFICATION or not may_copy
    route = ReadRoute(Copy.NONE, direct, amplification) if direct and usable and bearable else None
    overhead = request_overhead(matrix, direct.groups.most_rows, _request_bytes(matrix)) if direct else 1.0
    wasteful = amplification * overhead > TOLERATED_AMPLIFICATION
    if not may_copy or not (wasteful or hold):
        return route
    copy, converts = replace(profile, stored=None), _converts_in_memory(matrix, budget.memory)
    loads = converts or profile.nbytes + matrix.workspace(matrix.shape[0]) <= budget.memory
    paging = fit_beside_copy(copy, needs, budget) if loads else None
    if paging and (wasteful or paging.spare >= needs.reserved):
        return ReadRoute(Copy.MEMORY, paging, amplification, 2 if _is_csc(matrix) and not converts else 1)
    if not wasteful or rechunk_memory(matrix) > budget.memory or not (paging := budget.fit(copy, needs)):
        return route
    rechunked = ReadRoute(
        Copy.SCRATCH, paging, amplification, rechunk_passes(matrix, budget.memory), rechunk_scratch(matrix)
    )
    # Writing the copy is weighed as half a pass.
    return rechunked if route is None or rechunked.passes(sweeps) + 0.5 < overhead * route.passes(sweeps) else route


def fit_beside_copy(profile: RowProfile, needs: MemoryNeeds, budget: Budget) -> Paging | None:
    """The paging of a matrix that is held whole in memory."""
    budget = replace(budget, memory=budget.memory - profile.nbytes)
    paging = budget.fit(profile, replace(needs, resident_rows=0))
    return paging and replace(paging, peak=paging.peak + profile.nbytes, held=True)


def paging_of_copy(copy: Matrix, route: ReadRoute, needs: MemoryNeeds, budget: Budget, counter: IOCounter) -> Paging:
    """The paging of the copy that a route calls for, now that it has been made."""
    if copy.layout.nonzeros is None:
        return route.paging
    # The plan could only guess at the lengths of a CSC matrix's rows. How the copy is laid out depends on
    # the memory that was free to make it, so it must not sway the paging, which a resumed run has to repeat.
    held = route.copy is Copy.MEMORY
    profile = replace(
        RowProfile.of(copy, budget.memory, budget.group_rows, IOCounter() if held else counter), stored=None
    )
    paging = fit_beside_copy(profile, needs, budget) if held else budget.fit(profile, needs)
    if paging is None:
        needed = 2 * budget.memory + 4 * profile.size(1, profile.cut(1).most_entries)
        size = format_size(needed, round_up=True)
        raise BudgetError(f"The longest rows of {copy.name} do not fit the budget. Give it {size}.", needed)
    return paging


@dataclass(frozen=True)
class RhsRoute:
    """How b is read."""

    budget: Budget
    """What is left for A and the method."""
    scratch: int = 0
    """The bytes of the copy of all of b that is first made in scratch, if there is to be one."""
    held: bool = False
    """b, or each batch of its columns in turn, is read once into memory."""
    readers: int = 1
    """The threads that share such a read."""
    copying_passes: float = 0.0
    """The passes over b that making the copy reads."""


def route_rhs(rhs: Matrix, budget: Budget, *, may_copy: bool) -> RhsRoute | None:
    """The route for b, or for batches of its columns like this one. None if a needed copy does not fit."""
    rows, row_bytes = rhs.shape[0], rhs.shape[1] * rhs.dtype.itemsize
    nbytes, low, high = rows * row_bytes, *rhs.band(0)
    whole, share = (rhs.whole, _HELD_BATCH_SHARE) if isinstance(rhs, ColumnRange) else (rhs, _HELD_RHS_SHARE)
    if not may_copy or (rhs.in_memory and isinstance(rhs, DenseMatrix) and whole is rhs):
        return RhsRoute(replace(budget, rhs_workspace=rhs.workspace(high - low)))
    splits_chunks = isinstance(rhs, ColumnRange) and _splits_chunks(rhs)
    reading = min(budget.copy_workspace, nbytes) if splits_chunks else rhs.workspace(rows)
    held = nbytes * share <= budget.memory and 3 * nbytes + reading <= budget.memory
    has_tall_chunks = (high - low) * row_bytes * 4 * _HELD_RHS_SHARE > budget.memory and high - low > 1
    in_scratch = splits_chunks or (has_tall_chunks and not held)
    if in_scratch and rechunk_memory(whole) > budget.memory:
        return None
    scratch = rechunk_scratch(whole) if in_scratch else 0
    passes = rechunk_passes(whole, budget.memory) if in_scratch else 0.0
    if held:
        room = (budget.memory - 3 * nbytes) // max(reading, 1) if nbytes >= _SHARED_READ_BYTES else 1
        readers = max(1, min(max(budget.workers, rhs.layout.reads_in_flight), room))
        return RhsRoute(replace(budget, memory=budget.memory - nbytes), scratch, True, readers, passes)
    workspace = min(budget.copy_workspace, budget.memory // 32) if in_scratch else rhs.workspace(high - low)
    return RhsRoute(replace(budget, rhs_workspace=workspace), scratch, copying_passes=passes)


def _splits_chunks(batch: ColumnRange) -> bool:
    """Whether batches as wide as this first one would fetch more of their neighbours' chunks than is tolerated."""
    width, whole = batch.shape[1], batch.whole
    edges = [0]
    while len(edges) <= _SAMPLED_BATCHES and edges[-1] < whole.shape[1]:
        edges.append(range_end(whole, edges[-1], width))
    starts, stops = edges[:-1], edges[1:]
    fetched = sum(whole.column_band(stop - 1)[1] for stop in stops) - sum(whole.column_band(s)[0] for s in starts)
    return fetched > TOLERATED_AMPLIFICATION * stops[-1]


def make_copy(matrix: Matrix, copy: Copy, memory: int, scratch: Path | None, counter: IOCounter) -> Steps[Matrix]:
    """Copy a matrix into memory or scratch, yielding between pieces of the work. The caller closes the copy."""
    if copy is Copy.MEMORY:
        if _converts_in_memory(matrix, memory):
            rows: Any = read_new(matrix.transposed(), 0, matrix.shape[1], counter).T
            rows = rows.tocsr()
        else:
            rows = read_new(matrix, 0, matrix.shape[0], counter)
        return ArrayMatrix(rows, matrix.name) if isinstance(rows, np.ndarray) else SparseArrayMatrix(rows, matrix.name)
    return (yield from rechunk(matrix, memory=memory, scratch=scratch, counter=counter))


def read_whole(matrix: DenseMatrix, readers: int, counter: IOCounter) -> Array:
    """Read all of a dense matrix into a new array, in pieces that so many threads share."""
    if readers == 1:
        return np.asarray(read_new(matrix, 0, matrix.shape[0], counter))
    buffer = Buffer.for_matrix(matrix, matrix.shape[0] * matrix.shape[1])
    with ThreadPoolExecutor(readers, thread_name_prefix="oocsolve-read") as pool:

        def each(read: Callable[[Any], None], pieces: Iterable[Any]) -> None:
            list(pool.map(read, pieces))

        return np.asarray(read_block(matrix, 0, matrix.shape[0], buffer, counter, each))


def _request_bytes(matrix: Matrix) -> int:
    """The cost of one request, expressed as the bytes that could be fetched in the same time."""
    layout = matrix.layout
    if layout.remote:
        return REMOTE_REQUEST_BYTES
    return LOCAL_REQUEST_BYTES if layout.from_files else 0


def _is_csc(matrix: Matrix) -> bool:
    return isinstance(matrix, SparseMatrix) and matrix.layout.by_column


def _converts_in_memory(matrix: Matrix, memory: int) -> bool:
    """Whether the matrix is CSC and fits in memory twice, so that it can be read in one scan and converted to CSR."""
    if not _is_csc(matrix):
        return False
    nbytes = (matrix.layout.nonzeros or 0) * (matrix.dtype.itemsize + 8) + sum(matrix.shape) * SPARSE_ROW_BYTES
    return 2 * nbytes + matrix.transposed().workspace(matrix.shape[1]) <= memory
