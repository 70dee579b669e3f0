"""Run the stages of a plan until one gives a verified answer."""

from __future__ import annotations

import enum
import math
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.options import SolveOptions
from oocsolve.core.types import Steps
from oocsolve.driver import verdict
from oocsolve.driver.checkpoint import Checkpoints
from oocsolve.driver.factors import FactorSpace
from oocsolve.driver.limits import Limits, Stop
from oocsolve.driver.opening import SystemOpener
from oocsolve.driver.outcome import RunFacts, norms_of, result_of, total_norm
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.reporter import Reporter
from oocsolve.driver.residuals import write_residuals
from oocsolve.driver.signals import HeldSignals
from oocsolve.driver.stage import QUICK_SECONDS, Stage
from oocsolve.driver.state import Paged, RunState
from oocsolve.errors import BudgetError
from oocsolve.linalg.acceptance import Acceptance
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.system import System
from oocsolve.methods.base import Estimate, Handover, Solver
from oocsolve.paging.scale import Magnitudes, Rescale
from oocsolve.paging.threads import blas_threads
from oocsolve.result import CONVERGED, Callback, Result, Status
from oocsolve.storage.output import Destination
from oocsolve.storage.stores.pauses import checking_during_pauses

_T = TypeVar("_T")


class _Next(enum.Enum):
    """What follows a verification."""

    SAME_METHOD = enum.auto()
    NEXT_METHOD = enum.auto()
    FINISHED = enum.auto()


