"""Plan a solve from the metadata and the budget, or refuse the budget and name the least one that works."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix
from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.series import SeriesNeeds
from oocsolve.driver.stage import Stage
from oocsolve.driver.state import RunState
from oocsolve.errors import BudgetError, InputError
from oocsolve.methods import METHODS, QR, chosen_method, named_methods
from oocsolve.paging.budget import Budget
from oocsolve.paging.groups import RowProfile
from oocsolve.paging.staging import route_rhs
from oocsolve.planning import choice
from oocsolve.planning.copies import with_working_copies
from oocsolve.planning.costs import copying_seconds
from oocsolve.planning.stages import StageBuilder
from oocsolve.planning.summary import Plan, summarise

_LARGEST_BUDGET = 2**56
# A read that allocates more than this for a single row does so to unpack a chunk.
_LARGE_CHUNK_BYTES = 1_000_000
# Batches are planned only if they are predicted to take this many times less, and to save this many seconds.
_BATCH_GAIN, _BATCH_SECONDS = 2.0, 0.1
# A plan that reads A and b only once is worth this many times the time.
_HELD_GAIN = 2.0
# A batch has at least this many columns, and b has at most the second number of batches.
_NARROWEST_BATCH, _MOST_BATCHES = 4, 1000
# Series are fitted together in batches of at least this many, unless b has at most the second number of batches.
# Narrower batches would read b in very short pieces.
_NARROWEST_SERIES, _FEW_BATCHES = 128, 4
# Beside x, the budget must hold this many whole rows of b, which writing the residuals needs.
_RHS_ROWS = 5
# A is read into memory once for all batches if it takes at most this part of the budget.
_HELD_SHARE = 8


@dataclass(frozen=True)
class ExecutionPlan:
    """The stages that the driver runs, and the way in which they get the columns of b."""

    choice: choice.Choice
    batch: int | None
    """The columns of b in a batch. None is all of them."""
    builder: StageBuilder
    memory: int
    copying_seconds: float = 0.0
    """The predicted time of any copy of b in scratch."""

    @property
    def seconds(self) -> float:
        """The time to expect, which is infinite if scratch has no room for the first stage."""
        lacks_room = self.builder.lack_of_scratch(self.choice.stages[0])
        return math.inf if lacks_room else self.choice.seconds + self.copying_seconds

    @property
    def reads_once(self) -> bool:
        """Whether A, and each batch of b, is read once into memory."""
        return self.builder.rhs_route.held and self.builder.hold

    @cached_property
    def summary(self) -> Plan:
        return summarise(self.builder, self.choice, self.memory)

    def stages(self, *, symmetric: bool) -> list[Stage]:
        """The stages for an A that looks symmetric positive definite, or for one that does not."""
        return self.choice.if_symmetric * symmetric + self.choice.stages

    def resuming(self, state: RunState) -> list[Stage]:
        """The stages for a saved state, which is moved to its method's place in them.

        A method that the plan no longer holds is put first.
        """
        stages = self.stages(symmetric=state.symmetric)
        places = [i for i, stage in enumerate(stages) if stage.method.stored_name == state.method]
        if not places and state.method in METHODS:
            stages = [*filter(None, [self.builder.stage(METHODS[state.method]())]), *stages]
        place = min(places, key=lambda found: abs(found - state.stage), default=0)
        state.enter(place, stages[place].method)
        return stages


def make_plan(
    problem: OpenProblem, options: SolveOptions, memory: int, workers: int, counter: IOCounter
) -> ExecutionPlan:
    """Raises BudgetError, naming a budget that works, if no method fits this one."""
    if options.client is not None:
        _check_cluster(problem, options)
    if options.skip_nan and not isinstance(problem.rhs.matrix, DenseMatrix):
        raise InputError(f"skip_nan needs a dense b, but {problem.rhs.matrix.name} is sparse.")
    planner = _Planner(problem, options, memory, workers, _all_workers(options, workers), counter)
    if (plan := planner.plan(memory)) is None:
        raise _too_small(problem, options, memory, planner.least_budget(memory))
    return _with_copies(plan)


def replan(problem: OpenProblem, plan: ExecutionPlan, batch: int | None) -> ExecutionPlan | None:
    """The plan with the batches that a checkpoint has, or None if those do not fit."""
    builder = plan.builder
    planner = _Planner(problem, builder.options, plan.memory, builder.budget.workers, builder.all_workers, IOCounter())
    former = planner.in_batches(plan.memory, batch)
    return former and _with_copies(former)


def _all_workers(options: SolveOptions, workers: int) -> int:
    """The threads that share a pass, when each process uses at most `workers` of its own."""
    if options.client is None:
        return workers
    from oocsolve.paging.cluster import worker_threads

    return sum(min(threads, workers) for threads in worker_threads(options.client).values())


def _with_copies(plan: ExecutionPlan) -> ExecutionPlan:
    return replace(plan, choice=with_working_copies(plan.choice, plan.builder))


class _Planner:
    """Plans one problem for any budget. A sparse matrix is profiled once, in steps that suit the first budget."""

    def __init__(
        self,
        problem: OpenProblem,
        options: SolveOptions,
        memory: int,
        workers: int,
        all_workers: int,
        counter: IOCounter,
    ) -> None:
        self._problem, self._options, self._workers, self._all_workers = problem, options, workers, all_workers

        @cache
        def profile(by_columns: bool) -> RowProfile:
            matrix = problem.matrix.transposed() if by_columns else problem.matrix
            return RowProfile.of(matrix, memory, options.group_rows, counter)

        self._profile = profile

    def plan(self, memory: int) -> ExecutionPlan | None:
        """None if the budget is too small."""
        if (together := self._series_plan(memory)) is not None:
            return together
        whole = self.in_batches(memory, self._problem.rhs.matrix.shape[1] if self._options.skip_nan else None)
        if whole is not None and whole.seconds <= _BATCH_SECONDS:
            return whole
        batched = filter(None, (self.in_batches(memory, width) for width in self._widths()))
        best = min(batched, key=lambda plan: plan.seconds / (_HELD_GAIN if plan.reads_once else 1), default=None)
        if whole is None or (best is not None and whole.seconds > _BATCH_GAIN * best.seconds + _BATCH_SECONDS):
            return best
        return whole

    def in_batches(self, memory: int, width: int | None) -> ExecutionPlan | None:
        """The plan that takes `width` columns of b at a time, or with None all of them. None if it does not fit."""
        series = self._series_needs(memory)
        return (series and self._fit(memory, width, series)) or self._fit(memory, width, None)

    def _series_needs(self, memory: int) -> SeriesNeeds | None:
        """None unless the series of a batch may be fitted together, which is a form of the method qr."""
        if not self._options.skip_nan or chosen_method(self._options.method) not in (None, QR()):
            return None
        return SeriesNeeds.of(self._problem, memory)

    def _series_plan(self, memory: int) -> ExecutionPlan | None:
        """The plan that fits series together in the widest batches that suit, with no copy of b if that can be."""
        if (series := self._series_needs(memory)) is None:
            return None
        rhs, copying = self._problem.ordered_rhs[0], None
        chunk, narrowest = (rhs.layout.chunks or (1, 1))[1], min(_NARROWEST_SERIES, rhs.shape[1] / _FEW_BATCHES)
        width = min(max(series.width, _NARROWEST_SERIES), rhs.shape[1])
        if chunk > width and (plan := self._fit(memory, min(chunk, rhs.shape[1]), series)):
            return plan
        while width >= narrowest and not (copying and width < chunk):
            plan = self._fit(memory, width if width == rhs.shape[1] else width - width % chunk or width, series)
            if plan and not plan.builder.rhs_route.scratch:
                return plan
            copying, width = copying or plan, max(width // 2, chunk * (width > chunk))
        return copying if copying and copying.seconds < math.inf else None

    def _fit(self, memory: int, width: int | None, series: SeriesNeeds | None) -> ExecutionPlan | None:
        problem, options, left, batches, hold = self._problem, self._options, memory, 1, False
        left -= problem.held_bytes(memory) + options.skip_nan * 2 * problem.matrix.shape[0]  # Two masks of rows.
        if width is not None:
            row_bytes = problem.rhs.n_rhs * problem.rhs.dtype.itemsize
            left -= (1 + (problem.x0 is not None)) * problem.matrix.shape[1] * row_bytes
            left -= series.held + series.result * width if series else 0
            if left < _RHS_ROWS * row_bytes:
                return None
            batches, hold = -(-problem.rhs.matrix.shape[1] // width), self._profile(False).nbytes * _HELD_SHARE <= left
            problem = problem.batch(0, width)
        if problem.penalty is not None:
            left -= problem.penalty.memory_needs(left, problem.rhs.n_rhs, problem.rhs.dtype.itemsize)
        budget = Budget(left, self._workers, options.group_rows, problem.rhs.n_rhs * problem.rhs.dtype.itemsize)
        routed = route_rhs(problem.rhs.matrix, budget, may_copy=options.client is None or series is not None)
        if routed is None:
            return None
        builder = StageBuilder(problem, options, routed, self._profile, self._all_workers, hold, batches)
        method = chosen_method(options.method)
        if series is not None:
            slabs = series.slabs(routed.budget.memory, self._workers) if routed.held else None
            chosen = choice.for_series(QR(), replace(builder, slabs=slabs)) if slabs else None
        else:
            chosen = choice.automatic(builder) if method is None else choice.named(method, builder)
        copying = copying_seconds(self._problem.rhs.matrix, routed.copying_passes)
        return None if chosen is None else ExecutionPlan(chosen, width, builder, memory, copying)

    def _widths(self) -> Iterator[int]:
        """The widths of batch to consider, from the widest. Each is a whole number of b's chunks if it can be."""
        is_dense, method = isinstance(self._problem.rhs.matrix, DenseMatrix), chosen_method(self._options.method)
        if self._options.client is not None or not is_dense or (method and method.chooses_ridge):
            return
        rhs = self._problem.ordered_rhs[0]
        width, chunk = rhs.shape[1], (rhs.layout.chunks or (1, 1))[1]
        while (width := -(-width // 2)) >= max(_NARROWEST_BATCH, rhs.shape[1] / _MOST_BATCHES):
            yield width - width % chunk or width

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
        return _Planner(self._problem, self._options, memory, self._workers, self._all_workers, IOCounter())


def _check_cluster(problem: OpenProblem, options: SolveOptions) -> None:
    method, layout = chosen_method(options.method), problem.matrix.layout
    if method is not None and not method.runs_on_cluster:
        able = [name for name in named_methods() if METHODS[name]().runs_on_cluster]
        why = "with a rule of your own is sequential" if method.name in able else "is a sequential method"
        raise InputError(
            f"{method.name} {why}, so it cannot use a cluster. Use {', '.join(able)} or auto, or give no client."
        )
    if layout.nonzeros is not None and layout.by_column:
        raise InputError(
            f"{problem.matrix.name} is sparse and stored by column, and a cluster's workers share no scratch in "
            "which to re-lay it. Write it by rows first, with oocsolve convert."
        )


def _too_small(problem: OpenProblem, options: SolveOptions, memory: int, needed: int) -> BudgetError:
    matrix, chosen, rows = problem.matrix, chosen_method(options.method), options.group_rows
    causes = [f"the method {chosen.name}"] if chosen else []
    if chosen and chosen.chooses_ridge:
        causes, chosen = [*causes * (chosen.leaner() is None), "an x for each of the ridges"], None
    causes += [f"groups of {rows:,} rows"] if rows else []
    if (n_rhs := problem.rhs.matrix.shape[1]) >= 2 * _NARROWEST_BATCH:
        x_bytes = matrix.shape[1] * problem.rhs.n_rhs * matrix.dtype.itemsize
        causes.append(f"the {n_rhs:,} columns of b, for which x alone takes {format_size(x_bytes)}")
    if matrix.workspace(1) > memory / 4 and matrix.layout.chunks:
        causes.append("chunks of {}×{}, each of which is unpacked whole".format(*matrix.layout.chunks))
    elif matrix.workspace(1) > max(memory / 4, _LARGE_CHUNK_BYTES):
        causes.append(f"chunks that are unpacked whole, which takes {format_size(matrix.workspace(1))} for one")
    unit = "A number without a unit counts bytes. " * str(options.memory).isdigit()
    return BudgetError(
        f"A memory budget of {format_size(memory)} is too small for {matrix.name} "
        f"({matrix.shape[0]}×{matrix.shape[1]}){' with ' * bool(causes)}{' and '.join(causes)}. {unit}"
        f"Give it at least {format_size(needed)}{', or use the method auto' if chosen else ''}.",
        needed,
    )
