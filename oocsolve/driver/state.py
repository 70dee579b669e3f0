"""All that a run knows, in one saveable value, and the ways in which that value changes."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.driver.verdict import merged_warnings
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.system import System
from oocsolve.methods.base import Method, Solver
from oocsolve.methods.first_rows import FirstRows, FirstRowsState
from oocsolve.paging.executor import PartialPass
from oocsolve.result import IO, Progress, Status

logger = logging.getLogger("oocsolve")

# The history is thinned to every other entry whenever it reaches this length, which bounds its memory.
_LONGEST_HISTORY = 4096


@saveable("History")
@dataclass(eq=False)
class History:
    """The progress of a run, thinned so that its memory is bounded."""

    entries: list[Progress] = field(default_factory=list)
    stride: int = 1
    """Only one in this many of the entries that are offered is kept."""
    offered: int = 0

    def add(self, entry: Progress) -> None:
        """Offer an entry, which thinning may drop. Verifications and changes of method are dropped last."""
        self.offered += 1
        if self.offered % self.stride == 0 or entry.verified or entry.note:
            self.entries.append(entry)
        if len(self.entries) >= _LONGEST_HISTORY:
            self.entries = [e for i, e in enumerate(self.entries) if i % 2 == 0 or e.verified or e.note]
            if len(self.entries) > _LONGEST_HISTORY * 3 // 4:  # Many batches have made that many verifications.
                self.entries = self.entries[::2]
            self.stride *= 2


class Paged(NamedTuple):
    """A method, and how the matrix was paged for it."""

    method: str
    groups: int
    group_rows: int
    lanes: int
    spare: int


@saveable("Batches")
@dataclass(eq=False)
class Batches:
    """The results so far of a run that takes `width` columns of b at a time."""

    width: int
    x: Array
    """All of x, in the user's units. Columns that have not been solved for are the starting point."""
    done: int = 0
    part: int = 0
    """With `skip_nan`, the sets of columns with the same gaps that are done in the present batch, out of `parts`."""
    parts: int = 1
    residual_norm: float = 0.0
    rhs_norm: float = 0.0
    error: float = 0.0
    """The largest estimated error, which is infinite if one was not assessed."""
    status: str = Status.SOLVED.value
    """The worst status, with the `message` of the first batch that had it."""
    message: str = ""
    warnings: tuple[str, ...] = ()

    def add(self, residual_norm: float, rhs_norm: float, error: float, warnings: tuple[str, ...]) -> None:
        """Take in the figures of some more columns of b."""
        self.residual_norm = math.hypot(self.residual_norm, residual_norm)
        self.rhs_norm = math.hypot(self.rhs_norm, rhs_norm)
        self.error = max(self.error, error)
        self.warnings = merged_warnings(warnings, self.warnings)


