"""Run the stages of a plan until one gives a verified answer."""

from __future__ import annotations

import logging
import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TypeVar

import numpy as np

from oocsolve.core.types import Steps
from oocsolve.driver import verdict
from oocsolve.driver.options import SolveOptions
from oocsolve.driver.problem import Problem
from oocsolve.driver.reporter import Reporter
from oocsolve.driver.residuals import write_residuals
from oocsolve.driver.signals import HeldSignals
from oocsolve.driver.stage import Opener, Stage, acceptance_for
from oocsolve.driver.state import Paged
from oocsolve.errors import BudgetError
from oocsolve.linalg.acceptance import Acceptance
from oocsolve.linalg.system import System
from oocsolve.methods.base import Candidate, Estimate, Handover, Solver
from oocsolve.paging.scale import Rescale
from oocsolve.paging.threads import blas_threads
from oocsolve.result import Result, Status
from oocsolve.storage.output import Destination
from oocsolve.storage.stores.scratch import PositionalFile, scratch_file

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


class Driver:
    def __init__(
        self,
        problem: Problem,
        settings: SolveOptions,
        stages: Sequence[Stage],
        journal: Reporter,
        residuals: Destination | None,
    ) -> None:
        """`residuals` is where b − Ax goes, if x converges."""
        self.problem, self.settings, self.stages, self.residuals = problem, settings, stages, residuals
        self.counter, self._journal, self._record = journal.counter, journal, journal.record
        self._signals = HeldSignals()
        self._may_stop = False
        """The record is up to date whenever the work pauses, and limits apply."""

    def run(self, opener: Opener) -> Result:
        # Overflow is looked for in the results, and a method's rejected steps may meet it on the way.
        with self._signals, closing(opener), np.errstate(all="ignore"):
            result = None
            while result is None:
                try:
                    with blas_threads(self._stage.threads), ExitStack() as stack:
                        result = self._run_stage(opener, stack)
                except Rescale:
                    self._journal.rescale()
                finally:
                    self._journal.system, self._may_stop = None, False
            return result

    @property
    def _stage(self) -> Stage:
        return self.stages[self._record.stage]

    def _run_stage(self, opener: Opener, stack: ExitStack) -> Result | None:
        """None if another stage takes over."""
        record, solver = self._record, None
        self._journal.method, record.method = self._stage.method.name, self._stage.method.stored_name
        try:
            if not record.status or self.residuals is not None:
                opening = opener.open(
                    self._stage, self._journal.magnitudes, lambda size: self._scratch(size, stack), stack
                )
                self._journal.system = system = self._follow(opening)
                if not record.status:
                    solver = self._start(system)
                    if not self._solve(system, solver):
                        return None
                self._write_residuals(system)
        except _Stop as stop:
            return self._end_early(stop, solver)
        assert record.candidate is not None
        return self._journal.result(record.candidate, Status(record.status), record.message)

    def _start(self, system: System) -> Solver:
        record, paging = self._record, system.pager.paging
        method = self._stage.method
        layout = Paged(method.name, len(paging.groups), paging.groups.most_rows, system.executor.lanes, paging.spare)
        record.adopt(layout, method)
        if record.guess is not None and (record.guess_keeps_null_space or method.direct):
            system.guess = record.guess
        system.executor.partial, system.column_squares = record.partial, record.column_squares
        solver = method.start(system, record.solver)
        record.solver, record.partial = solver.state, None
        self._may_stop, self._journal.passes_left = True, self._stage.sweeps
        return solver

    def _solve(self, system: System, solver: Solver) -> bool:
        """Verify candidates until one is final. False if the next stage has taken over."""
        record = self._record
        while True:
            if record.candidate is None:
                if self.counter.work:
                    self._enforce_max_passes()
                try:
                    outcome = self._follow(solver.run())
                except _TooSlow:
                    return self._hand_over(solver, "it is converging too slowly, or not at all")
                if isinstance(outcome, Handover):
                    return self._hand_over(solver, outcome.reason)
                record.candidate = outcome
            self._follow(self._verify(system, solver, record.candidate))
            ended = self._decide(record.candidate, system.acceptance, solver)
            if ended is not None:
                return ended
            record.candidate = None

    def _decide(self, candidate: Candidate, acceptance: Acceptance, solver: Solver) -> bool | None:
        """Act on a verified candidate. True ends the run, False changes method, and None carries on."""
        record, status = self._record, verdict.status_of(candidate, acceptance)
        assert candidate.check is not None
        if status and (candidate.trusted or not verdict.is_in_doubt(candidate, acceptance)):
            return self._finish(candidate, acceptance)
        gained = verdict.has_gained(candidate, record.best)
        lean = replace(candidate, check=replace(candidate.check, gradient=None, residual_vector=None))
        record.best = verdict.better_of(lean, record.best, acceptance)
        following = self.stages[self._record.stage + 1 :] if self.settings.chosen is None else ()
        if not candidate.giving_up and not status:
            solver.reject(candidate.check)
            return None
        # A factorisation settles a doubt for certain, where more iterations only may.
        mending = any(stage.method.direct for stage in following)
        if not candidate.giving_up and not mending and gained and solver.improve(candidate.check):
            return None
        if following and not (status and acceptance.aim >= 1):
            doubt = "its residual is small, but x may still have few correct digits"
            return self._hand_over(solver, candidate.giving_up.partition(". ")[0] or doubt)
        return self._finish(record.best, acceptance, candidate.giving_up)

    def _verify(self, system: System, solver: Solver, candidate: Candidate, *, one_pass: bool = False) -> Steps[None]:
        """Give the candidate its check and its estimated error."""
        self._journal.passes_left = 1.0
        if candidate.check is None:
            known = solver.sensitivity() or candidate.sensitivity
            candidate.check = yield from system.check(candidate.x, unit_rows=bool(known and known.unit_rows))
        if not one_pass:
            yield from system.complete(candidate.x, candidate.check, trusted=candidate.trusted)
        candidate.sensitivity = solver.sensitivity() or candidate.sensitivity
        verdict.estimate_error(candidate, system.acceptance)
        self._journal.passes_left = 0.0 if verdict.status_of(candidate, system.acceptance) else None
        self._journal.announce(self._journal.relative(candidate), verified=True)

    def _hand_over(self, solver: Solver, reason: str) -> bool:
        record, method = self._record, self._stage.method
        if self._record.stage + 1 == len(self.stages):
            raise BudgetError(
                f"{method.name} cannot go on, because {reason}, and no other method fits the budget. "
                "Give it more memory."
            )
        if not method.direct:
            record.guess, record.guess_keeps_null_space = solver.best(), method.keeps_null_space
        record.clear_stage()
        record.stage, record.next_passes = record.stage + 1, 1.0
        self._journal.method, self._journal.passes_left = self._stage.method.name, self._stage.sweeps
        note = f"Changed from {method.name} to {self._stage.method.name}: {reason}."
        logger.info("%s", note)
        self._journal.announce(note=note)
        return False

    def _finish(self, answer: Candidate, acceptance: Acceptance, giving_up: str = "") -> bool:
        record, status = self._record, verdict.status_of(answer, acceptance)
        if status:
            message = verdict.message_of(status, self._journal.relative(answer))
        else:
            answer = answer if self.problem.x0 is not None else verdict.no_worse_than_zero(answer, acceptance)
            reached = f"a relative residual of {self._journal.relative(answer):.3g}"
            status, message = Status.STALLED, f"{self._stage.method.name} stalled at {reached}, as {giving_up}."
        record.status, record.message, record.candidate = status.value, message, answer
        record.solver = record.guess = record.best = None
        self._may_stop = False
        self._journal.finish()
        return True

    def _write_residuals(self, system: System) -> None:
        answer = self._record.candidate
        if self.residuals is not None and answer is not None and self._record.status != Status.STALLED:
            self._follow(write_residuals(self.problem, system, self._journal.magnitudes.scale, answer, self.residuals))

    def _end_early(self, stop: _Stop, solver: Solver | None) -> Result:
        """Save the run as it stands, so that carrying on takes the steps of an unbroken one, then look at x."""
        system, resumable = self._journal.system, self._may_stop
        if resumable:
            self._journal.save()
        self._may_stop = False
        candidate = self._record.candidate or (solver.so_far() if solver else None)
        if candidate is None:
            start = self.problem.x0
            shape = (self.problem.matrix.shape[1], self.problem.rhs.n_rhs)
            candidate = Candidate(
                np.zeros(shape, self.problem.matrix.dtype)
                if start is None
                else self._journal.magnitudes.scale.solution_in(start)
            )
        acceptance = acceptance_for(self.problem, self.settings, self._journal.magnitudes.scale)
        if stop.verify and system is not None and solver is not None:
            system.executor.partial = None
            try:
                self._follow(self._verify(system, solver, candidate, one_pass=True))
                status = verdict.status_of(candidate, acceptance)
                if status and not verdict.is_in_doubt(candidate, acceptance):
                    self._record.candidate = candidate
                    self._write_residuals(system)
                    message = verdict.message_of(status, self._journal.relative(candidate))
                    return self._journal.result(candidate, status, message)
            except _Stop as again:
                stop = again
        candidate = self._best_at_stop(candidate, acceptance)
        reached = f", at a relative residual of {self._journal.relative(candidate):.3g}" if candidate.check else ""
        again_text = " Run it again to carry on from the checkpoint." if self._journal.checkpoints else ""
        return self._journal.result(candidate, stop.status, f"{stop.reason}{reached}.{again_text}")

    def _best_at_stop(self, latest: Candidate, acceptance: Acceptance) -> Candidate:
        """An x that has not been measured replaces one that has only if its method's estimate is lower."""
        best, journal = self._record.best, self._journal
        if latest.check is not None:
            latest = verdict.better_of(latest, best, acceptance)
        elif best is not None and not journal.estimate < journal.relative(best):
            latest = best
        return latest if self.problem.x0 is not None else verdict.no_worse_than_zero(latest, acceptance)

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
            self._record.next_passes, self._journal.passes_left = event.next_passes, event.passes_left
            stopped = self._journal.announce(event.relative_residual, state=event.state)
            if (event.passes_left or 0) > self._stage.patience:
                raise _TooSlow
        elif now - self._journal.spoke_at >= _QUIET_SECONDS:
            stopped = self._journal.announce(keep=False)
        if self._signals.received is not None:
            raise _Stop(Status.INTERRUPTED, f"Interrupted by {self._signals.received.name}", verify=False)
        if not self._may_stop:
            return
        if stopped:
            raise _Stop(Status.INTERRUPTED, "Stopped by the callback", verify=True)
        if settings.time_limit is not None and now - self._journal.began >= settings.time_limit:
            raise _Stop(Status.INTERRUPTED, f"Reached the time limit of {settings.time_limit:g} s", verify=False)
        if event is not None:
            self._enforce_max_passes()
        if now - self._journal.saved_at >= settings.checkpoint_every:
            self._journal.save()

    def _enforce_max_passes(self) -> None:
        """The last pass is kept for verification."""
        limit = self.settings.max_passes
        if limit is not None and round(self.counter.work + self._record.next_passes + 1, 6) > max(
            limit, 2 if limit >= 1 else 1 + limit
        ):
            raise _Stop(Status.MAX_PASSES, f"Reached the limit of {limit:g} passes", verify=True)

    def _scratch(self, size: int, stack: ExitStack) -> PositionalFile:
        if self._journal.checkpoints is not None:
            return self._journal.checkpoints.open_factors(size)
        return stack.enter_context(closing(scratch_file(self.settings.scratch_folder, size)))