class _TooSlow(Exception):
    """The next stage is predicted to finish first."""


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What all the batches of a solve share."""

    options: SolveOptions
    counter: IOCounter
    observers: Sequence[Callback]
    checkpoints: Checkpoints | None
    factors: FactorSpace
    limits: Limits
    resumed: bool
    signals: HeldSignals = field(default_factory=HeldSignals)


class Driver:
    """The loop that runs each stage's method and verifies its candidates.

    Whenever the method pauses, the driver reports progress, applies the limits and writes any checkpoint that is due.
    """

    def __init__(self, problem: OpenProblem, stages: Sequence[Stage], state: RunState, around: Surroundings) -> None:
        self._problem, self._stages, self._state, counter = problem, stages, state, around.counter
        self._options, self._counter, self._checkpoints = around.options, counter, around.checkpoints
        self._limits, self._signals, self._resumed = around.limits, around.signals, around.resumed
        self._factors = around.factors
        self.stop: Stop | None = None
        """What ended the run early, even if x then proved to have converged."""
        self.rhs_norm = math.nan
        """‖b‖, once the run has ended with a verified x."""
        counter.add(state.io)
        counter.swept(state.work)
        self._magnitudes = Magnitudes(state.largest)
        self._reporter = Reporter(counter, around.observers, state.history, state.seconds)
        self._system: System | None = None
        self._may_stop = False
        """Whether the limits apply, which they do only while the state can be saved at every pause."""

    def run(self, opener: SystemOpener, residuals: Destination | None) -> Result:
        """Run the stages to a result. If x converges, b − Ax is written to `residuals`."""
        # Overflow is detected in the results, so NumPy need not warn of it in steps that a method rejects anyway.
        with np.errstate(all="ignore"), checking_during_pauses(self._counter, self._check_while_waiting):
            result = None
            while result is None:
                try:
                    with blas_threads(self._stage.threads), ExitStack() as stack:
                        result = self._run_stage(opener, residuals, stack)
                except Rescale:
                    self._state.rescale()
                    self._magnitudes = Magnitudes(self._state.largest)
                finally:
                    self._system, self._may_stop = None, False
            return result

    @property
    def _stage(self) -> Stage:
        stage = self._stages[self._state.stage]
        return stage.rounded if self._state.rounds and stage.rounded else stage

    @property
    def _acceptance(self) -> Acceptance:
        return self._problem.acceptance(self._options.tol, self._magnitudes.scale)

    def _run_stage(self, opener: SystemOpener, residuals: Destination | None, stack: ExitStack) -> Result | None:
        """Run the present stage. Returns the result, or None if the next stage takes over."""
        state, solver = self._state, None
        state.enter(state.stage, self._stage.method)
        self._reporter.enter(self._stage)
        try:
            if not state.status or residuals is not None:
                opening = opener.open(self._problem, self._stage, self._magnitudes, self._factors.open, stack)
                self._system = system = self._follow(opening)
                if not state.status:
                    solver = self._start(system)
                    if self._solve(system, solver) is _Next.NEXT_METHOD:
                        return None
                if state.status != Status.STALLED:
                    self._write_residuals(state.candidate, residuals)
        except Stop as stop:
            self.stop = Stop(stop.status, stop.reason, verify=stop.verify)  # A copy, without the traceback.
            return self._end_early(stop, solver, residuals)
        assert state.candidate is not None
        return self._result(state.candidate, Status(state.status), state.message)

    def _start(self, system: System) -> Solver:
        """Start the stage's solver, from as much of the saved state as is still valid."""
        state, method, groups = self._state, self._stage.method, system.groups
        name = f"{method.name} on a rounded copy" if self._stage.is_rounded else method.name
        state.adopt(Paged(name, len(groups), groups.most_rows, system.executor.lanes, system.spare), method)
        may_start_there = state.guess_keeps_null_space or not self._stage.iterates
        system.resume(state.guess if may_start_there else None, state.partial, state.column_squares)
        solver = method.start(system, state.solver)
        state.track(solver)
        self._may_stop = True
        return solver

    def _solve(self, system: System, solver: Solver) -> _Next:
        """Verify candidates until one is final, or until the method gives way."""
        state = self._state
        while True:
            if state.candidate is None:
                if self._counter.work:
                    self._limits.check_passes(self._counter.work + state.next_passes)
                try:
                    outcome = self._follow(solver.run())
                except _TooSlow:
                    outcome = Handover("it is converging too slowly, or not at all")
                if isinstance(outcome, Handover):
                    return (self._stop_rounding if outcome.to_exact else self._hand_over)(solver, outcome.reason)
                state.submit(outcome)
            assert state.candidate is not None
            self._follow(self._verify(system, solver, state.candidate))
            if (following := self._decide(state.candidate, solver)) is not _Next.SAME_METHOD:
                return following
            state.submit(None)

    def _verify(self, system: System, solver: Solver, candidate: Candidate, *, one_pass: bool = False) -> Steps[None]:
        """Give the candidate its check and its estimated error."""
        self._reporter.verifying()
        if candidate.check is None:
            known = solver.sensitivity() or candidate.sensitivity
            candidate.check = yield from system.check(candidate.x, unit_rows=bool(known and known.unit_rows))
        if not one_pass:
            yield from system.complete(candidate.x, candidate.check, trusted=candidate.trusted)
        candidate.sensitivity = solver.sensitivity() or candidate.sensitivity
        verdict.estimate_error(candidate, system.acceptance)
        verdict.doubt_rank(candidate, system)
        converged = verdict.status_of(candidate, system.acceptance) is not None
        self._reporter.verified(self._relative(candidate), converged=converged)

    def _decide(self, candidate: Candidate, solver: Solver) -> _Next:
        """Accept a verified candidate, send the method back to work, or change method."""
        state, acceptance = self._state, self._acceptance
        status = verdict.status_of(candidate, acceptance)
        assert candidate.check is not None
        if status and (candidate.trusted or not verdict.is_in_doubt(candidate, acceptance)):
            return self._finish(solver, candidate)
        best = verdict.better_of(candidate, state.best, acceptance)
        state.remember(best)
        later = self._stages[state.stage + 1 :] if self._options.method == "auto" else ()
        if not candidate.giving_up and not status:
            solver.reject(candidate.check)
            return _Next.SAME_METHOD
        # A factorisation settles a doubt for certain, where more iterations only may; so a quick one goes first.
        quick = any(not s.iterates and s.seconds <= max(QUICK_SECONDS, self._stage.seconds) for s in later)
        gained = verdict.has_gained(candidate, state.doubted_error)
        if not candidate.giving_up and gained and not quick and solver.improve(candidate.check):
            state.doubt(candidate)
            return _Next.SAME_METHOD
        if later and not (status and acceptance.aim >= 1):
            doubt = "its residual is small, but x may still have few correct digits"
            return self._hand_over(solver, candidate.giving_up.partition(". ")[0] or doubt)
        return self._finish(solver, best, candidate.giving_up)

    def _hand_over(self, solver: Solver, reason: str) -> _Next:
        stage, method = self._stage, self._stage.method
        if self._state.stage + 1 == len(self._stages):
            raise BudgetError(
                f"{method.name} cannot go on, because {reason}, and no other method fits the budget. "
                "Give it more memory."
            )
        guess = solver.best() if stage.iterates else None
        self._state.hand_over(guess, self._counter.work, keeps_null_space=method.keeps_null_space or solver.is_unique)
        self._factors.close()
        if stage.needs.scratch and self._checkpoints is not None:
            # The next method may use the factor file too, so no checkpoint may still depend on what is in it.
            self._state.enter(self._state.stage, self._stage.method)
            self._system = None
            self._checkpoints.release_factors(self._snapshot())
        following = self._stage.method.name if self._stage.method.name != method.name else "its general form"
        self._reporter.enter(self._stage, f"Changed from {method.name} to {following}: {reason}.")
        return _Next.NEXT_METHOD

    def _stop_rounding(self, solver: Solver, reason: str) -> _Next:
        self._state.stop_rounding(solver.best() if solver.is_unique else None)
        self._reporter.enter(self._stage, f"Dropped the 16-bit working copy: {reason}.")
        return _Next.NEXT_METHOD

    def _finish(self, solver: Solver, answer: Candidate, giving_up: str = "") -> _Next:
        """End the run with this answer, as converged or as stalled, and write the final checkpoint."""
        if status := verdict.status_of(answer, self._acceptance):
            message = verdict.message_of(status, self._relative(answer))
        else:
            answer, status = self._no_worse_than_zero(answer), Status.STALLED
            reached = f"a relative residual of {self._relative(answer):.3g}"
            message = f"{self._stage.method.name} stalled at {reached}, as {giving_up}."
        # With `skip_nan` the next batch uses other rows, so it overwrites any factor file with a factor of its own.
        releases = self._state.is_last_batch or (self._options.skip_nan and self._stage.needs.scratch > 0)
        kept = None if releases else solver.for_next_batch()
        self._state.finish(answer, status, message, kept)
        self._may_stop = False
        if self._checkpoints is not None and releases:
            self._checkpoints.release_factors(self._snapshot())
        return _Next.FINISHED

    def _end_early(self, stop: Stop, solver: Solver | None, residuals: Destination | None) -> Result:
        """End a run that was stopped, with the best x so far, verified if there is time.

        The state is saved before that verification, so that a resumed run takes the same steps as an unbroken one.
        """
        if self._may_stop:
            self._save()
        self._may_stop, system, acceptance = False, self._system, self._acceptance
        latest = self._state.candidate or (solver.so_far() if solver else self._starting_point())
        if stop.verify and system is not None and solver is not None:
            system.abandon_pass()
            try:
                self._follow(self._verify(system, solver, latest, one_pass=True))
                status = verdict.status_of(latest, acceptance)
                if status and not verdict.is_in_doubt(latest, acceptance):
                    self._write_residuals(latest, residuals)
                    return self._result(latest, status, verdict.message_of(status, self._relative(latest)))
            except Stop as again:
                stop = again
        answer = self._no_worse_than_zero(self._best_at_stop(latest))
        reached = f", at a relative residual of {self._relative(answer):.3g}" if answer.check else ""
        advice = " Run it again to carry on from the checkpoint." if self._checkpoints else ""
        return self._result(answer, stop.status, f"{stop.reason}{reached}.{advice}")

    def _starting_point(self) -> Candidate:
        problem = self._problem
        if problem.x0 is None:
            return Candidate(np.zeros((problem.matrix.shape[1], problem.rhs.n_rhs), problem.matrix.dtype))
        return Candidate(self._magnitudes.scale.solution_in(problem.x0))

    def _best_at_stop(self, latest: Candidate) -> Candidate:
        """The better of the latest x and the best verified one. An unmeasured x is judged by its method's estimate."""
        best = self._state.best
        if latest.check is not None:
            return verdict.better_of(latest, best, self._acceptance)
        return latest if best is None or self._reporter.estimate < self._relative(best) else best

    def _no_worse_than_zero(self, answer: Candidate) -> Candidate:
        return answer if self._problem.x0 is not None else verdict.no_worse_than_zero(answer, self._acceptance)

    def _write_residuals(self, answer: Candidate | None, destination: Destination | None) -> None:
        if destination is not None and answer is not None and self._system is not None:
            self._follow(write_residuals(self._problem, self._system, self._magnitudes.scale, answer, destination))

    def _follow(self, steps: Generator[Estimate | None, None, _T]) -> _T:
        """Run a generator of steps to its end, calling `_attend` at each pause, and return its value."""
        with closing(steps):
            while True:
                try:
                    event = next(steps)
                except StopIteration as end:
                    outcome: _T = end.value
                    return outcome
                except Stop:
                    # A read was given up within a step. Only a pass leaves a state that can then be saved.
                    self._may_stop &= self._system is not None and self._system.executor.partial is not None
                    raise
                self._attend(event)

    def _check_while_waiting(self) -> None:
        """Stop for a signal or the time limit. Any thread calls this while a server makes it wait."""
        self._check_signals()
        if self._may_stop:
            self._limits.check_time()

    def _check_signals(self) -> None:
        if self._signals.received is not None:
            raise Stop(Status.INTERRUPTED, f"Interrupted by {self._signals.received.name}", verify=False)

    def _attend(self, event: Estimate | None) -> None:
        """At a pause: report progress, stop for a signal, the callback or a limit, and save any checkpoint due."""
        asked_to_stop = self._reporter.paused(event)
        if event is not None:
            self._state.expect(event.next_passes)
            spent = self._counter.work - self._state.earlier_work
            if (event.passes_left or 0) > self._stage.patience or spent > self._stage.most_sweeps:
                raise _TooSlow
        self._check_signals()
        if not self._may_stop:
            return
        if asked_to_stop:
            raise Stop(Status.INTERRUPTED, "Stopped by the callback", verify=True)
        self._limits.check_time()
        if event is not None:
            self._limits.check_passes(self._counter.work + event.next_passes)
        if self._limits.is_checkpoint_due():
            self._save()

    def _save(self) -> None:
        if self._checkpoints is not None:
            self._checkpoints.save(self._snapshot())
        self._limits.saved()

    def _snapshot(self) -> RunState:
        # A group that was read ahead may already have asked for another scale, which the state is not in.
        largest, seconds = self._magnitudes.settled, self._reporter.seconds()
        return self._state.snapshot(self._counter, seconds, largest, self._data_warnings(), self._system)

    def _relative(self, candidate: Candidate) -> float:
        return norms_of(candidate, self._magnitudes.scale)[1]

    def _data_warnings(self) -> tuple[str, ...]:
        """The warnings about the data, from this run and from earlier runs of the same checkpoint."""
        return verdict.merged_warnings(self._problem.warnings(), self._state.warnings)

    def _result(self, answer: Candidate, status: Status, message: str) -> Result:
        problem, converged = self._problem, status in CONVERGED
        self.rhs_norm = total_norm(answer.check.rhs, self._magnitudes.scale) if answer.check else math.nan
        of_x = verdict.warnings_of(answer, self._acceptance) if converged else answer.warnings
        message = f"{message} {self._stage.method.remark}".rstrip() if converged else message
        facts = RunFacts(
            self._stage.method.name,
            problem.matrix.shape,
            self._counter.reading(),
            self._reporter.seconds(),
            self._state.history.entries,
            (*self._data_warnings(), *(self._checkpoints.warnings if self._checkpoints else ()), *of_x),
            problem.matrix.column_names,
            self._resumed,
        )
        return result_of(answer, status, message, self._magnitudes.scale, problem.present_solution, facts)
