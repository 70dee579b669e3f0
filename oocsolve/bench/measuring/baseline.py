"""The baseline: Kaczmarz with each row drawn from the whole matrix, and fetched when it is drawn.

x += aᴴ(β − a x)/‖a‖², for a uniformly random row a with right-hand side β. There are no groups and no
remembered directions, so comparing a method with the baseline shows what those two techniques save.
"""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, SparseMatrix
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array
from oocsolve.driver.outcome import RunFacts, result_of
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.state import History
from oocsolve.errors import BudgetError
from oocsolve.linalg.acceptance import Check
from oocsolve.linalg.candidate import Candidate
from oocsolve.paging.groups import Groups, RowProfile
from oocsolve.paging.scale import Scale
from oocsolve.result import Progress, Result, Status
from oocsolve.storage.matrices.buffers import Buffer, read_new

# The residuals of this many sampled rows estimate the norm of the full residual to about 10%.
_WINDOW = 128
# x is verified once the estimate is below this multiple of the tolerance, since a failed verification costs a pass.
_MARGIN = 0.7
# b is kept in memory if it takes at most the budget divided by this number, as in `solve`.
_HELD_RHS_SHARE = 16
# Verification reads blocks of this size if the budget allows, so that its reads are as long as those of `solve`.
_BLOCK_BYTES = 8_000_000


def run_baseline(
    problem: OpenProblem, *, memory: int, tol: float, max_passes: float, time_limit: float, seed: int
) -> Result:
    """Run the baseline until x is verified to `tol` or a cap is reached.

    The final residual is always measured on all of the data. There is no stopping test for least squares.
    """
    with np.errstate(all="ignore"):
        return _BaselineSolver(problem, memory).run(tol, max_passes, time_limit, seed)


