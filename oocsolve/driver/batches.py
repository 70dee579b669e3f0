"""Solve for the columns of b a batch at a time, where the budget does not suit all of them at once.

Each batch is a run of its own, so beside x itself the memory does not grow with the number of columns. An ordinary
problem is one batch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from oocsolve.driver import verdict
from oocsolve.driver.factors import FactorSpace
from oocsolve.driver.opening import SystemOpener
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.residuals import write_residuals_afresh
from oocsolve.driver.run import Driver, Surroundings
from oocsolve.driver.stage import Stage
from oocsolve.driver.state import Batches, RunState
from oocsolve.result import CONVERGED, Result, Status
from oocsolve.storage.output import Destination

# The status of the whole is the last of these that any batch has.
_FROM_BEST = (Status.SOLVED, Status.LEAST_SQUARES, Status.STALLED, Status.MAX_PASSES, Status.INTERRUPTED)


def first_state(problem: OpenProblem, width: int | None, *, symmetric: bool) -> RunState:
    """The state of a new run, in batches of `width` columns of b, or with None in one."""
    if width is None:
        return RunState.fresh(problem.objective, problem.rhs.n_rhs, symmetric=symmetric)
    shape = problem.matrix.shape[1], problem.rhs.n_rhs
    x = np.zeros(shape, problem.matrix.dtype) if problem.x0 is None else np.array(problem.x0, order="C")
    n_rhs = problem.batch(0, width).rhs.n_rhs
    return RunState.fresh(problem.objective, n_rhs, symmetric=symmetric, batches=Batches(width, problem.present(x)))


def run(
    problem: OpenProblem,
    stages: Sequence[Stage],
    state: RunState,
    around: Surroundings,
    opener: SystemOpener,
    residuals: Destination | None,
) -> Result:
    """Run the stages to a result. If x converges, b − Ax is written to `residuals`."""
    # The driver's own pass sees only one batch, and only weighted rows.
    by_driver = state.batches is None and problem.weights is None
    with around.signals, closing(opener), closing(around.factors):
        if state.batches is None:
            result = Driver(problem, stages, state, around).run(opener, residuals if by_driver else None)
        else:
            result = _run_batches(problem, stages, state, around, opener)
    if residuals is None or by_driver or not result.converged:
        return result
    memory, scratch = stages[0].budget.memory, around.options.scratch_folder
    write_residuals_afresh(problem.unweighted(), result.x, memory, scratch, around.counter, residuals)
    return replace(result, io=around.counter.reading())


def _run_batches(
    problem: OpenProblem, stages: Sequence[Stage], state: RunState, around: Surroundings, opener: SystemOpener
) -> Result:
    batches = state.batches
    assert batches is not None
    with ExitStack() as stack:
        while True:
            driver = Driver(problem.batch(batches.done, batches.width), stages, state, around)
            result = driver.run(opener, None)
            _add(batches, result, driver.rhs_norm)
            if batches.done == batches.x.shape[1]:
                break
            if driver.stop is not None and Status.INTERRUPTED in (driver.stop.status, result.status):
                advice = " Run it again to carry on from the checkpoint." * (around.checkpoints is not None)
                batches.status = Status.INTERRUPTED.value
                batches.message = f"{driver.stop.reason}, before column {batches.done:,} of b.{advice}"
                break
            if result.status is Status.MAX_PASSES and around.checkpoints is not None:
                # The checkpoint, with its factor, stays at this batch for a run that is allowed more passes.
                factors = stack.enter_context(closing(FactorSpace(around.options.scratch_folder, None)))
                around = replace(around, checkpoints=None, factors=factors)
            n_rhs = problem.batch(batches.done, batches.width).rhs.n_rhs
            state, around.counter.work = state.next_batch(problem.objective, n_rhs, result.seconds), 0.0
    return _whole(batches, result)


def _add(batches: Batches, result: Result, rhs_norm: float) -> None:
    """Take in the result of the next batch."""
    start, batches.done = batches.done, batches.done + result.x.shape[1]
    batches.x[:, start : batches.done] = result.x
    batches.residual_norm = math.hypot(batches.residual_norm, result.residual_norm)
    batches.rhs_norm = math.hypot(batches.rhs_norm, rhs_norm)
    batches.error = max(batches.error, math.inf if result.error_estimate is None else result.error_estimate)
    batches.warnings = verdict.merged_warnings(result.warnings, batches.warnings)
    if _FROM_BEST.index(result.status) > _FROM_BEST.index(Status(batches.status)):
        batches.status = result.status.value
        batches.message = f"In columns {start:,} to {batches.done - 1:,} of b: {result.message}"


def _whole(batches: Batches, last: Result) -> Result:
    """The result for all columns. Those that a stopped run has not reached are at their starting point."""
    status, is_whole = Status(batches.status), batches.done == batches.x.shape[1]
    residual = batches.residual_norm if is_whole else math.nan
    relative = residual / batches.rhs_norm if batches.rhs_norm else residual
    return replace(
        last,
        x=batches.x,
        status=status,
        message=verdict.message_of(status, relative) if status in CONVERGED else batches.message,
        residual_norm=residual,
        relative_residual=relative,
        warnings=batches.warnings,
        verified=not math.isnan(residual),
        error_estimate=batches.error if is_whole and math.isfinite(batches.error) else None,
    )
