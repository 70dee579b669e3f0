"""What a run tells of itself: to its observers, its history, its checkpoints, and at last in its result."""

from __future__ import annotations

import logging
import math
import re
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.driver import verdict
from oocsolve.driver.checkpoint import Checkpoints
from oocsolve.driver.options import Callback, SolveOptions, asks_to_stop
from oocsolve.driver.problem import Problem
from oocsolve.driver.stage import acceptance_for
from oocsolve.driver.state import RunState
from oocsolve.linalg.system import System
from oocsolve.methods.base import Candidate
from oocsolve.paging.scale import Magnitudes
from oocsolve.result import Progress, Result, Status, Stay

logger = logging.getLogger("oocsolve")


class Reporter:
    def __init__(
        self,
        problem: Problem,
        settings: SolveOptions,
        counter: IOCounter,
        observers: Sequence[Callback],
        checkpoints: Checkpoints | None,
        saved: RunState | None,
    ) -> None:
        self.counter, self.checkpoints, self._settings = counter, checkpoints, settings
        self._problem, self._observers, self._resumed = problem, observers, saved is not None
        self.record = record = saved or RunState(np.append(math.sqrt(settings.ridge), np.zeros(problem.rhs.n_rhs)))
        inputs = (problem.matrix, problem.rhs.matrix)
        if record.status and record.candidate and any(matrix.layout.remote for matrix in inputs):
            # A remote store's fingerprint is of a sample, so an answer from it is verified again.
            answer = replace(record.candidate, check=None, refined_error=math.inf)
            answer.giving_up = answer.giving_up or "the input has changed since the checkpoint. Delete its folder"
            record.clear_stage()
            record.status, record.candidate = "", answer
        counter.add(record.io)
        counter.work += record.work
        self.magnitudes = Magnitudes(record.largest)
        self.began = self.saved_at = self.spoke_at = time.monotonic()
        self.method = ""
        self.system: System | None = None
        """That of the present stage, which holds the pass under way."""
        self.passes_left: float | None = None
        self.estimate = record.history.entries[-1].relative_residual if record.history.entries else 1.0
        """The last relative residual that was announced."""

    def rescale(self) -> None:
        """Start the stage again, in the scale that the data has called for."""
        self.record.clear_stage()
        self.record.guess = self.record.best = None
        self.magnitudes = Magnitudes(self.record.largest)

    def announce(
        self,
        residual: float | None = None,
        *,
        verified: bool = False,
        state: Stay | None = None,
        note: str = "",
        keep: bool = True,
    ) -> bool:
        """Tell the observers, and the history if `keep`. True if an observer asks to stop."""
        self.estimate, self.spoke_at = self.estimate if residual is None else residual, time.monotonic()
        cost = round(self.counter.passes, 9), self.counter.bytes_read, self._seconds()
        entry = Progress(self.method, *cost, self.estimate, verified, self.passes_left, state, note)
        if keep:
            self.record.history.add(entry)
            logger.debug("%s: pass %.2f, relative residual %.3g", self.method, entry.passes, self.estimate)
        answers = [observer(entry) for observer in self._observers]
        return any(map(asks_to_stop, answers))

    def save(self) -> None:
        if self.checkpoints is not None:
            self.checkpoints.save(self._snapshot())
        self.saved_at = time.monotonic()

    def finish(self) -> None:
        if self.checkpoints is not None:
            self.checkpoints.finish(self._snapshot())

    def relative(self, candidate: Candidate) -> float:
        return verdict.norms_of(candidate, self.magnitudes.scale)[1]

    def result(self, candidate: Candidate, status: Status, message: str) -> Result:
        problem, scale = self._problem, self.magnitudes.scale
        residual, relative = verdict.norms_of(candidate, scale)
        converged = status in (Status.SOLVED, Status.LEAST_SQUARES)
        acceptance = acceptance_for(problem, self._settings, scale)
        warnings = verdict.warnings_of(candidate, acceptance) if converged else candidate.warnings
        return Result(
            x=problem.present(verdict.solution_of(candidate, scale)),
            status=status,
            method=self.method,
            residual_norm=residual,
            relative_residual=relative,
            io=self.counter.reading(),
            message=message,
            shape=problem.matrix.shape,
            seconds=self._seconds(),
            history=tuple(self.record.history.entries),
            rank=candidate.rank,
            condition=candidate.condition,
            warnings=(*self._warnings(), *(self.checkpoints.warnings if self.checkpoints else ()), *warnings),
            verified=candidate.check is not None,
            resumed=self._resumed,
            column_names=problem.matrix.column_names,
            error_estimate=candidate.error,
        )

    def _snapshot(self) -> RunState:
        record = replace(self.record, io=self.counter.reading(), work=self.counter.work, seconds=self._seconds())
        # A group that was read ahead may already have asked for another scale, which this state is not in.
        record.largest, record.warnings = self.magnitudes.settled, self._warnings()
        if self.system is not None and not record.status:
            record.partial, record.column_squares = self.system.executor.partial, self.system.column_squares
        return record

    def _seconds(self) -> float:
        return self.record.seconds + time.monotonic() - self.began

    def _warnings(self) -> tuple[str, ...]:
        """About the data. A resumed run may not meet again what an earlier one did."""
        met, earlier = self._problem.warnings(), self.record.warnings
        # A count that has grown since the checkpoint replaces the earlier one.
        kinds = {re.sub(r"[\d,]+", "", warning) for warning in met}
        return (*met, *(warning for warning in earlier if re.sub(r"[\d,]+", "", warning) not in kinds))
