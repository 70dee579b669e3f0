"""Run the stages of a plan until one gives a verified answer."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from oocsolve.driver import verdict
from oocsolve.driver.checkpoint import Checkpoints
from oocsolve.driver.problem import Problem
from oocsolve.driver.record import Record
from oocsolve.driver.residuals import write_residuals
from oocsolve.driver.settings import Callback, Settings
from oocsolve.driver.signals import HeldSignals
from oocsolve.driver.stage import Opener, Stage
from oocsolve.errors import BudgetError
from oocsolve.methods.base import Candidate, Estimate, Handover, Solver
from oocsolve.methods.system import Steps, System
from oocsolve.paging.meter import Meter
from oocsolve.paging.scale import Magnitudes, Rescale
from oocsolve.paging.staging import Copy
from oocsolve.paging.threads import blas_threads
from oocsolve.result import Progress, Result, Status, Stay
from oocsolve.storage.output import Destination
from oocsolve.storage.scratch import PositionalFile, scratch_file

logger = logging.getLogger("oocsolve")

_T = TypeVar("_T")
# Inside a step, observers hear from the run at most this often.
_QUIET_SECONDS = 0.25


class _Stop(Exception):
    """A limit, a signal or the callback has ended the run."""

    def __init__(self, status: Status, reason: str, *, verify: bool) -> None:
        self.status, self.reason, self.verify = status, reason, verify


class _TooSlow(Exception):
    """The next stage is predicted to finish first."""


@dataclass(eq=False)
class Driver:
    problem: Problem
    settings: Settings
    stages: Sequence[Stage]
    rhs_copy: Copy
    meter: Meter
    observers: Sequence[Callback] = ()
    checkpoints: Checkpoints | None = None
    saved: Record | None = None
    residuals: Destination | None = None
    """Where b − Ax goes, if x converges."""

    def __post_init__(self) -> None:
        largest = np.zeros(1 + self.problem.rhs.columns)
        largest[0] = math.sqrt(self.settings.ridge)
        self._record = record = self.saved or Record(largest)
        record.stage = min(record.stage, len(self.stages) - 1)
        self.meter.add(record.io)
        self.meter.work += record.work
        self._began = self._saved_at = self._spoke_at = time.monotonic()
        self._earlier_seconds = record.seconds
        self._magnitudes = Magnitudes(record.largest)
        self._signals = HeldSignals()
        self._system: System | None = None
        self._may_stop = False
        """The record is up to date whenever the work pauses, and limits apply."""
        self._latest = record.history.entries[-1].relative_residual if record.history.entries else 1.0
        self._passes_left: float | None = None

    def run(self) -> Result:
        opener = Opener(self.problem, self.settings, self.rhs_copy, self.meter)
        # Overflow is looked for in the results, and a method's rejected steps may meet it on the way.
        with self._signals, closing(opener), np.errstate(all="ignore"):
            result = None
            while result is None:
                try:
                    with blas_threads(self._stage.threads), ExitStack() as stack:
                        result = self._run_stage(opener, stack)
                except Rescale:
                    self._record.clear_stage()
                    self._record.guess, self._magnitudes = None, Magnitudes(self._record.largest)
                finally:
                    self._system, self._may_stop = None, False
            return result

    @property
    def _stage(self) -> Stage:
        return self.stages[self._record.stage]

    def _run_stage(self, opener: Opener, stack: ExitStack) -> Result | None:
        """None if another stage takes over."""
        record, solver = self._record, None
        try:
            if not record.status or self.residuals is not None:
                opening = opener.open(self._stage, self._magnitudes, lambda size: self._scratch(size, stack), stack)
                self._system = system = self._follow(opening)
                if not record.status:
                    solver = self._start(system)
                    if not self._solve(system, solver):
                        return None
                self._write_residuals(system)
        except _Stop as stop:
            return self._end_early(stop, solver)
        assert record.candidate is not None
        return self._result(record.candidate, Status(record.status), record.message)

    def _start(self, system: System) -> Solver:
        record, paging = self._record, system.pager.paging
        layout = (
            self._stage.method.name,
            len(paging.groups),
            paging.groups.most_rows,
            system.folder.lanes,
            paging.spare,
        )
        if record.layout and record.layout != layout:
            logger.warning("The checkpoint was paged differently, so %s starts again.", layout[0])
            record.clear_stage()
        if record.guess is not None:
            system.guess = record.guess
        system.folder.partial, system.column_squares = record.partial, record.column_squares
        solver = self._stage.method.start(system, record.solver)
        record.layout, record.solver, record.partial = layout, solver.state, None
        self._may_stop, self._passes_left = True, self._stage.sweeps
        return solver

    def _solve(self, system: System, solver: Solver) -> bool:
        """Verify candidates until one is final. False if the next stage has taken over."""
        record, following = self._record, self.stages[self._record.stage + 1 :]
        may_change = bool(following) and self.settings.chosen is None
        while True:
            if record.candidate is None:
                if self.meter.work:
                    self._enforce_max_passes()
                try:
                    outcome = self._follow(solver.run())
                except _TooSlow:
                    return self._hand_over(solver, "it is converging too slowly, or not at all")
                if isinstance(outcome, Handover):
                    return self._hand_over(solver, outcome.reason)
                record.candidate = outcome
            candidate = record.candidate
            status = self._follow(self._verify(system, candidate))
            assert candidate.check is not None
            if status is not None:
                error = verdict.error_of(candidate, candidate.check, system.criteria, system.shape)
                better = may_change and not candidate.trusted and any(s.method.direct for s in following)
                if better and verdict.is_doubtful(replace(candidate, trusted=True), error):
                    return self._hand_over(solver, "its residual is small, but x may still have few correct digits")
                self._finish(status, verdict.message_of(status, self._relative(candidate)))
                return True
            if candidate.giving_up and may_change:
                return self._hand_over(solver, candidate.giving_up.partition(":")[0])
            if candidate.giving_up:
                reached = f"a relative residual of {self._relative(candidate):.3g}"
                self._finish(Status.STALLED, f"{self._stage.method.name} stalled at {reached}; {candidate.giving_up}.")
                return True
            solver.reject(candidate.check)
            record.candidate = None

    def _verify(self, system: System, candidate: Candidate, *, one_pass: bool = False) -> Steps[Status | None]:
        self._passes_left = 1.0
        if candidate.check is None:
            candidate.check = yield from system.check(candidate.x)
        if not one_pass:
            yield from system.complete(candidate.x, candidate.check, trusted=candidate.trusted)
        status = verdict.status_of(candidate, system.criteria)
        if status is not None:
            candidate.warnings = verdict.warnings_of(candidate, candidate.check, system.criteria, system.shape)
        self._passes_left = 0.0 if status else None
        self._announce(self._relative(candidate), verified=True)
        return status

    def _hand_over(self, solver: Solver, reason: str) -> bool:
        record, method = self._record, self._stage.method
        if record.stage + 1 == len(self.stages):
            raise BudgetError(
                f"{method.name} cannot go on, because {reason}, and no other method fits the budget. "
                "Give it more memory."
            )
        if method.keeps_null_space:
            record.guess = solver.best()
        record.clear_stage()
        record.stage += 1
        self._system, self._passes_left = None, self._stage.sweeps
        note = f"Changed from {method.name} to {self._stage.method.name}: {reason}."
        logger.info("%s", note)
        self._announce(self._latest, note=note)
        return False

    def _finish(self, status: Status, message: str) -> None:
        record = self._record
        record.status, record.message, record.solver, record.guess = status.value, message, None, None
        record.warnings, self._may_stop = self._warnings(), False
        if self.checkpoints is not None:
            self.checkpoints.finish(self._snapshot())

    def _write_residuals(self, system: System) -> None:
        answer = self._record.candidate
        if self.residuals is not None and answer is not None and self._record.status != Status.STALLED:
            self._follow(write_residuals(self.problem, system, self._magnitudes.scale, answer, self.residuals))

    def _end_early(self, stop: _Stop, solver: Solver | None) -> Result:
        """Save the run as it stands, so that carrying on takes the steps of an unbroken one, then look at x."""
        system, resumable = self._system, self._may_stop
        if resumable:
            self._save()
        self._may_stop = False
        candidate = self._record.candidate or (solver.so_far() if solver else None)
        if candidate is None:
            start = self.problem.x0
            shape = (self.problem.matrix.shape[1], self.problem.rhs.columns)
            candidate = Candidate(
                np.zeros(shape, self.problem.matrix.dtype)
                if start is None
                else self._magnitudes.scale.solution_in(start)
            )
        if stop.verify and system is not None:
            system.folder.partial = None
            try:
                if status := self._follow(self._verify(system, candidate, one_pass=True)):
                    assert candidate.check is not None
                    self._record.candidate = candidate
                    self._write_residuals(system)
                    return self._result(candidate, status, verdict.message_of(status, self._relative(candidate)))
            except _Stop as again:
                stop = again
        reached = f", at a relative residual of {self._relative(candidate):.3g}" if candidate.check else ""
        again_text = " Run it again to carry on from the checkpoint." if self.checkpoints else ""
        return self._result(candidate, stop.status, f"{stop.reason}{reached}.{again_text}")

    def _follow(self, steps: Generator[Estimate | None, None, _T]) -> _T:
        """Run a piece of work to its end, attending to the outside world whenever it pauses."""
        with closing(steps):
            while True:
                try:
                    event = next(steps)
                except StopIteration as end:
                    outcome: _T = end.value
                    return outcome
                self._attend(event)

    def _attend(self, event: Estimate | None) -> None:
        now, settings = time.monotonic(), self.settings
        stopped = False
        if event is not None:
            self._record.next_passes, self._passes_left = event.next_passes, event.passes_left
            residual = self._latest if event.relative_residual is None else event.relative_residual
            stopped = self._announce(residual, state=event.state)
            if (event.passes_left or 0) > self._stage.patience:
                raise _TooSlow
        elif now - self._spoke_at >= _QUIET_SECONDS:
            stopped = self._announce(self._latest, keep=False)
        if self._signals.received is not None:
            raise _Stop(Status.INTERRUPTED, f"Interrupted by {self._signals.received.name}", verify=False)
        if not self._may_stop:
            return
        if stopped:
            raise _Stop(Status.INTERRUPTED, "Stopped by the callback", verify=True)
        if settings.time_limit is not None and now - self._began >= settings.time_limit:
            raise _Stop(Status.INTERRUPTED, f"Reached the time limit of {settings.time_limit:g} s", verify=False)
        if event is not None:
            self._enforce_max_passes()
        if now - self._saved_at >= settings.checkpoint_every:
            self._save()

    def _enforce_max_passes(self) -> None:
        """The last pass is kept for verification."""
        limit = self.settings.max_passes
        if limit is not None and round(self.meter.work + self._record.next_passes + 1, 6) > max(
            limit, 2 if limit >= 1 else 1 + limit
        ):
            raise _Stop(Status.MAX_PASSES, f"Reached the limit of {limit:g} passes", verify=True)

    def _announce(
        self,
        residual: float,
        *,
        verified: bool = False,
        state: Stay | None = None,
        note: str = "",
        keep: bool = True,
    ) -> bool:
        """Tell the history and the observers. True if one of them asks to stop."""
        self._latest, self._spoke_at, meter = residual, time.monotonic(), self.meter
        name, passes = self._stage.method.name, round(meter.passes, 9)
        entry = Progress(
            name,
            passes,
            meter.bytes_read,
            self._seconds(),
            residual,
            verified,
            self._passes_left,
            state,
            note,
        )
        if keep:
            self._record.history.add(entry)
            logger.debug("%s: pass %.2f, relative residual %.3g", name, passes, residual)
        answers = [observer(entry) for observer in self.observers]
        return any(answer is True or answer is np.True_ for answer in answers)

    def _save(self) -> None:
        if self.checkpoints is not None:
            self.checkpoints.save(self._snapshot())
        self._saved_at = time.monotonic()

    def _snapshot(self) -> Record:
        system, meter = self._system, self.meter
        record = replace(self._record, io=meter.reading(), work=meter.work, seconds=self._seconds())
        # A group that was read ahead may already have asked for another scale, which this state is not in.
        record.largest, record.warnings = self._magnitudes.settled, self._warnings()
        if system is not None and not record.status:
            record.partial, record.column_squares = system.folder.partial, system.column_squares
        return record

    def _scratch(self, size: int, stack: ExitStack) -> PositionalFile:
        if self.checkpoints is not None:
            return self.checkpoints.open_factors(size)
        return stack.enter_context(closing(scratch_file(self.settings.scratch_folder, size)))

    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._began

    def _warnings(self) -> tuple[str, ...]:
        """About the data. A resumed run may not meet again what an earlier one did."""
        return self.problem.warnings() or self._record.warnings

    def _relative(self, candidate: Candidate) -> float:
        return verdict.norms_of(candidate, self._magnitudes.scale)[1]

    def _result(self, candidate: Candidate, status: Status, message: str) -> Result:
        problem, scale = self.problem, self._magnitudes.scale
        residual, relative = verdict.norms_of(candidate, scale)
        notes = (
            *self._warnings(),
            *(self.checkpoints.warnings if self.checkpoints else ()),
            *candidate.warnings,
        )
        return Result(
            x=problem.present(verdict.solution_of(candidate, scale)),
            status=status,
            method=self._stage.method.name,
            residual_norm=residual,
            relative_residual=relative,
            io=self.meter.reading(),
            message=message,
            shape=problem.matrix.shape,
            seconds=self._seconds(),
            history=tuple(self._record.history.entries),
            rank=candidate.rank,
            condition=candidate.condition,
            warnings=notes,
            verified=candidate.check is not None,
            resumed=self.saved is not None,
            column_names=problem.matrix.column_names,
        )