@saveable("Record")
@dataclass(eq=False)
class RunState:
    """The state of a run, as a checkpoint holds it.

    Other objects read its fields, but change them only by its methods.
    """

    largest: Array
    """The largest sizes seen in A and in each column of b, which decide the scale of the data."""
    stage: int = 0
    """The place in the plan, which tells apart two stages of one method."""
    method: str = ""
    """The `stored_name` of the method at work. The place alone would mislead once the planner has changed."""
    layout: tuple[Any, ...] = ()
    """The fields of the `Paged` that `solver` and `partial` belong to."""
    guess: Array | None = None
    """The x that the last stage handed on."""
    guess_keeps_null_space: bool = True
    """Whether `guess` differs from x0 only within the row space of A.

    If not, it may be shown as the best x so far, but an iteration must not start from it.
    """
    solver: Any = None
    """The `state` of the solver at work."""
    partial: PartialPass | None = None
    column_squares: Array | None = None
    candidate: Candidate | None = None
    """An x that awaits verification, or the answer."""
    best: Candidate | None = None
    """The best x that has been verified and was not final."""
    doubted_error: float | None = None
    """The estimated error of the last x that the present method was asked to improve; infinite if it was unknown."""
    next_passes: float = 0.0
    """The passes that the solver's next step will take."""
    status: str = ""
    """Set once the run has ended for good."""
    message: str = ""
    io: IO = field(default_factory=IO)
    work: float = 0.0
    """The passes made so far, resident or not, which is what `max_passes` limits."""
    seconds: float = 0.0
    history: History = field(default_factory=History)
    warnings: tuple[str, ...] = ()
    symmetric: bool = False
    """Whether A looked symmetric positive definite, which decides the stages."""
    earlier_work: float = 0.0
    """The part of `work` that earlier stages have done."""
    batches: Batches | None = None
    """If there are batches, the other fields are those of the present one."""
    rounds: bool = False
    """Whether a stage that can iterate on a rounded copy of A does so."""

    @classmethod
    def fresh(cls, objective: Objective, n_rhs: int, *, symmetric: bool, batches: Batches | None = None) -> RunState:
        """The state of a new run.

        The scale of A starts at √λ, since the rows that the penalty adds count towards it.
        """
        return cls(np.append(objective.penalty_norm, np.zeros(n_rhs)), symmetric=symmetric, batches=batches)

    def next_batch(self, objective: Objective, n_rhs: int, seconds: float, *, same_rows: bool) -> RunState:
        """The first state of the next batch. On the same rows, it starts with the method that finished this one."""
        fresh = RunState.fresh(objective, n_rhs, symmetric=self.symmetric, batches=self.batches)
        if not same_rows:
            return replace(fresh, seconds=seconds, history=self.history)
        fresh.largest[0] = self.largest[0]  # A kept factor is in this scale.
        kept, layout = (self.solver, self.layout) if self.status else (None, ())
        return replace(fresh, stage=self.stage, layout=layout, solver=kept, seconds=seconds, history=self.history)

    @property
    def is_between_batches(self) -> bool:
        """Whether the state was saved while no method was at work, and so has no right-hand side."""
        return len(self.largest) == 1

    @property
    def is_last_batch(self) -> bool:
        if (batches := self.batches) is None:
            return True
        return batches.done + batches.width >= batches.x.shape[1] and batches.part + 1 >= batches.parts

    def upgraded(self) -> RunState:
        """This state, with what the first release did not store filled in."""
        if not self.method and self.layout:
            self.earlier_work = self.work
            self.method = FirstRows().stored_name if isinstance(self.solver, FirstRowsState) else self.layout[0]
            if isinstance(self.solver, FirstRowsState) and self.candidate is not None:
                # The sample's factor was not kept. Making it again gives the same x, so the pass can carry on.
                self.solver = self.candidate = None
            if self.status and self.candidate is not None and not self.candidate.trusted:
                self.candidate.error = None  # An iteration had no probe, so its estimate was no bound.
        return self

    def adopt(self, paged: Paged, method: Method) -> None:
        """Keep as much of a saved stage as is valid under this paging, which a later release may have changed."""
        saved = Paged(*self.layout) if self.layout else paged
        changed = {
            "groups": (saved.groups, saved.group_rows) != (paged.groups, paged.group_rows),
            "spare": saved.spare != paged.spare,
        }
        if saved.method != paged.method or any(changed[part] for part in method.paging_in_state):
            logger.warning("The checkpoint was paged differently, so %s starts again.", paged.method)
            self._clear_stage()
        elif changed["groups"] or saved.lanes != paged.lanes:
            self.partial = None
        self.layout = tuple(paged)

    def reopen(self) -> None:
        """Have the answer of a finished run verified again."""
        assert self.candidate is not None
        answer = replace(self.candidate, check=None, refined_error=math.inf)
        answer.giving_up = answer.giving_up or "the input has changed since the checkpoint. Delete its folder"
        self._clear_stage()
        self.status, self.candidate = "", answer

    def enter(self, place: int, method: Method) -> None:
        """Note the stage that is running: its place in the plan, and its method."""
        self.stage, self.method = place, method.stored_name

    def track(self, solver: Solver) -> None:
        """Save this solver's state from now on. The executor has taken over any pass that was under way."""
        self.solver, self.partial = solver.state, None

    def expect(self, next_passes: float) -> None:
        self.next_passes = next_passes

    def submit(self, candidate: Candidate | None) -> None:
        """Hold a candidate while it is verified; None once it has been rejected."""
        self.candidate = candidate

    def remember(self, best: Candidate) -> None:
        """Keep a verified candidate, without the long vectors of its check."""
        assert best.check is not None
        self.best = replace(best, check=replace(best.check, gradient=None, residual_vector=None))

    def doubt(self, candidate: Candidate) -> None:
        """Note the error that the present method must now improve on."""
        self.doubted_error = math.inf if candidate.error is None else candidate.error

    def hand_over(self, guess: Array | None, work: float, *, keeps_null_space: bool) -> None:
        """Move to the next stage. Without a new guess, that of an earlier stage stands."""
        if guess is not None:
            self.guess, self.guess_keeps_null_space = guess, keeps_null_space
        self._clear_stage()
        self.stage, self.next_passes, self.earlier_work = self.stage + 1, 1.0, work

    def allow_rounding(self, allowed: bool) -> None:
        self.rounds = allowed

    def stop_rounding(self, guess: Array | None) -> None:
        """Begin the stage again on the exact data. Without a new guess, that of an earlier stage stands."""
        if guess is not None:
            self.guess, self.guess_keeps_null_space = guess, True
        self._clear_stage()
        self.rounds, self.next_passes = False, 1.0

    def rescale(self) -> None:
        """Forget all that was computed in the old scale."""
        self._clear_stage()
        self.guess = self.best = None

    def finish(self, answer: Candidate, status: Status, message: str, kept: Any) -> None:
        """End the run, or its present batch. `kept` is the solver's state for the next batch, if it has one."""
        self.status, self.message, self.candidate = status.value, message, answer
        self.solver, self.guess, self.best = kept, None, None

    def snapshot(
        self, counter: IOCounter, seconds: float, largest: Array, warnings: tuple[str, ...], system: System | None
    ) -> RunState:
        """A copy to save, completed with what lives elsewhere during the run: the costs, and the pass under way."""
        copy = replace(
            self, io=counter.reading(), work=counter.work, seconds=seconds, largest=largest, warnings=warnings
        )
        if system is not None and not self.status:
            copy.partial, copy.column_squares = system.executor.partial, system.column_squares
        return copy

    def _clear_stage(self) -> None:
        self.layout, self.next_passes = (), 0.0
        self.solver = self.partial = self.column_squares = self.candidate = self.doubted_error = None
