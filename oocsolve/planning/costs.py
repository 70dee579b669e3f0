"""The planner's cost model, in passes and flops.

Its speeds are constants, never timings, so that the same input always gets the same plan and the same x.
"""

from __future__ import annotations

import math

from oocsolve.methods.base import ProblemSize
from oocsolve.paging.staging import ReadRoute

_READ_BYTES_PER_SECOND = 2.5e9
_REMOTE_BYTES_PER_SECOND = 2e8
# For each worker.
_FLOPS = 5e10
_VECTOR_ENTRIES_PER_SECOND = 1e9
_SPARSE_ENTRIES_PER_SECOND = 2e8
# Python's part in loading and using one group.
_GROUP_SECONDS = 1e-4
# A square matrix's shape says nothing of its condition. This is a guess between the easy and the hopeless.
_SQUARE_SWEEPS = 400
# Rows to a column that take a Gaussian system from 1 to 1e-8: each step removes 1/d of the squared error.
_ROWS_TO_CONVERGE = 37


def sweeps(method: str, problem: ProblemSize) -> float:
    """Passes over the data to 1e-8, verification included, if A is as well conditioned as a Gaussian matrix.

    The singular values of one with aspect ratio ρ make LSQR gain √ρ an iteration. Row action with
    remembered directions takes about 0.4 as many passes, and fewer once fresh rows outnumber what it needs.
    """
    if method in ("qr", "lu"):
        return 2.0
    ratio = min(problem.n_rows, problem.n_cols) / max(problem.n_rows, problem.n_cols)
    iterations = min(
        2 * math.log(1e8) / max(-math.log(ratio), 1e-9), _SQUARE_SWEEPS, 2 * min(problem.n_rows, problem.n_cols)
    )
    if method == "lsqr":
        return 2 + iterations
    if method == "kaczmarz" and problem.n_rows > problem.n_cols:
        return 1 + min(0.4 * iterations, 1.3 * _ROWS_TO_CONVERGE * ratio)
    return 1 + 0.45 * iterations


def scratch_passes(method: str, problem: ProblemSize, route: ReadRoute) -> float:
    """LU reads a third of its factors for each panel, and all of them once and a half to solve and refine."""
    if method != "lu":
        return 0.0
    height = route.paging.groups.most_rows + route.paging.spare // (problem.n_rows * problem.itemsize)
    return (math.ceil(problem.n_rows / height) - 1) / 3 + 1.5


def sweep_seconds(method: str, problem: ProblemSize, route: ReadRoute, *, remote: bool, workers: int) -> float:
    """One pass of matrix-vector work, with its reading."""
    speed = _SPARSE_ENTRIES_PER_SECOND if problem.sparse else _VECTOR_ENTRIES_PER_SECOND
    computing = problem.entries * problem.n_rhs / speed / (1 if method in ("kaczmarz", "coordinate") else workers)
    reading = (route.passes(2) - route.passes(1)) * _read_seconds(problem, remote=remote)
    return max(computing, reading) + len(route.paging.groups) * _GROUP_SECONDS


def seconds(method: str, problem: ProblemSize, route: ReadRoute, *, remote: bool, workers: int) -> float:
    side, length = min(problem.n_rows, problem.n_cols), max(problem.n_rows, problem.n_cols)
    flops = _FLOPS * workers / (4 if problem.itemsize == 16 else 1)
    total = route.passes(1) * _read_seconds(problem, remote=remote)
    total += sweeps(method, problem) * sweep_seconds(method, problem, route, remote=remote, workers=workers)
    if method == "qr":
        gram = (
            problem.entries**2 / length / _SPARSE_ENTRIES_PER_SECOND / workers
            if problem.sparse
            else length * side**2 / flops
        )
        # Near square, the Gram matrix is often too ill-conditioned, and the slower Householder pass follows.
        total += gram + side**3 / 3 / flops + (side / length) ** 2 * 4 * length * side**2 / flops
    if method == "lu":
        moved = (scratch_passes(method, problem, route) + 1) * side**2 * problem.itemsize
        total += 2 / 3 * side**3 / flops + moved / _READ_BYTES_PER_SECOND
    return total


def _read_seconds(problem: ProblemSize, *, remote: bool) -> float:
    nbytes = problem.entries * (problem.itemsize + 4 * problem.sparse)
    return nbytes / (_REMOTE_BYTES_PER_SECOND if remote else _READ_BYTES_PER_SECOND)
