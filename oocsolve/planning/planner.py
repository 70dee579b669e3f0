"""Choose a method, and those to change to, from the metadata and the budget."""

from __future__ import annotations

import dataclasses
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.driver.checkpoint import FACTORS
from oocsolve.driver.options import SolveOptions
from oocsolve.driver.problem import Problem
from oocsolve.driver.stage import Stage
from oocsolve.errors import BudgetError, InputError
from oocsolve.methods import LSQR, LU, METHODS, QR, Kaczmarz
from oocsolve.methods.base import Method, ProblemSize
from oocsolve.methods.first_rows import FirstRows
from oocsolve.paging.budget import TOLERATED_AMPLIFICATION, Budget
from oocsolve.paging.groups import RowProfile
from oocsolve.paging.staging import Copy, choose_route, route_rhs
from oocsolve.planning import costs
from oocsolve.result import finite_or_none

# A direct method is taken outright if the model gives it no longer than this.
_SMALL_SECONDS = 2.0
# It is also worth this many times an iteration's time: it needs no luck, and it finds rank and condition.
_DIRECT_PREMIUM = 2.0
# From this many rows to a column, trying the first rows alone risks no more than an eighth of a pass.
_VERY_TALL = 24
# On a square matrix, row action is tried for a few passes if LU would take as long as this many.
_WORTH_A_TRIAL = 24
# With no direct method to change to, row action yields to LSQR only when its forecast is beyond this.
_LEAST_PATIENCE = 300
# qr is kept for a square matrix, as it needs no scratch, unless LU saves this long.
_SCRATCH_SECONDS = 0.3
_LARGEST_BUDGET = 2**56
# A read that allocates more than this for a single row does so to unpack a chunk.
_LARGE_CHUNK_BYTES = 1_000_000


@dataclass(frozen=True)
class Plan:
    """What `solve` would do."""

    method: str
    reason: str
    fallbacks: tuple[str, ...]
    """The methods that would take over, in order, if this one proved wrong for the data."""
    shape: tuple[int, int]
    layout: str
    """How A is stored, and how it would be read."""
    memory: int
    peak_memory: int
    """On a cluster, these two are for each worker."""
    workers: int
    groups: int
    group_rows: int
    """Rows in the largest group; columns, for a method that streams those."""
    resident_groups: int
    scratch_bytes: int
    read_amplification: float | None
    """The passes that one sweep over the groups would cost on the data as it is stored."""
    expected_passes: float
    """For an iterative method, if A is as well conditioned as a Gaussian matrix of its shape."""

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        return dataclasses.asdict(self) | {"shape": list(self.shape), "fallbacks": list(self.fallbacks)}


@dataclass(frozen=True)
class ExecutionPlan:
    """A plan as the driver takes it."""

    stages: tuple[Stage, ...]
    rhs_copy: Copy
    plan: Plan
    stage_for: Callable[[Method], Stage | None]
    """The stage that any method would get in this budget."""

    def resuming(self, stored_name: str, place: int) -> tuple[tuple[Stage, ...], int]:
        """The stages, and the place in them, for a checkpoint that had this method at work at this place.

        A method that the plan no longer holds is put first.
        """
        places = [i for i, stage in enumerate(self.stages) if stage.method.stored_name == stored_name]
        if places:
            return self.stages, min(places, key=lambda found: abs(found - place))
        methods = [FirstRows(), *(kind() for kind in METHODS.values())]
        former = [self.stage_for(method) for method in methods if method.stored_name == stored_name]
        return (*filter(None, former), *self.stages), 0


