"""The model of the machine, which turns the cost that a method declares into seconds.

Its speeds are constants, never timings, so that the same input always gets the same plan and the same x.
"""

from __future__ import annotations

from dataclasses import dataclass

from oocsolve.core.matrix import Layout, Matrix
from oocsolve.methods.base import Cost, ProblemSize
from oocsolve.paging.staging import ReadRoute
from oocsolve.storage.matrices.cuts import REMOTE_REQUEST_BYTES

_DISK_BYTES_PER_SECOND = 2.5e9
_REMOTE_BYTES_PER_SECOND = 2e8
# Local data of up to this size is taken to stay in the page cache, from which it is read at the second figure.
_CACHED_BYTES, _CACHE_BYTES_PER_SECOND = 4e9, 5e9
# A small local read takes as long as this many more bytes would.
_REQUEST_BYTES = 10_000
# These four are for each worker.
_FLOPS = 3e10
_SPARSE_BLOCK_FLOPS = 4e9
_VECTOR_ENTRIES_PER_SECOND = 1e9
_SPARSE_ENTRIES_PER_SECOND = 2e8
# An update with a group of this many rows runs at half of the full speed.
_THIN_ROWS = 6
# Python's part in loading and using one group, in one sweep, and in starting a method.
_GROUP_SECONDS, _SWEEP_SECONDS, _START_SECONDS = 1e-4, 5e-4, 2e-3
# Python's part in giving a group to one column of b, in a method that takes the columns in turn.
_COLUMN_SECONDS = 2e-4
# The operations in a sweep on each entry of b, and on each entry of x.
_RHS_OPERATIONS, _X_OPERATIONS = 4, 40


def copying_seconds(matrix: Matrix, passes: float) -> float:
    """The time to copy a dense matrix to scratch, if that reads it so many times."""
    speed = _REMOTE_BYTES_PER_SECOND if matrix.layout.remote else _DISK_BYTES_PER_SECOND
    nbytes = matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize
    return nbytes * (passes / speed + 1 / _DISK_BYTES_PER_SECOND) if passes else 0.0


def free_vectors(matrix: Matrix, workers: int) -> float:
    """The vectors that can be multiplied by A and by Aᴴ in the time that a read from its storage takes."""
    sparse, itemsize = matrix.layout.nonzeros is not None, matrix.dtype.itemsize
    speed = _REMOTE_BYTES_PER_SECOND if matrix.layout.remote else _DISK_BYTES_PER_SECOND
    return (itemsize + 4 * sparse) / speed * workers * _flops(itemsize, sparse=sparse) / 4


def _flops(itemsize: int, *, sparse: bool = False) -> float:
    """The speed of matrix products on one worker, counted as if the data were real."""
    return (_SPARSE_BLOCK_FLOPS if sparse else _FLOPS) / (4 if itemsize == 16 else 1)


@dataclass(frozen=True)
class CostModel:
    """Prices work on one problem, for so many workers and for local or remote storage."""

    problem: ProblemSize
    workers: int
    remote: bool
    holds_rhs: bool
    rhs_layout: Layout

    def sweep_seconds(self, cost: Cost, route: ReadRoute) -> float:
        """One sweep after the first. Reading overlaps with computing."""
        problem, groups = self.problem, len(route.paging.groups)
        speed = _SPARSE_ENTRIES_PER_SECOND if problem.sparse else _VECTOR_ENTRIES_PER_SECOND
        # The columns of b beyond the first go into one matrix product, if A is dense and the method allows it.
        in_turn = problem.n_rhs if problem.sparse or not cost.threaded else 1
        in_block = 4 * problem.entries * (problem.n_rhs - in_turn + cost.vectors)
        computing = problem.entries * in_turn / speed + in_block / _flops(problem.itemsize, sparse=problem.sparse)
        computing += _RHS_OPERATIONS * problem.n_rows * problem.n_rhs / _VECTOR_ENTRIES_PER_SECOND
        computing /= self.workers if cost.threaded else 1
        streamed = route.passes(2) - route.passes(1)
        reading = streamed * self._read_seconds(self._matrix_bytes)
        # Each group adds to a sum of the size of x.
        beside = (_X_OPERATIONS + groups * (not problem.sparse)) * problem.short_side * problem.n_rhs
        python = _SWEEP_SECONDS + groups * (_GROUP_SECONDS + (in_turn - 1) * _COLUMN_SECONDS * (not cost.threaded))
        after = cost.sweep_flops / _flops(problem.itemsize) + beside / _VECTOR_ENTRIES_PER_SECOND
        # Resident groups keep their rows of b, but a copy of A in memory does not.
        rhs_reads = 0 if self.holds_rhs else 1 if route.paging.held else streamed
        return max(computing, reading) + rhs_reads * self._rhs_seconds + after + python

    def seconds(self, cost: Cost, route: ReadRoute, scratch_passes: float) -> float:
        """The whole run of a method. One that reads a factor from scratch has also written it once."""
        problem = self.problem
        thinness = 1 if problem.sparse else 1 + _THIN_ROWS / route.paging.groups.most_rows
        computing = thinness * cost.flops / _flops(problem.itemsize)
        computing += cost.sparse_operations / _SPARSE_ENTRIES_PER_SECOND
        moved = (scratch_passes + 1) * problem.n_rows * problem.n_cols * problem.itemsize if scratch_passes else 0
        first_reads = route.passes(1) - route.setup_passes * (1 - 1 / problem.batches)
        sweeping = first_reads * self._read_seconds(self._matrix_bytes) + self._rhs_seconds
        sweeping += cost.sweeps * self.sweep_seconds(cost, route)
        return _START_SECONDS + sweeping + computing / self.workers + moved / _DISK_BYTES_PER_SECOND

    @property
    def _matrix_bytes(self) -> int:
        return self.problem.entries * (self.problem.itemsize + 4 * self.problem.sparse)

    @property
    def _rhs_seconds(self) -> float:
        """One read of b. A batch of the columns of a b that is stored by row takes a request for each row."""
        problem, layout = self.problem, self.rhs_layout
        in_pieces = problem.batches > 1 and (layout.from_files or layout.remote) and not layout.by_column
        request = REMOTE_REQUEST_BYTES if layout.remote and not layout.chunks else _REQUEST_BYTES
        nbytes = problem.b_bytes + in_pieces * problem.n_rows * request
        return nbytes / (_REMOTE_BYTES_PER_SECOND if layout.remote else _DISK_BYTES_PER_SECOND)

    def _read_seconds(self, nbytes: int) -> float:
        if self.remote:
            return nbytes / _REMOTE_BYTES_PER_SECOND
        return nbytes / (_CACHE_BYTES_PER_SECOND if nbytes <= _CACHED_BYTES else _DISK_BYTES_PER_SECOND)
