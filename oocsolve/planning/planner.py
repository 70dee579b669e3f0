"""Plan a solve from the metadata and the budget, or refuse the budget and name the least one that works."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

from oocsolve.core.counter import IOCounter
from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.stage import Stage
from oocsolve.errors import BudgetError, InputError
from oocsolve.methods import METHODS, chosen_method
from oocsolve.paging.budget import Budget
from oocsolve.paging.groups import RowProfile
from oocsolve.paging.staging import Copy, route_rhs
from oocsolve.planning import choice
from oocsolve.planning.stages import StageBuilder
from oocsolve.planning.summary import Plan, summarise

_LARGEST_BUDGET = 2**56
# A read that allocates more than this for a single row does so to unpack a chunk.
_LARGE_CHUNK_BYTES = 1_000_000


@dataclass(frozen=True)
class ExecutionPlan:
    """The stages that the driver runs, with the summary that the user sees."""

    stages: tuple[Stage, ...]
    rhs_copy: Copy
    summary: Plan
    builder: StageBuilder

    def resuming(self, stored_name: str, place: int) -> tuple[tuple[Stage, ...], int]:
        """The stages, and the place in them, for a checkpoint that had this method at work at this place.

        A method that the plan no longer holds is put first.
        """
        places = [i for i, stage in enumerate(self.stages) if stage.method.stored_name == stored_name]
        if places:
            return self.stages, min(places, key=lambda found: abs(found - place))
        former = self.builder.stage(METHODS[stored_name]()) if stored_name in METHODS else None
        return (*filter(None, [former]), *self.stages), 0


def make_plan(
    problem: OpenProblem, options: SolveOptions, memory: int, workers: int, counter: IOCounter
) -> ExecutionPlan:
    """Raises BudgetError, naming a budget that works, if no method fits this one."""
    if options.client is not None:
        _check_cluster(problem, options)
    planner = _Planner(problem, options, memory, workers, counter)
    if (plan := planner.plan(memory)) is None:
        raise _too_small(problem, options, memory, planner.least_budget(memory))
    return plan


class _Planner:
    """Plans one problem for any budget. A sparse matrix is profiled once, in steps that suit the first budget."""

    def __init__(
        self, problem: OpenProblem, options: SolveOptions, memory: int, workers: int, counter: IOCounter
    ) -> None:
        self._problem, self._options, self._workers = problem, options, workers

        @cache
        def profile(by_columns: bool) -> RowProfile:
            matrix = problem.matrix.transposed() if by_columns else problem.matrix
            return RowProfile.of(matrix, memory, options.group_rows, counter)

        self._profile = profile

    def plan(self, memory: int) -> ExecutionPlan | None:
        """None if the budget is too small."""
        problem, options = self._problem, self._options
        budget = Budget(memory, self._workers, options.group_rows, problem.rhs.n_rhs * problem.rhs.dtype.itemsize)
        if (routed := route_rhs(problem.rhs.matrix, budget, may_copy=options.client is None)) is None:
            return None
        rhs_copy, budget = routed
        builder, method = StageBuilder(problem, options, budget, self._profile), chosen_method(options.method)
        chosen = choice.automatic(builder) if method is None else choice.named(method, builder)
        if chosen is None:
            return None
        return ExecutionPlan(tuple(chosen.stages), rhs_copy, summarise(problem, options, chosen, memory), builder)

    def least_budget(self, too_small: int) -> int:
        """Found by bisection, and rounded up to the digits in which a size is shown."""
        low = high = too_small
        while high < _LARGEST_BUDGET and not self.plan(high):
            low, high = high, 2 * high
        while high < _LARGEST_BUDGET and high - low > low // 200 + 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.plan(middle) else (middle, high)
        needed = parse_size(format_size(high, round_up=True))
        # A solve with that budget would profile a sparse matrix in other steps, so a new planner has the last word.
        while needed < _LARGEST_BUDGET and not self._anew(needed).plan(needed):
            needed = parse_size(format_size(needed * 1.02, round_up=True))
        return needed

    def _anew(self, memory: int) -> _Planner:
        return _Planner(self._problem, self._options, memory, self._workers, IOCounter())


def _check_cluster(problem: OpenProblem, options: SolveOptions) -> None:
    method, layout = chosen_method(options.method), problem.matrix.layout
    if method is not None and not method.parallel:
        raise InputError(
            f"{method.name} is a sequential method, so it cannot use a cluster. "
            f"Use {', '.join(choice.parallel_methods())} or auto, or give no client."
        )
    if layout.nonzeros is not None and layout.by_column:
        raise InputError(
            f"{problem.matrix.name} is sparse and stored by column, and a cluster's workers share no scratch in "
            "which to re-lay it. Write it by rows first, with oocsolve convert."
        )


def _too_small(problem: OpenProblem, options: SolveOptions, memory: int, needed: int) -> BudgetError:
    matrix, chosen, rows = problem.matrix, chosen_method(options.method), options.group_rows
    causes = [f"the method {chosen.name}"] if chosen else []
    causes += [f"groups of {rows:,} rows"] if rows else []
    if matrix.workspace(1) > memory / 4 and matrix.layout.chunks:
        causes.append("chunks of {}×{}, each of which is unpacked whole".format(*matrix.layout.chunks))
    elif matrix.workspace(1) > max(memory / 4, _LARGE_CHUNK_BYTES):
        causes.append(f"chunks that are unpacked whole, which takes {format_size(matrix.workspace(1))} for one")
    return BudgetError(
        f"A memory budget of {format_size(memory)} is too small for {matrix.name} "
        f"({matrix.shape[0]}×{matrix.shape[1]}){' with ' * bool(causes)}{' and '.join(causes)}. "
        f"Give it at least {format_size(needed)}{', or use the method auto' if chosen else ''}.",
        needed,
    )
