"""With `skip_nan` and a small A, fit all the series of a batch of b together, on threads, whatever their gaps."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.stage import Slabs
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.series import Fitted, Series
from oocsolve.paging.reader import read_dense
from oocsolve.paging.scale import Scale
from oocsolve.paging.threads import blas_threads

# With more columns in A, the d² numbers that each series needs cost more than sharing a factor among its gaps does.
_MOST_COLUMNS = 64
# A and its factor take at most this part of the budget.
_BUDGET_SHARE = 4
# A thread allocates at most this many bytes for a slab, which is enough to hide Python's part in the work.
_SLAB_BYTES = 24_000_000
# The run pauses between batches, so a batch should have at most this many cells, and take at most this many flops.
_BATCH_CELLS, _BATCH_FLOPS = 2**23, 2e10
# A thread is worth starting only if it has room for this many series at a time.
_LEAST_SHARED_SLAB = 256


@dataclass(frozen=True)
class SeriesNeeds:
    """The memory for fitting series together."""

    held: int
    """The bytes that stay in use from the first batch to the last."""
    per_thread: int
    per_series: int
    """The bytes for each series that a thread is working on."""
    result: int
    """The bytes for each series of a batch, until that batch is done."""
    width: int
    """The number of series in a batch that suits the work."""

    @classmethod
    def of(cls, problem: OpenProblem, memory: int) -> SeriesNeeds | None:
        """None if A is too large, or if it is wide and has no ridge, so that no series has a unique solution."""
        n_rows, n_cols = problem.matrix.shape
        n_rows += problem.penalty.matrix.shape[0] if problem.penalty else n_cols * problem.objective.is_penalised
        itemsize = max(problem.matrix.dtype.itemsize, problem.rhs.matrix.dtype.itemsize)
        held = Series.held_bytes(n_rows, n_cols, itemsize)
        reading = max(each.workspace(each.shape[0]) for each in problem.inputs if each is not problem.rhs.matrix)
        if n_cols > min(_MOST_COLUMNS, n_rows) or held * _BUDGET_SHARE > memory or held + reading > memory // 2:
            return None
        flops = 2 * n_cols**2 * (n_rows + 5 * n_cols)
        width = max(1, min(_BATCH_CELLS // n_rows, int(_BATCH_FLOPS / flops)))
        return cls(held, *Series.working_bytes(n_rows, n_cols, itemsize), 3 * (n_cols + 4) * itemsize, width)

    def slabs(self, memory: int, workers: int) -> Slabs | None:
        """How the threads share these bytes. None if there is no room for one series."""
        threads = min(workers, max(1, memory // (self.per_thread + _LEAST_SHARED_SLAB * self.per_series)))
        width = min(memory // threads - self.per_thread, max(_SLAB_BYTES, self.per_series)) // self.per_series
        return Slabs(threads, width, threads * (self.per_thread + width * self.per_series)) if width > 0 else None


class SeriesFitter:
    """Reads and factors A once, and then fits the series of each batch."""

    def __init__(self, problem: OpenProblem, tol: float, slabs: Slabs, counter: IOCounter) -> None:
        matrix, penalty, (n_rows, n_cols) = problem.matrix, problem.penalty, problem.matrix.shape
        self._slabs = slabs
        rows, ridge = read_dense(matrix, 0, n_rows, counter), problem.objective.ridge
        counter.loaded(1.0)
        if penalty is None:
            beneath = math.sqrt(ridge) * np.eye(n_cols * bool(ridge), n_cols)
        else:
            beneath = math.sqrt(penalty.ridge) * read_dense(penalty.matrix, 0, penalty.matrix.shape[0], counter)
        counted = np.ones(n_rows, bool) if problem.weights is None else problem.weights.roots(0, n_rows, counter) > 0
        acceptance = replace(problem.acceptance(tol, Scale(0, np.zeros(0))), objective=Objective())
        self._series = Series(rows, beneath, counted, problem.fewest_values, acceptance, problem.bounds)

    @property
    def is_usable(self) -> bool:
        return self._series.is_usable

    def fit(self, b: Array) -> Fitted:
        threads = self._slabs.threads
        rounds = -(-b.shape[1] // (threads * self._slabs.width))
        width = -(-b.shape[1] // (threads * rounds))
        starts = range(0, b.shape[1], width)
        with blas_threads(1), ThreadPoolExecutor(threads, thread_name_prefix="oocsolve-series") as pool:
            parts = list(pool.map(partial(self._series.fit, b), starts, [*starts[1:], b.shape[1]]))
        return Fitted(*(np.concatenate([getattr(part, each.name) for part in parts], -1) for each in fields(Fitted)))
