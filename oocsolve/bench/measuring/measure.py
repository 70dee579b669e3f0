"""Measure one trial, in a process that does nothing else."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from oocsolve.api.solving import solve
from oocsolve.bench.measuring.baseline import run_baseline
from oocsolve.bench.measuring.cache import evict
from oocsolve.bench.measuring.usage import Usage
from oocsolve.bench.records.findings import TIME_LIMIT, Run
from oocsolve.bench.records.sweep import BASELINE, Trial
from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.driver.problem import OpenProblem
from oocsolve.result import Result, Status
from oocsolve.storage.matrices.buffers import read_new

# The size of the warm-up system and of its groups. The system is tiny, but has several groups so that it is paged.
_REHEARSAL_SIZE = 24
_REHEARSAL_GROUP = 8


@dataclass(frozen=True, eq=False)
class Task:
    """The problem and the limits that all the trials of a study share."""

    problem: OpenProblem
    tol: float
    max_passes: float
    time_limit: float
    seed: int
    scratch: Path | None


def measure(task: Task, trial: Trial, methods: tuple[str, ...]) -> Run:
    """Run one trial from a cold cache. `methods` names every method that the trial may use, so each is warmed up."""
    matrix, rhs = task.problem.matrix, task.problem.rhs
    for method in methods:
        _rehearse(matrix, rhs.n_rhs, trial if method == trial.method else Trial(method, trial.memory))
    for source in (matrix, rhs.matrix):  # A format imports its codecs on the first read.
        read_new(source.transposed() if source.layout.by_column and source.shape[1] > 1 else source, 0, 1, IOCounter())
    not_cold = evict(matrix.paths and matrix.paths + rhs.matrix.paths)
    with Usage() as usage:
        began = time.perf_counter()
        result = _solve(task, trial, deadline=began + task.time_limit)
        seconds = time.perf_counter() - began
    timed_out = result.status is Status.INTERRUPTED
    # The history's clock started after planning, and the run's before it.
    delay = max(seconds - result.seconds, 0.0)
    return Run(
        trial,
        status=TIME_LIMIT if timed_out else result.status.value,
        message=f"Reached the time limit of {task.time_limit:g} s." if timed_out else result.message,
        finished_by=result.method,
        io=result.io,
        seconds=seconds,
        relative_residual=result.relative_residual,
        peak_memory=usage.peak_memory,
        device_bytes=usage.device_bytes,
        not_cold=not_cold,
        warnings=result.warnings,
        history=tuple(replace(entry, seconds=entry.seconds + delay) for entry in result.history),
    )


def _solve(task: Task, trial: Trial, deadline: float) -> Result:
    if trial.method == BASELINE:
        return run_baseline(
            task.problem,
            memory=trial.memory,
            tol=task.tol,
            max_passes=task.max_passes,
            time_limit=task.time_limit,
            seed=task.seed,
        )
    return solve(
        task.problem.matrix,
        task.problem.rhs.matrix,
        method=trial.solver,
        memory=trial.memory,
        tol=task.tol,
        max_passes=task.max_passes,
        seed=task.seed,
        scratch=task.scratch,
        # Unlike time_limit, a callback that ends the run leaves it verified.
        callback=lambda _: time.perf_counter() >= deadline,
        check=False,
    )


def _rehearse(matrix: Matrix, n_rhs: int, trial: Trial) -> None:
    """Solve a tiny system of the same kind, so that importing and compiling are over before the clock starts."""
    size = _REHEARSAL_SIZE
    tiny = (size * np.eye(size) + np.random.default_rng(0).random((size, size))).astype(matrix.dtype)
    solve(
        tiny if matrix.layout.nonzeros is None else csr_array(tiny),
        tiny[:, : min(n_rhs, 2)].copy(),
        method=replace(trial, directions=trial.directions and 1).solver,
        memory="64MB",
        group_rows=_REHEARSAL_GROUP,
        max_passes=size,
        check=False,
    )