class _BaselineSolver:
    """One run of the baseline: the iterate, a buffer for one row, and the I/O counts."""

    def __init__(self, problem: OpenProblem, memory: int) -> None:
        self._began = time.perf_counter()
        self._problem, self._matrix, self._counter = problem, problem.matrix, IOCounter()
        self._history = History()
        (n_rows, n_cols), dtype = self._matrix.shape, self._matrix.dtype
        self._x: Array = np.zeros((n_cols, problem.rhs.n_rhs), dtype)
        rhs_bytes = n_rows * problem.rhs.n_rhs * dtype.itemsize
        holds_rhs = rhs_bytes * _HELD_RHS_SHARE <= memory
        self._blocks, self._verification_passes = self._cut(memory, rhs_bytes, holds_rhs)
        sparse = isinstance(self._matrix, SparseMatrix)
        self._buffer = Buffer.for_matrix(self._matrix, max(n_cols, sparse * self._blocks.most_entries))
        with self._counter.waiting():
            self._rhs = problem.rhs.read(0, n_rows, self._counter) if holds_rhs else None

    def run(self, tol: float, max_passes: float, time_limit: float, seed: int) -> Result:
        matrix, counter, rng = self._matrix, self._counter, np.random.default_rng(seed)
        margin = _MARGIN
        while True:
            misfit = size = 0.0
            for row in rng.integers(matrix.shape[0], size=_WINDOW).tolist():
                if round(counter.passes + matrix.share(row, row + 1) + self._verification_passes, 9) > max_passes:
                    return self._finish(tol, Status.MAX_PASSES, f"Reached the limit of {max_passes:g} passes")
                if self._seconds() >= time_limit:
                    return self._finish(tol, Status.INTERRUPTED, "Reached the time limit")
                residual, rhs = self._step(row)
                misfit, size = misfit + _square(residual), size + _square(rhs)
            self._record(math.sqrt(misfit / size) if size else 1.0)
            if misfit <= (margin * tol) ** 2 * size:
                result = self._finish(tol, Status.STALLED, "Failed verification")
                if result.converged:
                    return result
                margin /= 4

    def _step(self, row: int) -> tuple[Array, Array]:
        """Project x onto one equation. Return the equation's residual before the step, and its right-hand side."""
        with self._counter.waiting():
            values, places = self._read_row(row)
            rhs = self._read_rhs(row, row + 1)[0]
        self._counter.loaded(self._matrix.share(row, row + 1))
        residual = rhs - values @ self._x[places]
        if square := _square(values):
            self._x[places] += values.conj()[:, None] * (residual / square)
        return residual, rhs

    def _read_row(self, row: int) -> tuple[Array, Any]:
        """Return the values of a row, and the indices of the entries of x that the values multiply."""
        matrix, data, indices = self._matrix, self._buffer.data, self._buffer.indices
        if isinstance(matrix, DenseMatrix):
            matrix.read_into(data[None], row, 0, self._counter)
            return data, slice(None)
        assert isinstance(matrix, SparseMatrix)
        count = matrix.read_entries(row, row + 1, data, indices, self._counter)[-1]
        data, indices = data[:count], indices[:count]
        if (indices[1:] > indices[:-1]).all():
            return data, indices
        places, owners = np.unique(indices, return_inverse=True)  # Repeated entries add up.
        values = np.zeros(len(places), data.dtype)
        np.add.at(values, owners, data)
        return values, places

    def _read_rhs(self, start: int, stop: int) -> Array:
        return self._problem.rhs.read(start, stop, self._counter) if self._rhs is None else self._rhs[start:stop]

    def _finish(self, tol: float, otherwise: Status, reason: str) -> Result:
        """Verify x and build the result. `otherwise` and `reason` describe the ending if x misses the tolerance."""
        check = Check.of_norms(*np.sqrt(self._verify()))
        self._record(check.relative_residual, verified=True)
        solved = bool(np.isfinite(check.rhs).all() and (check.residual <= tol * check.rhs).all())
        message = f"{'Solved' if solved else reason}, at a relative residual of {check.relative_residual:.3g}."
        facts = RunFacts(
            "kaczmarz", self._matrix.shape, self._counter.reading(), self._seconds(), self._history.entries
        )
        status, unscaled = Status.SOLVED if solved else otherwise, Scale(0, np.zeros(1, np.intc))
        return result_of(Candidate(self._x, check), status, message, unscaled, self._problem.present, facts)

    def _verify(self) -> tuple[Array, Array]:
        """‖r‖² and ‖b‖² for each right-hand side, from all of the data."""
        left, size = np.zeros((2, self._x.shape[1]))
        for index in range(len(self._blocks)):
            start, stop = self._blocks.span(index)
            with self._counter.waiting():
                rows, rhs = read_new(self._matrix, start, stop, self._counter), self._read_rhs(start, stop)
            self._counter.loaded(self._matrix.share(start, stop))
            left += np.sum(abs(rhs - rows @ self._x) ** 2, axis=0)
            size += np.sum(abs(rhs) ** 2, axis=0)
            del rows  # Free this block before the next one is read.
        return left, size

    def _cut(self, memory: int, rhs_bytes: int, holds_rhs: bool) -> tuple[Groups, float]:
        """Return the blocks of rows that verification reads, and the number of passes that reading them costs."""
        matrix, n_rows = self._matrix, self._matrix.shape[0]
        profile = RowProfile.of(matrix, memory, None, self._counter)
        row_bytes = (profile.nbytes + 3 * rhs_bytes) // n_rows + 1
        fixed = 4 * self._x.nbytes + holds_rhs * rhs_bytes + matrix.workspace(1)
        # Half of the free memory is held back for sparse rows of uneven length, and for decompression.
        room = (memory - fixed) // 2
        if room < row_bytes:
            needed = format_size(fixed + 2 * row_bytes, round_up=True)
            raise BudgetError(f"Reading a row at a time needs a budget of {needed}.")
        height = room // row_bytes
        blocks = profile.cut(min(height, max(1, _BLOCK_BYTES // row_bytes)))
        if round(profile.amplification(blocks), 6) > 1:  # Each block fetches more than its own rows.
            blocks = profile.cut(height)
        return blocks, profile.amplification(blocks)

    def _record(self, residual: float, *, verified: bool = False) -> None:
        counter = self._counter
        self._history.add(Progress("kaczmarz", counter.passes, counter.bytes_read, self._seconds(), residual, verified))

    def _seconds(self) -> float:
        return time.perf_counter() - self._began


def _square(vector: Array) -> float:
    return float(np.vdot(vector, vector).real)
