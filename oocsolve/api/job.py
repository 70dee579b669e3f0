"""One solve from end to end: open, plan, run. The library's functions and the command both go through it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.sizes import parse_size
from oocsolve.driver.bar import progress_bar
from oocsolve.driver.checkpoint import Checkpoints, identify
from oocsolve.driver.options import Callback, SolveOptions
from oocsolve.driver.problem import Problem, open_problem
from oocsolve.driver.reporter import Reporter
from oocsolve.driver.run import Driver
from oocsolve.driver.stage import Opener
from oocsolve.paging.budget import default_memory
from oocsolve.paging.threads import default_workers
from oocsolve.planning.planner import ExecutionPlan, make_plan
from oocsolve.result import Result
from oocsolve.storage.output import Destination

logger = logging.getLogger("oocsolve")

# Unpacking a text format gains nothing from more than this.
_UNPACKING_MEMORY = 128_000_000


@dataclass(frozen=True, eq=False)
class Job:
    """A problem that is open and planned."""

    problem: Problem
    settings: SolveOptions
    course: ExecutionPlan
    counter: IOCounter
    workers: int
    checkpoints: Checkpoints | None

    def run(self, observers: Sequence[Callback] = (), residuals: Destination | None = None) -> Result:
        problem, settings, course, saved = self.problem, self.settings, self.course, None
        if self.checkpoints is not None:
            identity = identify(problem, settings, course.plan.memory, self.workers)
            saved = self.checkpoints.load(identity, settings.chosen or "auto")
        stages = course.stages
        if saved is not None:
            stages, saved.stage = course.resuming(saved.method, saved.stage)
        logger.info(
            "%s on %s (%s). %s", course.plan.method, problem.matrix.name, course.plan.layout, course.plan.reason
        )
        with ExitStack() as stack:
            observers = [*observers, *filter(None, [settings.callback])]
            if settings.progress:
                observers.append(stack.enter_context(progress_bar()))
            journal = Reporter(problem, settings, self.counter, observers, self.checkpoints, saved)
            opener = Opener(
                problem,
                settings,
                course.rhs_copy,
                self.counter,
                self.checkpoints.loaded_bytes if self.checkpoints else 0,
            )
            result = Driver(problem, settings, stages, journal, residuals).run(opener)
        for warning in result.warnings:
            logger.warning("%s", warning)
        logger.info("%s", result.message)
        return result


def open_options_for(settings: SolveOptions, counter: IOCounter) -> OpenOptions:
    memory = default_memory() if settings.memory is None else parse_size(settings.memory)
    return OpenOptions(
        strict=settings.strict,
        storage_options=settings.storage_options,
        scratch=settings.scratch_folder,
        memory=min(memory, _UNPACKING_MEMORY),
        counter=counter,
    )


@contextmanager
def open_job(
    A: Any, b: Any, settings: SolveOptions, *, counter: IOCounter | None = None, dry: bool = False
) -> Iterator[Job]:
    """`counter` may hold the cost of reading that came before. A `dry` job leaves the checkpoint folder alone."""
    counter = counter or IOCounter()
    with ExitStack() as stack:
        opening = open_problem(
            A, b, settings.x0, open_options_for(settings, counter), transpose=settings.transpose, ridge=settings.ridge
        )
        problem, checkpoints = stack.enter_context(opening), None
        if settings.checkpoint is not None and not dry:
            checkpoints = stack.enter_context(closing(Checkpoints(Path(settings.checkpoint))))
        # The defaults depend on the machine's state, so a resumed run takes them from the one that it resumes.
        memory = settings.memory or (checkpoints and checkpoints.saved("memory")) or default_memory()
        workers = int(settings.workers or (checkpoints and checkpoints.saved("workers")) or _workers(settings))
        course = make_plan(problem, settings, parse_size(memory), workers, counter)
        yield Job(problem, settings, course, counter, workers, checkpoints)


def _workers(settings: SolveOptions) -> int:
    if settings.client is None:
        return default_workers()
    from oocsolve.paging.cluster import worker_threads

    return max(worker_threads(settings.client).values())
