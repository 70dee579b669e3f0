"""Fit one method to a budget: its paging, the route by which A reaches it, and its predicted time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import format_size
from oocsolve.driver.checkpoint import FACTORS
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.stage import Slabs, Stage
from oocsolve.errors import InputError
from oocsolve.methods import refusal
from oocsolve.methods.base import Extras, Method, ProblemSize
from oocsolve.paging.budget import Budget
from oocsolve.paging.groups import RowProfile
from oocsolve.paging.staging import RhsRoute, choose_route
from oocsolve.planning.costs import CostModel, free_vectors
from oocsolve.storage.stores import scratch


@dataclass(frozen=True, eq=False)
class StageBuilder:
    """Builds the stage that any method would get for one problem in one budget."""

    problem: OpenProblem
    options: SolveOptions
    rhs_route: RhsRoute
    profile: Callable[[bool], RowProfile]
    """Gives the profile of A's rows or, for True, of its columns."""
    all_workers: int
    """The threads that share a pass: those of this machine, or those of the whole cluster."""
    hold: bool = False
    """Read A into memory once if there is room, so that a change of method does not read it again."""
    batches: int = 1
    """The problem is the first of this many batches of the columns of b."""
    slabs: Slabs | None = None
    """Set if the series of each batch are fitted together."""

    @property
    def budget(self) -> Budget:
        return self.rhs_route.budget

    @property
    def local(self) -> bool:
        return self.options.client is None

    @cached_property
    def size(self) -> ProblemSize:
        problem, matrix, nonzeros = self.problem, self.problem.matrix, self.problem.matrix.layout.nonzeros
        entries = matrix.shape[0] * matrix.shape[1] if nonzeros is None else nonzeros
        extras = Extras.PENALTY if problem.penalty else Extras.NONE
        return ProblemSize(
            *problem.shape,
            n_rhs=problem.rhs.n_rhs,
            itemsize=matrix.dtype.itemsize,
            entries=entries + (problem.penalty.entries if problem.penalty else 0),
            sparse=nonzeros is not None,
            objective=problem.objective,
            has_x0=problem.x0 is not None,
            memory=self.budget.memory,
            batches=self.batches,
            free_vectors=free_vectors(matrix, self.budget.workers),
            extras=extras | Extras.BOUNDS if problem.bounds else extras,
            workers=self.all_workers,
            local_workers=self.budget.workers,
        )

    def considers(self, method: Method) -> bool:
        """Whether `auto` may choose the method."""
        return (self.local or method.parallel) and refusal(method, self.size) is None and method.suits(self.size)

    def stage(self, method: Method) -> Stage | None:
        """None if the method does not fit. Raises InputError if it cannot solve such a problem in any budget."""
        if (reason := refusal(method, self.size)) is not None:
            raise InputError(reason)
        method = method.tuned(self.size)
        stage = self._fitted(method)
        return self.stage(leaner) if stage is None and (leaner := method.leaner()) else stage

    def _fitted(self, method: Method) -> Stage | None:
        needs, cost, budget = method.memory_needs(self.size), method.cost(self.size), self.budget
        if not self.local:  # A merge holds both of its inputs beside its result.
            needs = replace(needs, per_lane=3 * needs.per_lane)
        if needs.by_columns:
            budget = replace(budget, rhs_row_bytes=0)
        if needs.fixed + needs.per_lane > budget.memory:
            return None
        profile = self.profile(needs.by_columns)
        route = choose_route(profile, needs, budget, cost.sweeps, hold=self.hold, may_copy=self.local)
        if route is None:
            return None
        remote, rhs_layout = self.problem.matrix.layout.remote, self.problem.rhs.matrix.layout
        model = CostModel(self.size, budget.workers, remote, self.rhs_route.held, rhs_layout)
        scratch_passes = method.scratch_passes(self.size, route.paging)
        seconds = self.batches * model.seconds(cost, route, scratch_passes)
        sweep_seconds = self.batches * model.sweep_seconds(cost, route)
        worst, turns = cost.worst_sweeps or cost.sweeps, 1 if cost.threaded else self.size.n_rhs
        if self.slabs is not None:
            route = replace(route, paging=replace(route.paging, peak=max(route.paging.peak, self.slabs.nbytes)))
        times = seconds, sweep_seconds
        return Stage(method, needs, route, budget, cost.sweeps, scratch_passes, *times, worst, turns, slabs=self.slabs)

    def scratch_use(self, stage: Stage) -> dict[Path, int]:
        """The bytes that the stage writes to each folder. Copies go to scratch, and a factor goes with a checkpoint."""
        copies = stage.route.scratch + self.rhs_route.scratch
        if not copies + stage.needs.scratch:
            return {}
        use = {self.copies_folder: copies}
        factors = Path(self.options.checkpoint or self.copies_folder).absolute()
        use[factors] = use.get(factors, 0) + stage.needs.scratch
        return {folder: nbytes for folder, nbytes in use.items() if nbytes}

    def lack_of_scratch(self, stage: Stage) -> str:
        """A clause on a folder that has no room for the stage, or "". A checkpoint's own factor counts as room."""
        for folder, needed in self.scratch_use(stage).items():
            own = folder / FACTORS
            if needed > (room := scratch.room(folder) + (own.stat().st_size if own.is_file() else 0)):
                return (
                    f"{stage.method.name} would need {format_size(needed)} of scratch space, but {folder} has room "
                    f"for {format_size(room)}"
                )
        return ""

    def memory_warnings(self, stages: Iterable[Stage]) -> tuple[str, ...]:
        """A warning for each folder that these stages write to, and that is really memory."""
        folders = dict.fromkeys(folder for stage in stages for folder in self.scratch_use(stage))
        return tuple(filter(None, map(scratch.memory_warning, folders)))

    @cached_property
    def copies_folder(self) -> Path:
        return Path(self.options.scratch or scratch.default_folder()).absolute()
