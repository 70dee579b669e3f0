"""Measure one trial, in a process that does nothing else."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from oocsolve.api.job import open_job
from oocsolve.api.solving import solve
from oocsolve.bench.measuring.baseline import run_baseline
from oocsolve.bench.measuring.cache import evict
from oocsolve.bench.measuring.usage import Usage
from oocsolve.bench.records.run import TIME_LIMIT, Run
from oocsolve.bench.records.sweep import BASELINE, Trial
from oocsolve.core.counter import IOCounter
from oocsolve.core.options import SolveOptions
from oocsolve.driver.problem import OpenProblem
from oocsolve.planning.choice import Choice
from oocsolve.result import Result, Status
from oocsolve.storage.matrices.buffers import read_new

# The size of the warm-up system and of its groups. The system is tiny, but has several groups so that it is paged.
_REHEARSAL_SIZE = 24
_REHEARSAL_GROUP = 8
# Only a large file gets a 16-bit working copy, so its kernels are warmed up on A itself, within these limits.
_REHEARSAL_PASSES, _REHEARSAL_SECONDS = 3, 3


@dataclass(frozen=True, eq=False)
class Task:
    """The problem and the limits that all the trials of a study share."""

    problem: OpenProblem
    tol: float
    max_passes: float
    time_limit: float
    seed: int
    scratch: Path | None
    ridge: float = 0.0

    def options(self, trial: Trial) -> dict[str, Any]:
        """The keywords with which `solve` runs the trial, apart from its limits."""
        return {
            "method": trial.solver,
            "memory": trial.memory,
            "workers": trial.workers,
            "working_copy": trial.working_copy,
            "tol": self.tol,
            "ridge": self.ridge,
            "seed": self.seed,
            "scratch": self.scratch,
        }

    def plan(self, trial: Trial) -> Choice:
        """The stages that the trial would run. Raises what `oocsolve.plan` does."""
        options = SolveOptions(**self.options(trial))
        with open_job(self.problem.matrix, self.problem.rhs.matrix, options, dry=True) as job:
            return job.plan.choice


@dataclass(frozen=True)
class Rehearsal:
    """The code that a trial may use, which is imported and compiled before the clock starts."""

    methods: tuple[str, ...] = ()
    rounds: bool = False
    """Whether the trial makes a 16-bit working copy."""

    @classmethod
    def of(cls, choice: Choice) -> Rehearsal:
        names = (stage.method.name for stage in choice.stages + choice.if_symmetric)
        return cls(tuple(dict.fromkeys(names)), choice.rounds)


def measure(task: Task, trial: Trial, rehearsal: Rehearsal) -> Run:
    """Run one trial from a cold cache."""
    matrix, rhs = task.problem.matrix, task.problem.rhs
    for method in rehearsal.methods:
        _rehearse(task, trial if method == trial.method else Trial(method, trial.memory, workers=trial.workers))
    if rehearsal.rounds:
        limits: dict[str, Any] = {"max_passes": _REHEARSAL_PASSES, "time_limit": _REHEARSAL_SECONDS}
        solve(matrix, rhs.matrix, **task.options(trial), **limits, check=False)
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
        **task.options(trial),
        max_passes=task.max_passes,
        # Unlike time_limit, a callback that ends the run leaves it verified.
        callback=lambda _: time.perf_counter() >= deadline,
        check=False,
    )


def _rehearse(task: Task, trial: Trial) -> None:
    """Solve a tiny system of the same kind, so that importing and compiling are over before the clock starts."""
    matrix, n_rhs, size = task.problem.matrix, task.problem.rhs.n_rhs, _REHEARSAL_SIZE
    tiny = (size * np.eye(size) + np.random.default_rng(0).random((size, size))).astype(matrix.dtype)
    solve(
        tiny if matrix.layout.nonzeros is None else csr_array(tiny),
        tiny[:, : min(n_rhs, 2)].copy(),
        method=replace(trial, directions=trial.directions and 1).solver,
        memory="64MB",
        workers=trial.workers,
        ridge=float(task.ridge > 0),
        group_rows=_REHEARSAL_GROUP,
        max_passes=size,
        check=False,
    )
