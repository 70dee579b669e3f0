"""The model of the machine, which turns the cost that a method declares into seconds.

Its speeds are constants, never timings, so that the same input always gets the same plan and the same x.
"""

from __future__ import annotations

from dataclasses import dataclass

from oocsolve.methods.base import Cost, ProblemSize
from oocsolve.paging.staging import ReadRoute

_READ_BYTES_PER_SECOND = 2.5e9
_REMOTE_BYTES_PER_SECOND = 2e8
# These three are for each worker.
_FLOPS = 5e10
_VECTOR_ENTRIES_PER_SECOND = 1e9
_SPARSE_ENTRIES_PER_SECOND = 2e8
# Python's part in loading and using one group.
_GROUP_SECONDS = 1e-4


@dataclass(frozen=True)
class CostModel:
    """Prices work on one problem, for so many workers and for local or remote storage."""

    problem: ProblemSize
    workers: int
    remote: bool

    def sweep_seconds(self, cost: Cost, route: ReadRoute) -> float:
        """One sweep after the first. Reading overlaps with computing."""
        problem = self.problem
        speed = _SPARSE_ENTRIES_PER_SECOND if problem.sparse else _VECTOR_ENTRIES_PER_SECOND
        computing = problem.entries * problem.n_rhs / speed / (self.workers if cost.threaded else 1)
        reading = (route.passes(2) - route.passes(1)) * self._read_seconds
        return max(computing, reading) + len(route.paging.groups) * _GROUP_SECONDS

    def seconds(self, cost: Cost, route: ReadRoute, scratch_passes: float) -> float:
        """The whole run of a method. One that reads a factor from scratch has also written it once."""
        problem = self.problem
        flops = _FLOPS * self.workers / (4 if problem.itemsize == 16 else 1)
        computing = cost.flops / flops + cost.sparse_operations / _SPARSE_ENTRIES_PER_SECOND / self.workers
        moved = (scratch_passes + 1) * problem.n_rows * problem.n_cols * problem.itemsize if scratch_passes else 0
        sweeping = route.passes(1) * self._read_seconds + cost.sweeps * self.sweep_seconds(cost, route)
        return sweeping + computing + moved / _READ_BYTES_PER_SECOND

    @property
    def _read_seconds(self) -> float:
        nbytes = self.problem.entries * (self.problem.itemsize + 4 * self.problem.sparse)
        return nbytes / (_REMOTE_BYTES_PER_SECOND if self.remote else _READ_BYTES_PER_SECOND)
