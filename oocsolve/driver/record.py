"""All that a run knows, in one saveable value."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from oocsolve.methods.base import Candidate
from oocsolve.paging.fold import Partial
from oocsolve.result import IO, Progress
from oocsolve.saveable import saveable
from oocsolve.storage.base import Array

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


@saveable("Record")
@dataclass(eq=False)
class Record:
    largest: Array
    """The sizes seen in the data, which decide its scale."""
    stage: int = 0
    layout: tuple[Any, ...] = ()
    """The method and paging that `solver` and `partial` belong to."""
    guess: Array | None = None
    """The x that the last stage handed on."""
    guess_keeps_null_space: bool = True
    """If not, it may be shown as the best x so far, but an iteration must not start from it."""
    solver: Any = None
    partial: Partial | None = None
    column_squares: Array | None = None
    candidate: Candidate | None = None
    """An x that awaits verification, or the answer."""
    next_passes: float = 0.0
    status: str = ""
    """Set once the run has ended for good."""
    message: str = ""
    io: IO = field(default_factory=IO)
    work: float = 0.0
    seconds: float = 0.0
    history: History = field(default_factory=History)
    warnings: tuple[str, ...] = ()

    def clear_stage(self) -> None:
        self.layout, self.next_passes = (), 0.0
        self.solver = self.partial = self.column_squares = self.candidate = None
