"""One solve from end to end: open, plan, run. The library's functions and the command both go through it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import parse_size
from oocsolve.driver import batches
from oocsolve.driver.bar import progress_bar
from oocsolve.driver.checkpoint import Checkpoints, identify
from oocsolve.driver.factors import FactorSpace
from oocsolve.driver.limits import Limits
from oocsolve.driver.opening import SystemOpener
from oocsolve.driver.problem import OpenProblem, open_problem
from oocsolve.driver.run import Surroundings
from oocsolve.driver.state import RunState
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.symmetry import looks_positive_definite
from oocsolve.methods import chosen_method
from oocsolve.paging.budget import default_memory
from oocsolve.paging.threads import default_workers
from oocsolve.planning.planner import ExecutionPlan, make_plan, replan
from oocsolve.result import Callback, Result
from oocsolve.storage.output import Destination

logger = logging.getLogger("oocsolve")

# Unpacking a text format gains nothing from more memory than this.
_UNPACKING_MEMORY = 128_000_000


@dataclass(frozen=True, eq=False)
class Job:
    """A problem that is open and planned, and so ready to run."""

    problem: OpenProblem
    options: SolveOptions
    plan: ExecutionPlan
    counter: IOCounter
    workers: int
    checkpoints: Checkpoints | None

    def run(self, observers: Sequence[Callback] = (), residuals: Destination | None = None) -> Result:
        """Run the plan, from the checkpoint if there is one. If x converges, b − Ax is written to `residuals`."""
        problem, options, checkpoints = self.problem, self.options, self.checkpoints
        plan, saved = self._resume()
        unchanged = problem.unchanged_inputs()
        if problem.weights is not None and problem.held_bytes(plan.memory):
            problem.weights.hold(self.counter)
        elif problem.weights is not None:
            problem.weights.refuse_all_zero(self.counter)
        summary, state = plan.summary, saved or self._first_state()
        stages = plan.stages(symmetric=state.symmetric) if saved is None else plan.resuming(saved)
        logger.info("%s on %s (%s). %s", summary.method, problem.matrix.name, summary.layout, summary.reason)
        with ExitStack() as stack:
            observers = [*observers, *filter(None, [options.callback])]
            if options.progress:
                observers.append(stack.enter_context(progress_bar()))
            resumed_bytes = checkpoints.loaded_bytes if checkpoints else 0
            opener = SystemOpener(problem, options, plan.builder.rhs_route, self.counter, resumed_bytes)
            factors, limits = FactorSpace(options.scratch_folder, checkpoints), Limits(options)
            around = Surroundings(options, self.counter, observers, checkpoints, factors, limits, saved is not None)
            result = batches.run(problem, stages, state, around, opener, residuals)
        if result.io.scratch_bytes:
            result = replace(result, warnings=result.warnings + plan.builder.memory_warnings(stages))
        if changed := sorted(set(unchanged) - set(problem.unchanged_inputs())):
            warning = (
                f"The file of {' and '.join(changed)} changed during the solve, so x may fit a mixture of the old data "
                "and the new. Wait for its writer to finish, and solve again."
            )
            result = replace(result, warnings=(*result.warnings, warning))
        for warning in result.warnings:
            logger.warning("%s", warning)
        logger.info("%s", result.message)
        return result

    def _first_state(self) -> RunState:
        """The corner of A is read only if the plan depends on its symmetry."""
        symmetric = bool(self.plan.choice.if_symmetric) and looks_positive_definite(self.problem.matrix, self.counter)
        state = batches.first_state(self.problem, self.plan.batch, symmetric=symmetric)
        state.allow_rounding(self.plan.choice.rounds)
        return state

    def _resume(self) -> tuple[ExecutionPlan, RunState | None]:
        """The state in the checkpoint, if there is one to carry on from, and the plan that goes with it."""
        problem, plan = self.problem, self.plan
        if self.checkpoints is None:
            return plan, None
        identity = identify(problem, self.options, plan.memory, self.workers)
        if (saved := self.checkpoints.load(identity, chosen_method(self.options.method) or "auto")) is None:
            return plan, None
        if saved.status and any(matrix.layout.remote for matrix in problem.inputs):
            # A remote store's fingerprint is of a sample, so the data may have changed unseen.
            has_path = saved.candidate is not None and saved.candidate.path is not None
            if has_path or (saved.batches is not None and saved.is_last_batch):
                return plan, None
            saved.reopen()
        width = saved.batches.width if saved.batches else None
        if (former := plan if width == plan.batch else replan(problem, plan, width)) is None:
            logger.warning("The checkpoint took the columns of b in other batches, so the run starts again.")
            return plan, None
        return former, saved


def open_options_for(options: SolveOptions, counter: IOCounter) -> OpenOptions:
    """The options with which a solve opens its inputs."""
    memory = default_memory() if options.memory is None else parse_size(options.memory)
    return OpenOptions(
        strict=options.strict,
        storage_options=options.storage_options,
        scratch=options.scratch_folder,
        memory=min(memory, _UNPACKING_MEMORY),
        counter=counter,
        keep_missing=options.skip_nan,
    )


@contextmanager
def open_job(
    A: Any, b: Any, options: SolveOptions, *, counter: IOCounter | None = None, dry: bool = False
) -> Iterator[Job]:
    """Open and plan a problem.

    `counter` may already hold the cost of earlier reading. A `dry` job leaves the checkpoint folder alone.
    """
    counter = counter or IOCounter()
    chosen_method(options.method)  # A wrong name is refused before any input is opened.
    with ExitStack() as stack:
        opening = open_problem(
            A,
            b,
            options.x0,
            open_options_for(options, counter),
            transpose=options.transpose,
            objective=Objective(options.ridge),
            weights=options.weights,
            shift=options.shift,
            skip_nan=options.skip_nan,
            penalty=options.penalty,
            bounds=options.bounds,
        )
        problem, checkpoints = stack.enter_context(opening), None
        if options.checkpoint is not None and not dry:
            checkpoints = stack.enter_context(closing(Checkpoints(Path(options.checkpoint))))
        # The defaults depend on the machine's state, so a resumed run takes them from the one that it resumes.
        memory = options.memory or (checkpoints and checkpoints.saved("memory")) or default_memory()
        workers = int(options.workers or (checkpoints and checkpoints.saved("workers")) or _workers(options))
        plan = make_plan(problem, options, parse_size(memory), workers, counter)
        yield Job(problem, options, plan, counter, workers, checkpoints)


def _workers(options: SolveOptions) -> int:
    """The default number of workers: that of this machine, or the most threads that a worker of the cluster has."""
    if options.client is None:
        return default_workers()
    from oocsolve.paging.cluster import worker_threads

    return max(worker_threads(options.client).values())
