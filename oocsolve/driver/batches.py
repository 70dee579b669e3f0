"""Solve for the columns of b a batch at a time, where the budget does not suit all of them at once.

Each batch is a run of its own, so beside x itself the memory does not grow with the number of columns. An ordinary
problem is one batch. With `skip_nan` and a small A, the series of a batch are first fitted together. Of those that
are left, each set that has the same gaps is a run of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from oocsolve.core.types import Array
from oocsolve.driver import verdict
from oocsolve.driver.factors import FactorSpace
from oocsolve.driver.gaps import Gaps
from oocsolve.driver.limits import Stop
from oocsolve.driver.opening import SystemOpener
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.reporter import Reporter
from oocsolve.driver.residuals import write_residuals_afresh
from oocsolve.driver.run import Driver, Surroundings
from oocsolve.driver.series import SeriesFitter
from oocsolve.driver.stage import Stage
from oocsolve.driver.state import Batches, RunState
from oocsolve.errors import InputError
from oocsolve.linalg.series import Fitted
from oocsolve.paging.reader import Rhs
from oocsolve.result import CONVERGED, Result, Status
from oocsolve.storage.arrays.packed import is_masked_warning
from oocsolve.storage.output import Destination

# The status of the whole is the last of these that any batch has.
_FROM_BEST = (Status.SOLVED, Status.LEAST_SQUARES, Status.STALLED, Status.MAX_PASSES, Status.INTERRUPTED)


def first_state(problem: OpenProblem, width: int | None, *, symmetric: bool) -> RunState:
    """The state of a new run, in batches of `width` columns of b, or with None in one."""
    if width is None:
        return RunState.fresh(problem.objective, problem.rhs.n_rhs, symmetric=symmetric)
    shape = problem.matrix.shape[1], problem.rhs.n_rhs
    x = np.zeros(shape, problem.matrix.dtype) if problem.x0 is None else np.array(problem.x0, order="C")
    n_rhs = problem.next_batch(0, width).rhs.n_rhs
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
            result = _BatchRun(problem, stages, state, around, opener).run()
    if residuals is None or by_driver or not result.converged:
        return replace(result, x=problem.shaped(result.x))
    memory, scratch = stages[0].budget.memory, around.options.scratch_folder
    x = result.x.reshape(-1) if problem.is_vector else result.x
    write_residuals_afresh(problem.unweighted(), x, memory, scratch, around.counter, residuals)
    return replace(result, x=problem.shaped(result.x), io=around.counter.reading())


class _BatchRun:
    """A run in batches. Its `Batches` follows the progress, so that a checkpoint of any part holds that too."""

    def __init__(
        self, problem: OpenProblem, stages: Sequence[Stage], state: RunState, around: Surroundings, opener: SystemOpener
    ) -> None:
        assert state.batches is not None
        self._problem, self._stages, self._state, self._around, self._opener = problem, stages, state, around, opener
        self._batches, self._skips = state.batches, around.options.skip_nan
        self._resumes_part = bool(state.method) and not state.is_between_batches
        """The state is from a checkpoint, and is that of the next part to be run."""
        if state.is_between_batches:
            around.counter.add(state.io)
        self._reporter = Reporter(around.counter, around.observers, state.history, state.seconds)
        self._stack = ExitStack()
        self._last: Result | None = None
        self._asked_to_stop = False

    def run(self) -> Result:
        batches, problem, around, began_at = self._batches, self._problem, self._around, self._batches.done
        slabs = self._stages[0].slabs
        fitter = SeriesFitter(problem, around.options.tol, slabs, around.counter) if slabs else None
        with self._stack:
            try:
                while batches.done < batches.x.shape[1]:
                    if fitter is not None and not self._resumes_part:
                        self._pause(has_advanced=batches.done > began_at)
                    self._run_batch(problem.next_batch(batches.done, batches.width), fitter)
            except Stop as stop:
                advice = " Run it again to carry on from the checkpoint." * (self._around.checkpoints is not None)
                batches.status = Status.INTERRUPTED.value
                batches.message = f"{stop.reason}, with {batches.done:,} columns of b done.{advice}"
        return self._result()

    def _run_batch(self, batch: OpenProblem, fitter: SeriesFitter | None) -> None:
        batches, fitted, columns = self._batches, None, batch.rhs.numbers
        assert columns is not None
        if self._skips:
            rhs, rest = self._open(batch.rhs), np.arange(len(columns))
            if fitter is not None and fitter.is_usable:
                fitted = fitter.fit(rhs.matrix.array)
                batches.x[:, columns[fitted.is_settled]] = fitted.x[:, fitted.is_settled]
                rest = np.flatnonzero(~fitted.is_settled)
            if len(rest):
                self._run_by_gaps(batch, rhs, rest)
        else:
            self._run_part(batch)
        if fitted is not None:  # Only now, since a run that resumes within the batch fits these series again.
            self._add_fitted(batch, fitted)
        batches.done, batches.part = batches.done + len(columns), 0

    def _run_by_gaps(self, batch: OpenProblem, rhs: Rhs, columns: Array) -> None:
        """Solve for these columns of a batch, whose values are in `rhs`, in a run for each pattern of gaps."""
        batches = self._batches
        gaps = Gaps(rhs.chosen(columns), batch.weights, self._stages[0].budget.memory, self._around.counter)
        sets, too_few = gaps.alike(batch.fewest_values)
        assert rhs.numbers is not None
        batches.x[:, rhs.numbers[columns[too_few]]], batches.parts = np.nan, len(sets)
        for chosen in sets[batches.part :]:
            self._run_part(batch.with_gaps(columns[chosen], gaps.rows_with_values(int(chosen[0]))))
            batches.part += 1

    def _run_part(self, part: OpenProblem) -> None:
        around, batches, columns = self._around, self._batches, part.rhs.numbers
        assert columns is not None
        if not self._resumes_part:
            self._state, around.counter.work = self._next_state(part.rhs.n_rhs), 0.0
        self._resumes_part = False
        driver = Driver(part, self._stages, self._state, around)
        self._last = result = driver.run(self._opener, None)
        batches.x[:, columns] = result.x
        message = f"In columns {columns[0]:,} to {columns[-1]:,} of b: {result.message}"
        error = math.inf if result.error_estimate is None else result.error_estimate
        batches.add(result.residual_norm, driver.rhs_norm, error, result.warnings)
        self._note_status(result.status, message)
        stop = driver.stop
        if stop is not None and Status.INTERRUPTED in (stop.status, result.status) and not self._state.is_last_batch:
            raise stop
        if result.status is Status.MAX_PASSES and around.checkpoints is not None:
            # The checkpoint, with its factor, stays at this batch for a run that is allowed more passes.
            factors = self._stack.enter_context(closing(FactorSpace(around.options.scratch_folder, None)))
            self._around = replace(around, checkpoints=None, factors=factors)

    def _add_fitted(self, batch: OpenProblem, fitted: Fitted) -> None:
        batches, checkpoints = self._batches, self._around.checkpoints
        residual, rhs = (math.sqrt(np.square(norms).sum()) for norms in (fitted.residual, fitted.rhs))
        warnings = (*batch.warnings(), *(checkpoints.warnings if checkpoints else ()))
        batches.add(residual, rhs, float(fitted.error.max()), warnings)
        self._note_status(Status.SOLVED if fitted.is_solved.all() else Status.LEAST_SQUARES, "")
        self._reporter.enter(self._stages[0])
        self._asked_to_stop = self._reporter.verified(residual / rhs if rhs else 0.0, converged=True)

    def _note_status(self, status: Status, message: str) -> None:
        if _FROM_BEST.index(status) > _FROM_BEST.index(Status(self._batches.status)):
            self._batches.status, self._batches.message = status.value, message

    def _open(self, rhs: Rhs) -> Rhs:
        """Open a batch of b. Only a signal stops a copy to scratch, which a resumed run would have to make again."""
        with closing(self._opener.open_rhs(rhs, self._stages[0])) as steps:
            while True:
                try:
                    next(steps)
                except StopIteration as end:
                    opened: Rhs = end.value
                    return opened
                self._check_signals()

    def _pause(self, *, has_advanced: bool) -> None:
        """Between batches that no method may see: stop for a signal, the callback or the time, and save if it is due.

        The state before the last batch is always saved, so that a finished run is not repeated in full.
        """
        limits, batches = self._around.limits, self._batches
        try:
            self._check_signals()
            if self._asked_to_stop:
                raise Stop(Status.INTERRUPTED, "Stopped by the callback", verify=False)
            if has_advanced:
                limits.check_time()
        except Stop:
            self._save()
            raise
        if limits.is_checkpoint_due() or batches.done + batches.width >= batches.x.shape[1]:
            self._save()

    def _check_signals(self) -> None:
        if (received := self._around.signals.received) is not None:
            raise Stop(Status.INTERRUPTED, f"Interrupted by {received.name}", verify=False)

    def _save(self) -> None:
        if (checkpoints := self._around.checkpoints) is not None:
            checkpoints.save(replace(self._next_state(0), io=self._around.counter.reading()))
        self._around.limits.saved()

    def _next_state(self, n_rhs: int) -> RunState:
        same_rows = not self._skips and self._last is not None
        return self._state.next_batch(self._problem.objective, n_rhs, self._reporter.seconds(), same_rows=same_rows)

    def _result(self) -> Result:
        """The result for all columns. Those that a stopped run has not reached are at their starting point."""
        batches, problem, last = self._batches, self._problem, self._last
        status, is_whole = Status(batches.status), batches.done == batches.x.shape[1]
        residual = batches.residual_norm if is_whole else math.nan
        relative = residual / batches.rhs_norm if batches.rhs_norm else residual
        message = verdict.message_of(status, relative) if status in CONVERGED else batches.message
        warnings = batches.warnings
        if self._skips:
            if (empty := int(np.isnan(batches.x[0]).sum())) == batches.x.shape[1]:
                raise InputError(f"No column of b has the {problem.fewest_values:,} or more values that a fit needs.")
            message += f" Columns of b that have too few values, and so NaN in x: {empty:,}." * bool(empty)
            warnings = tuple(warning for warning in warnings if not is_masked_warning(warning))
        # With gaps, each set of rows has its own rank and condition, and its own warning if the rank is not full.
        factored = None if self._skips else last
        return Result(
            x=batches.x,
            status=status,
            method=last.method if last else self._stages[0].method.name,
            residual_norm=residual,
            relative_residual=relative,
            io=self._around.counter.reading(),
            message=message,
            shape=problem.matrix.shape,
            seconds=self._reporter.seconds(),
            history=tuple(self._state.history.entries),
            rank=factored.rank if factored else None,
            condition=factored.condition if factored else None,
            warnings=warnings,
            verified=not math.isnan(residual),
            resumed=self._around.resumed,
            column_names=problem.matrix.column_names,
            error_estimate=batches.error if is_whole and math.isfinite(batches.error) else None,
        )
