"""Solve for the columns of b a batch at a time, where the budget does not suit all of them at once.

Each batch is a run of its own, so beside x itself the memory does not grow with the number of columns. An ordinary
problem is one batch. With `skip_nan`, each batch has a run for each set of its columns that have the same gaps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from oocsolve.core.steps import run_to_end
from oocsolve.core.types import Array
from oocsolve.driver import verdict
from oocsolve.driver.factors import FactorSpace
from oocsolve.driver.gaps import Gaps
from oocsolve.driver.opening import SystemOpener
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.residuals import write_residuals_afresh
from oocsolve.driver.run import Driver, Surroundings
from oocsolve.driver.stage import Stage
from oocsolve.driver.state import Batches, RunState
from oocsolve.errors import InputError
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
    return RunState.fresh(
        problem.objective, n_rhs, symmetric=symmetric, batches=Batches(width, problem.rhs.presented(x))
    )


def run(
    problem: OpenProblem,
    stages: Sequence[Stage],
    state: RunState,
    around: Surroundings,
    opener: SystemOpener,
    residuals: Destination | None,
) -> Result:
    """Run the stages to a result. If x converges, b − Ax is written to `residuals`."""
    # The driver's own pass sees only one batch, and only weighted rows, and those of a penalty too.
    by_driver = state.batches is None and problem.weights is None and problem.penalty is None
    with around.signals, closing(opener), closing(around.factors):
        if state.batches is None:
            result = Driver(problem, stages, state, around).run(opener, residuals if by_driver else None)
        else:
            result = _run_batches(problem, stages, state, around, opener)
    if residuals is None or by_driver or not result.converged:
        return replace(result, x=problem.shaped(result.x))
    memory, scratch = stages[0].budget.memory, around.options.scratch_folder
    x = result.x.reshape(-1) if problem.is_vector else result.x
    write_residuals_afresh(problem.unweighted(), x, memory, scratch, around.counter, residuals)
    return replace(result, x=problem.shaped(result.x), io=around.counter.reading())


def _run_batches(
    problem: OpenProblem, stages: Sequence[Stage], state: RunState, around: Surroundings, opener: SystemOpener
) -> Result:
    batches, result, skips = state.batches, None, around.options.skip_nan
    assert batches is not None
    with ExitStack() as stack:
        for part, columns in _parts(problem, batches, around, opener, stages[0]):
            if result is not None or not state.method:  # Otherwise the state is from a checkpoint, and is this part's.
                seconds = result.seconds if result else 0.0
                state = state.next_batch(problem.objective, part.rhs.n_rhs, seconds, same_rows=not skips)
                around.counter.work = 0.0
            driver = Driver(part, stages, state, around)
            result = driver.run(opener, None)
            _add(batches, columns, result, driver.rhs_norm)
            stop = driver.stop
            if stop is not None and Status.INTERRUPTED in (stop.status, result.status) and not state.is_last_batch:
                advice = " Run it again to carry on from the checkpoint." * (around.checkpoints is not None)
                batches.status = Status.INTERRUPTED.value
                batches.message = f"{stop.reason}, with {batches.done:,} columns of b done.{advice}"
                break
            if result.status is Status.MAX_PASSES and around.checkpoints is not None:
                # The checkpoint, with its factor, stays at this batch for a run that is allowed more passes.
                factors = stack.enter_context(closing(FactorSpace(around.options.scratch_folder, None)))
                around = replace(around, checkpoints=None, factors=factors)
    if result is None:
        raise InputError(f"No column of b has the {_fewest_rows(problem):,} or more values that a fit needs.")
    result = _whole(batches, replace(result, io=around.counter.reading()))
    if not skips:
        return result
    # Each set of rows has its own rank and condition, and its own warning if the rank is not full.
    empty = int(np.isnan(batches.x[0]).sum())
    note = f" Columns of b that have too few values, and so NaN in x: {empty:,}." * bool(empty)
    return replace(result, message=result.message + note, rank=None, condition=None)


def _parts(
    problem: OpenProblem, batches: Batches, around: Surroundings, opener: SystemOpener, stage: Stage
) -> Iterator[tuple[OpenProblem, Array]]:
    """Yield each problem that is still to be solved, with its columns of b. `batches` follows the progress."""
    while batches.done < batches.x.shape[1]:
        batch = problem.batch(batches.done, batches.width)
        columns = batches.done + np.arange(batch.rhs.matrix.shape[1])
        if around.options.skip_nan:
            rhs = run_to_end(opener.open_rhs(batch.rhs, stage))
            gaps = Gaps(rhs, problem.weights, stage.budget.memory, around.counter)
            sets, too_few = gaps.alike(_fewest_rows(problem))
            batches.x[:, columns[too_few]], batches.parts = np.nan, len(sets)
            for chosen in sets[batches.part :]:
                yield batch.with_gaps(chosen, gaps.rows_with_values(int(chosen[0]))), columns[chosen]
                batches.part += 1
            del gaps, rhs  # They hold the batch in memory.
        else:
            yield batch, columns
        batches.done, batches.part = batches.done + len(columns), 0


def _fewest_rows(problem: OpenProblem) -> int:
    """A tall A needs a row for each unknown. A ridge, or a wide A's smallest norm, gives an answer from any rows."""
    n_rows, n_cols = problem.matrix.shape
    return 1 if problem.objective.is_penalised or problem.penalty or n_rows < n_cols else n_cols


def _add(batches: Batches, columns: Array, result: Result, rhs_norm: float) -> None:
    """Take in the result for these columns of b."""
    batches.x[:, columns] = result.x
    batches.residual_norm = math.hypot(batches.residual_norm, result.residual_norm)
    batches.rhs_norm = math.hypot(batches.rhs_norm, rhs_norm)
    batches.error = max(batches.error, math.inf if result.error_estimate is None else result.error_estimate)
    batches.warnings = verdict.merged_warnings(result.warnings, batches.warnings)
    if _FROM_BEST.index(result.status) > _FROM_BEST.index(Status(batches.status)):
        batches.status = result.status.value
        batches.message = f"In columns {columns[0]:,} to {columns[-1]:,} of b: {result.message}"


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
