"""All that a run knows, in one saveable value."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.methods.base import Candidate, Method
from oocsolve.methods.first_rows import FirstRows, FirstRowsState
from oocsolve.paging.executor import PartialPass
from oocsolve.result import IO, Progress

logger = logging.getLogger("oocsolve")

# The history is thinned to every other entry whenever it reaches this length, which bounds its memory.
_LONGEST_HISTORY = 4096


@saveable("History")
@dataclass(eq=False)
class History:
    entries: list[Progress] = field(default_factory=list)
    stride: int = 1
    offered: int = 0

    def add(self, entry: Progress) -> None:
        """Verifications and changes of method are always kept."""
        self.offered += 1
        if self.offered % self.stride == 0 or entry.verified or entry.note:
            self.entries.append(entry)
        if len(self.entries) >= _LONGEST_HISTORY:
            self.entries = [e for i, e in enumerate(self.entries) if i % 2 == 0 or e.verified or e.note]
            self.stride *= 2


class Paged(NamedTuple):
    """A method, and how the matrix was paged for it."""

    method: str
    groups: int
    group_rows: int
    lanes: int
    spare: int


@saveable("Record")
@dataclass(eq=False)
class RunState:
    largest: Array
    """The sizes seen in the data, which decide its scale."""
    stage: int = 0
    """The place in the plan, which tells apart two stages of one method."""
    method: str = ""
    """The `stored_name` of the method at work. The place alone would mislead once the planner has changed."""
    layout: tuple[Any, ...] = ()
    """The fields of the `Paged` that `solver` and `partial` belong to."""
    guess: Array | None = None
    """The x that the last stage handed on."""
    guess_keeps_null_space: bool = True
    """If not, it may be shown as the best x so far, but an iteration must not start from it."""
    solver: Any = None
    partial: PartialPass | None = None
    column_squares: Array | None = None
    candidate: Candidate | None = None
    """An x that awaits verification, or the answer."""
    best: Candidate | None = None
    """The best x that has been verified and was not final."""
    next_passes: float = 0.0
    status: str = ""
    """Set once the run has ended for good."""
    message: str = ""
    io: IO = field(default_factory=IO)
    work: float = 0.0
    seconds: float = 0.0
    history: History = field(default_factory=History)
    warnings: tuple[str, ...] = ()

    def upgraded(self) -> RunState:
        """This record, with what the first release did not store filled in."""
        if not self.method and self.layout:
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
            self.clear_stage()
        elif changed["groups"] or saved.lanes != paged.lanes:
            self.partial = None
        self.layout = tuple(paged)

    def clear_stage(self) -> None:
        self.layout, self.next_passes = (), 0.0
        self.solver = self.partial = self.column_squares = self.candidate = None