def make_plan(problem: Problem, settings: SolveOptions, memory: int, workers: int, counter: IOCounter) -> ExecutionPlan:
    """Raises BudgetError, naming a budget that works, if no method fits this one."""
    planner = _Planner(problem, settings, memory, workers, counter)
    chosen = settings.chosen
    if chosen is not None and settings.client is not None and not chosen.parallel:
        raise InputError(
            f"{chosen.name} is a sequential method, so it cannot use a cluster. Use qr, lsqr or auto, "
            "or give no client."
        )
    layout = problem.matrix.layout
    if settings.client is not None and layout.nonzeros is not None and layout.by_column:
        raise InputError(
            f"{problem.matrix.name} is sparse and stored by column, and a cluster's workers share no scratch in "
            "which to re-lay it. Write it by rows first, with oocsolve convert."
        )
    return planner.course(memory) or planner.refuse(memory)


class _Planner:
    def __init__(self, problem: Problem, settings: SolveOptions, memory: int, workers: int, counter: IOCounter) -> None:
        self._problem, self._settings, self._workers = problem, settings, workers
        self._local = settings.client is None
        self._remote = problem.matrix.layout.remote

        @cache
        def profile(by_columns: bool) -> RowProfile:
            matrix = problem.matrix.transposed() if by_columns else problem.matrix
            return RowProfile.of(matrix, memory, settings.group_rows, counter)

        self._profile = profile

    def course(self, memory: int) -> ExecutionPlan | None:
        rhs = self._problem.rhs
        budget = Budget(memory, self._workers, self._settings.group_rows, rhs.n_rhs * rhs.dtype.itemsize)
        routed = route_rhs(rhs.matrix, budget, may_copy=self._local)
        if routed is None:
            return None
        rhs_copy, budget = routed
        stages, reason = self._named(budget) if self._settings.chosen else self._automatic(budget)
        if not stages:
            return None
        plan = self._describe(stages, reason, memory)
        return ExecutionPlan(tuple(stages), rhs_copy, plan, partial(self._stage, budget=budget))

    def refuse(self, memory: int) -> ExecutionPlan:
        low = high = memory
        while high < _LARGEST_BUDGET and not self.course(high):
            low, high = high, 2 * high
        while high < _LARGEST_BUDGET and high - low > low // 1000 + 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.course(middle) else (middle, high)
        # A sparse matrix is cut for the budget that it is opened with, so the figure is tried on a new planner.
        needed = parse_size(format_size(high, round_up=True))
        while needed < _LARGEST_BUDGET and not self._anew(needed).course(needed):
            needed = parse_size(format_size(needed * 1.02, round_up=True))
        matrix, chosen, rows = self._problem.matrix, self._settings.chosen, self._settings.group_rows
        causes = [f"the method {chosen.name}"] if chosen else []
        causes += [f"groups of {rows:,} rows"] if rows else []
        if matrix.workspace(1) > memory / 4 and matrix.layout.chunks:
            causes.append("chunks of {}×{}, each of which is unpacked whole".format(*matrix.layout.chunks))
        elif matrix.workspace(1) > max(memory / 4, _LARGE_CHUNK_BYTES):
            causes.append(f"chunks that are unpacked whole, which takes {format_size(matrix.workspace(1))} for one")
        raise BudgetError(
            f"A memory budget of {format_size(memory)} is too small for {matrix.name} "
            f"({matrix.shape[0]}×{matrix.shape[1]}){' with ' * bool(causes)}{' and '.join(causes)}. "
            f"Give it at least {format_size(needed)}{', or use the method auto' if chosen else ''}.",
            needed,
        )

    def _anew(self, memory: int) -> _Planner:
        return _Planner(self._problem, self._settings, memory, self._workers, IOCounter())

    def _named(self, budget: Budget) -> tuple[list[Stage], str]:
        chosen = self._settings.chosen
        assert chosen is not None
        first = self._stage(chosen, budget)
        if first is None:
            return [], ""
        rescuers: list[Method] = [QR(), LSQR()] if isinstance(chosen, LU) else [LSQR()] * isinstance(chosen, QR)
        return [first, *filter(None, (self._stage(method, budget) for method in rescuers))], "It was asked for."

    def _automatic(self, budget: Budget, *, hold: bool = False) -> tuple[list[Stage], str]:
        problem = self._dimensions(budget)
        square, tall = problem.n_rows == problem.n_cols, problem.n_rows >= _VERY_TALL * problem.n_cols
        qr, lsqr = self._stage(QR(), budget, hold), self._stage(LSQR(), budget, hold)
        lu = self._stage(LU(), budget, hold) if square and self._local and not problem.ridge else None
        direct = [stage for stage in (qr, lu) if stage and self._has_scratch(stage)]
        direct.sort(key=lambda stage: stage.seconds + _SCRATCH_SECONDS * (stage is lu))
        direct = [stage for stage in direct if stage is qr or stage is direct[0]]
        last = [lsqr] if lsqr else []
        rows_suit = self._local and not problem.sparse and not problem.ridge
        small = bool(direct) and direct[0].seconds <= _SMALL_SECONDS

        if qr and tall and rows_suit and not (small and qr.route.paging.all_resident):
            scout = self._stage(FirstRows(), budget)
            if scout and scout.route.copy is qr.route.copy:
                reason = (
                    "A is very tall, so if it is consistent, one block step on its first rows finds x, "
                    "and one pass verifies it."
                )
                return [replace(scout, sweeps=1), qr, *last], reason
        rows = self._stage(Kaczmarz(), budget, hold) if rows_suit else None
        first = rows or lsqr
        if direct and first:
            rival = _WORTH_A_TRIAL * self._sweep_seconds(first, problem) if square else _DIRECT_PREMIUM * first.seconds
            first = None if small or direct[0].seconds <= rival else first
        if first is None:
            return [*direct, *last], self._why_direct(direct[0]) if direct else ""
        if not hold and self._local and first.route.paging.all_resident and (direct or first is rows):
            return self._automatic(budget, hold=True)  # So that a change of method does not read A again.
        between = (
            [lsqr] if lsqr and direct and not square and _DIRECT_PREMIUM * lsqr.seconds < direct[0].seconds else []
        )
        stages = [first, *(between if first is rows else []), *direct, *(last if direct or first is rows else [])]
        return self._with_patience(stages, problem), self._why_iterative(first, direct, problem)

    def _stage(self, method: Method, budget: Budget, hold: bool = False) -> Stage | None:
        problem = self._dimensions(budget)
        needs = method.memory_needs(problem)
        if not self._local:  # A merge holds both of its inputs beside its result.
            needs = replace(needs, per_lane=3 * needs.per_lane)
        if needs.by_columns:
            budget = replace(budget, rhs_row_bytes=0)
        if needs.fixed + needs.per_lane > budget.memory:
            return None
        sweeps = costs.sweeps(method.name, problem)
        route = choose_route(self._profile(needs.by_columns), needs, budget, sweeps, hold=hold, may_copy=self._local)
        if route is None:
            return None
        seconds = costs.seconds(method.name, problem, route, remote=self._remote, workers=self._workers)
        return Stage(method, needs, route, budget, sweeps, seconds)

    def _dimensions(self, budget: Budget) -> ProblemSize:
        matrix, nonzeros = self._problem.matrix, self._problem.matrix.layout.nonzeros
        return ProblemSize(
            *matrix.shape,
            n_rhs=self._problem.rhs.n_rhs,
            itemsize=matrix.dtype.itemsize,
            entries=matrix.shape[0] * matrix.shape[1] if nonzeros is None else nonzeros,
            sparse=nonzeros is not None,
            ridge=self._settings.ridge > 0,
            guess=self._problem.x0 is not None,
            memory=budget.memory,
        )

    def _sweep_seconds(self, stage: Stage, problem: ProblemSize) -> float:
        return costs.sweep_seconds(stage.method.name, problem, stage.route, remote=self._remote, workers=self._workers)

    def _with_patience(self, stages: list[Stage], problem: ProblemSize) -> list[Stage]:
        """An iteration gives way once it is forecast to take longer than the next stage would."""
        for i, stage in enumerate(stages[:-1]):
            if not stage.method.direct:
                patience = stages[i + 1].seconds / self._sweep_seconds(stage, problem)
                if not stages[i + 1].method.direct:  # Whatever slows row action slows LSQR too, except noise.
                    patience = max(_LEAST_PATIENCE, 4 * stages[i + 1].sweeps)
                stages[i] = replace(stage, patience=max(patience, 2))
        return stages

    def _has_scratch(self, stage: Stage) -> bool:
        if not stage.needs.scratch:
            return True
        folder = Path(self._settings.checkpoint or self._settings.scratch or tempfile.gettempdir()).absolute()
        own = (folder / FACTORS).stat().st_size if (folder / FACTORS).is_file() else 0
        existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
        return stage.needs.scratch + stage.route.scratch <= shutil.disk_usage(existing).free + own

    def _why_direct(self, stage: Stage) -> str:
        if stage.method.name == "lu":
            return "A is square, and an out-of-core LU is predicted to finish first."
        side = min(self._problem.matrix.shape)
        return (
            f"A {side}×{side} factor fits the budget, "
            f"and gives the answer for any data in about two passes{self._among}."
        )

    def _why_iterative(self, stage: Stage, direct: list[Stage], problem: ProblemSize) -> str:
        against = f"{direct[0].method.name} is predicted to be slower" if direct else "No direct method fits"
        if stage.method.name == "kaczmarz":
            return f"{against}, and row action takes the fewest passes if the system is consistent."
        return (
            f"{against}, and LSQR suits {'sparse' if problem.sparse else 'any'} data at one pass an "
            f"iteration{self._among}."
        )

    @property
    def _among(self) -> str:
        return "" if self._local else "; on a cluster the choice is among the parallel methods, qr and lsqr"

    def _describe(self, stages: list[Stage], reason: str, memory: int) -> Plan:
        stage = stages[0]
        route, paging, name = stage.route, stage.route.paging, stage.method.name
        scratch_passes = costs.scratch_passes(name, self._dimensions(stage.budget), route)
        return Plan(
            method=name,
            reason=reason,
            fallbacks=tuple(later.method.name for later in stages[1:]),
            shape=self._problem.matrix.shape,
            layout=self._layout(stage),
            memory=memory,
            peak_memory=stage.budget.memory
            if route.copy is Copy.SCRATCH
            else paging.peak + memory - stage.budget.memory,
            workers=paging.lanes,
            groups=len(paging.groups),
            group_rows=paging.groups.most_rows,
            resident_groups=len(paging.groups) if paging.held else paging.resident,
            scratch_bytes=route.scratch + stage.needs.scratch,
            read_amplification=finite_or_none(round(route.amplification, 3)),
            expected_passes=round(route.passes(stage.sweeps) + scratch_passes, 2),
        )

    def _layout(self, stage: Stage) -> str:
        layout, route = self._problem.matrix.layout, stage.route
        unit = "columns" if stage.needs.by_columns else "rows"
        stored = f"{layout.format}, stored by {'column' if layout.by_column else 'row'}"
        stored += ", transposed on request" * self._settings.transpose
        stored += ", in chunks of {}×{}".format(*layout.chunks) if layout.chunks else ""
        waste = f"{route.amplification:.3g} times" if finite_or_none(route.amplification) else "many times"
        if route.copy is Copy.MEMORY:
            return f"{stored}; read once into memory"
        if route.copy is Copy.SCRATCH and route.amplification <= TOLERATED_AMPLIFICATION:
            return f"{stored}; re-laid once into scratch, since groups of {unit} would take many small reads"
        if route.copy is Copy.SCRATCH:
            return f"{stored}; re-laid once into scratch, since groups of {unit} would read {waste} their bytes"
        if route.amplification > TOLERATED_AMPLIFICATION:
            return (
                f"{stored}; streamed in groups of {unit}, which read {waste} their bytes (oocsolve convert mends that)"
            )
        return f"{stored}; streamed in groups of {unit}"
