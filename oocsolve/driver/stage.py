"""A stage of a run: one method, with the paging and the predicted cost that the planner gave it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from oocsolve.methods.base import Method, Role
from oocsolve.methods.refined.method import EXACT_PASSES, Refined
from oocsolve.paging.budget import Budget, MemoryNeeds
from oocsolve.paging.staging import ReadRoute

QUICK_SECONDS = 2.5
"""A direct method that is predicted to take no longer than this is not worth avoiding."""
# The BLAS gets threads for a factorisation that is predicted to take this long.
_THREADED_SECONDS = 1.0


@dataclass(frozen=True)
class Slabs:
    """How threads share the series of a batch: each takes a slab of up to `width` series at a time."""

    threads: int
    width: int
    nbytes: int


@dataclass(frozen=True, eq=False)
class Stage:
    """One entry of a plan. The driver runs the entries in order, until one gives a verified answer."""

    method: Method
    needs: MemoryNeeds
    route: ReadRoute
    budget: Budget
    sweeps: float
    """Expected passes over A, resident or not."""
    scratch_passes: float
    """Expected reads of the method's own scratch file, in units of A's size."""
    seconds: float
    """The predicted time of the whole stage, for all batches. It serves only to compare methods."""
    sweep_seconds: float
    """The predicted time of one pass over A in each batch."""
    worst_sweeps: float
    """The passes that a direct method takes on data that is hard for it."""
    turns: int
    """The times that a sweep goes over each group: once, or once for each column of b."""
    most_sweeps: float = math.inf
    """The stage gives way to the next after this many sweeps."""
    patience: float = math.inf
    """The stage gives way to the next if more sweeps than this are forecast."""
    slabs: Slabs | None = None
    """Set if the series of each batch are fitted together, so that the method gets only those that are left."""
    plain_bytes: int = 0
    """The size of the exact working copy that the first pass writes to scratch, if there is to be one."""
    rounded: Stage | None = None
    """The form of this stage that iterates on a 16-bit working copy, if it has one."""
    held_rows: int = 0
    """In such a form, the rows of that copy that stay in memory."""

    @property
    def is_rounded(self) -> bool:
        return isinstance(self.method, Refined)

    def passes(self, sweeps: float) -> float:
        """The passes over A or a copy of it that are read from storage in so many sweeps."""
        if not self.is_rounded:
            return self.route.passes(sweeps)
        streamed = 1 - self.held_rows / int(self.route.paging.groups.bounds[-1])
        return self.route.passes(min(sweeps, EXACT_PASSES)) + streamed * max(sweeps - EXACT_PASSES, 0)

    @property
    def iterates(self) -> bool:
        return self.method.role is Role.ITERATIVE

    @property
    def threads(self) -> int:
        """The threads for the BLAS, which gain little on short calls, and on a busy machine lose much."""
        return self.budget.workers if not self.iterates and self.seconds >= _THREADED_SECONDS else 1
