"""What row and column action declare in common: their options, their memory and their cost."""

from __future__ import annotations

import numbers
from abc import abstractmethod
from dataclasses import dataclass

from oocsolve.core.checks import check_count
from oocsolve.errors import InputError
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.probe import budgeted
from oocsolve.methods.actions.track import PROBE_VECTORS
from oocsolve.methods.base import Cost, Method, ProblemSize
from oocsolve.paging.budget import MemoryNeeds
from oocsolve.paging.schedule import SCHEDULES
from oocsolve.selection import selector_for
from oocsolve.selection.rule import Custom, Rule, Selector

# The remembered directions hold at most 1/DIRECTIONS_SHARE as many numbers as a group, since more save few passes and
# slow every stay. They may always hold CHEAP_DIRECTIONS numbers, which cost a millisecond a stay.
DIRECTIONS_SHARE = 8
CHEAP_DIRECTIONS = 1 << 20
# A stay on a larger group would delay signals and checkpoints, and gains nothing.
_LARGEST_GROUP = 256_000_000
# The probe has less far to go than a column of b, so it gets this share of the directions that such a column has.
PROBE_SHARE = 0.25
WAVE_SHARE = 0.5
"""A wave has at most this many rows for each that the short side has. More would mostly repeat each other's moves."""
# Groups are cut for waves of this share, whose moves overlap little.
_USUAL_WAVE_SHARE = 0.25
# A group in a wave takes between these numbers of bytes. A smaller one would keep its worker waiting for the GIL.
_WAVE_GROUP_BYTES = (1_000_000, 64_000_000)


@dataclass(frozen=True)
class Action(Method):
    """The options that row and column action share."""

    fraction: float = 0.5
    """Leave a group when its residual is this share of what it was on arrival."""
    rule: str | Selector | Rule = "random_cyclic"
    """How rows are chosen within the resident group."""
    schedule: str = "cyclic"
    """The order of the groups: "cyclic", "shuffled", or "greedy" for the largest residual last seen."""
    directions: int | None = None
    """How many moves to remember. None takes what the budget and the arithmetic afford; 0 gives the plain method."""

    def __post_init__(self) -> None:
        if not (isinstance(self.fraction, numbers.Real) and 0 < self.fraction <= 1):
            raise InputError(f"fraction must be above 0 and at most 1, not {self.fraction!r}.")
        if not isinstance(self.schedule, str) or self.schedule not in SCHEDULES:
            raise InputError(f"{self.schedule!r} is not a schedule. Give one of {', '.join(SCHEDULES)}.")
        if self.directions not in (None, 0):
            check_count(self.directions, "directions")
        selector_for(self.rule)

    @property
    def runs_on_cluster(self) -> bool:
        """A user's own rule is called from one thread only."""
        return not isinstance(selector_for(self.rule), Custom)

    @abstractmethod
    def takes_probe(self, shape: tuple[int, int], objective: Objective) -> bool:
        """Whether a probe can show the sensitivity of such a problem."""

    def cost(self, problem: ProblemSize) -> Cost:
        """With remembered directions, an action takes a little under half the passes of LSQR."""
        return Cost(1 + 0.45 * problem.krylov_iterations, threaded=False)

    def _needs(self, problem: ProblemSize, equations: int, unknowns: int, length: int) -> MemoryNeeds:
        """The memory needs when the matrix M is `equations` × `unknowns`, and an iterate (v, y) has this length."""
        selector, vector = selector_for(self.rule), length * problem.itemsize
        asked = min(self.directions or 0, equations, length)
        fixed = (3 + asked) * problem.n_rhs * vector + 4 * vector + (2 + problem.has_x0) * problem.x_bytes
        workspace = selector.workspace(equations, unknowns, problem.itemsize)
        per_lane, row_bytes = 2 * unknowns * (problem.n_rhs + 1) * problem.itemsize, problem.row_bytes(equations)
        least_rows, short_side = int(_WAVE_GROUP_BYTES[0] // row_bytes) + 1, min(equations, unknowns)
        room = (problem.memory - fixed) // (workspace + 2 * per_lane + 4 * least_rows * row_bytes)
        width = max(1, int(min(problem.workers, WAVE_SHARE * short_side / least_rows))) if self.runs_on_cluster else 1
        at_once = max(1, int(min(width, problem.local_workers, room)))
        group_bytes, most_rows = min(problem.memory // 4, _LARGEST_GROUP), selector.most_rows
        on_cluster = problem.workers > problem.local_workers
        if at_once > 1 or (width > 1 and on_cluster):
            # Each stay on a cluster sends its moves to the client, so the groups there stay as large as they may be.
            group_bytes = min(group_bytes // at_once, _LARGEST_GROUP if on_cluster else _WAVE_GROUP_BYTES[1])
            most_rows = min(most_rows or equations, max(int(_USUAL_WAVE_SHARE * short_side / width), least_rows))
        useful = max(group_bytes // DIRECTIONS_SHARE, CHEAP_DIRECTIONS * problem.itemsize) // vector
        wanted = min(useful, equations, length) * problem.n_rhs * vector if self.directions is None else 0
        probes = self.takes_probe((problem.n_rows, problem.n_cols), problem.objective)
        probe = probes * budgeted((PROBE_VECTORS + asked) * vector)
        wanted += probe + int(probes * PROBE_SHARE * wanted / problem.n_rhs)
        gram = min(equations, 20_000) ** 2 * problem.itemsize * (selector.tracks_residual and not problem.sparse)
        return MemoryNeeds(
            fixed=fixed + at_once * workspace,
            per_lane=per_lane,
            per_row=problem.pass_row_bytes + 12 * problem.itemsize,
            group_bytes=group_bytes,
            group_copies=at_once * (selector.group_copies + 2 * (selector.tracks_residual and problem.sparse)),
            most_rows=most_rows,
            wanted=wanted + at_once * gram,
            reserved=probe,
            sequential=True,
            at_once=at_once,
        )
