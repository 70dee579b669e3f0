"""study(): open the problem, measure its storage, and run the sweep."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from oocsolve import gallery
from oocsolve.bench.measuring.budgets import default_budgets, direct_budget, nbytes_of
from oocsolve.bench.measuring.isolation import is_private, measure_apart
from oocsolve.bench.measuring.measure import Rehearsal, Task
from oocsolve.bench.measuring.speed import measure_speed
from oocsolve.bench.measuring.temporary import copied, generated
from oocsolve.bench.records.decision import finalists
from oocsolve.bench.records.findings import ReadSpeed, eligible
from oocsolve.bench.records.projection import HERE, STORAGE, Storage, storage_for
from oocsolve.bench.records.run import FAILED, SKIPPED, Run, median_of
from oocsolve.bench.records.sweep import BASELINE, Sweep, Trial, listed
from oocsolve.bench.reporting.study import Study
from oocsolve.core.checks import check_count, check_number
from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.core.types import PathLike
from oocsolve.driver.problem import OpenProblem, open_problem
from oocsolve.errors import BudgetError, InputError, StorageError
from oocsolve.paging.threads import default_workers

# The default time limit is the time of this many cold passes over A, with a floor so that start-up cannot use it all.
_TIMED_PASSES = 30
_LEAST_SECONDS = 5


def study(
    A: Any = None,
    b: Any = None,
    *,
    problem: str | gallery.Problem | None = None,
    rows: int | None = None,
    columns: int | None = None,
    methods: Iterable[str] | None = None,
    rules: Iterable[str] | None = None,
    schedules: Iterable[str] | None = None,
    fractions: Iterable[float] | None = None,
    directions: Iterable[int | None] | None = None,
    budgets: Iterable[float | str] | None = None,
    max_passes: float = 100,
    time_limit: float | None = None,
    tol: float = 1e-8,
    seed: int = 0,
    storage: Iterable[str | Storage] | Storage | None = None,
    transpose: bool = False,
    scratch: PathLike | None = None,
    progress: Callable[[str], object] | None = None,
    workers: Iterable[int | None] | int | None = None,
    working_copies: Iterable[bool] | bool | None = None,
    ridge: float = 0.0,
    repeats: int = 3,
) -> Study:
    """Solve one system in many ways, each in a new process with a cold cache, and report what each cost.

    Every method runs at every budget. The first budget also gets runs with one option changed at a time, and
    the baseline: Kaczmarz with rows sampled from the whole matrix. If any of `methods`, `rules`, `schedules`,
    `fractions` and `directions` is given, only the lists that are given are swept. The defaults are recommended
    unless another setting improves on them beyond the noise.

    Args:
        A: As for `solve`.
        b: As for `solve`.
        problem: In place of A and b, a gallery problem or its name. It is written to a temporary file.
        rows: The height of a problem that is given by name.
        columns: The width of a problem that is given by name.
        methods: Names that `solve` takes. One that cannot run is reported with its reason.
        rules: Names of selection rules.
        schedules: Orders of the groups.
        fractions: Values of `fraction`.
        directions: Numbers of directions to remember. A value of None stands for the automatic choice.
        budgets: Values of `memory`. The default is a quarter and a sixteenth of A, and the least at which qr
            works well.
        max_passes: The cap on each run's passes.
        time_limit: Seconds after which a run is verified and ended. The default is 30 cold passes, or 5 s.
        tol: As for `solve`.
        seed: For the runs, and for a problem that is given by name.
        storage: Where to estimate each run's cost: "nvme", "hdd", "object" (the default is all), or a `Storage`.
        transpose: As for `solve`.
        scratch: A folder for temporary files, and so the storage on which a gallery problem is measured.
        progress: Called with a line of text as each step begins.
        workers: Numbers of threads. A value of None stands for one on each core.
        working_copies: Values of `working_copy`.
        ridge: As for `solve`, in every run.
        repeats: How often to time the defaults and the settings that may improve on them.
    """
    began = time.monotonic()
    check_count(repeats, "repeats")
    check_number(max_passes, "max_passes", positive=True)
    folder = SolveOptions(tol=tol, ridge=ridge, time_limit=time_limit, seed=seed, scratch=scratch).scratch_folder
    sweep = Sweep.of(methods, rules, schedules, fractions, directions, workers, working_copies)
    sizes = None if budgets is None else [parse_size(size) for size in listed(budgets, "budgets")]
    targets = [storage_for(given) for given in listed(STORAGE if storage is None else storage, "storage")]
    names = [HERE, *(target.name for target in targets)]
    if len(set(names)) < len(names):
        raise InputError(f"Each storage needs a name of its own, and {HERE!r} is reserved for the storage of A.")
    made = _gallery_problem(A, b, problem, rows, columns, seed)
    say = progress or (lambda _: None)
    with ExitStack() as stack:
        if made is not None:
            say(f"Generating {made.name} ({format_size(made.nbytes)})")
            A, b = stack.enter_context(generated(made, folder))
        given = stack.enter_context(open_problem(A, b, None, OpenOptions(scratch=folder), transpose=transpose))
        opened, remarks = _shareable(given, folder, stack)
        matrix = opened.matrix
        say("Measuring the cold read speed")
        speed = measure_speed(matrix)
        if speed and speed.latency is not None and not speed.not_cold:
            targets.insert(0, Storage(HERE, speed.latency, speed.bandwidth))
        seconds = time_limit or _default_time_limit(matrix, speed)
        task = Task(opened, float(tol), float(max_passes), float(seconds), int(seed), folder, float(ridge))
        tried, most_memory = sizes or default_budgets(task), max(sizes) if sizes else None
        trials = sweep.trials(tried, direct_budget(task, tried, named=bool(sizes)) if sweep.may_factor else None)
        runs = _run_all(task, trials, say, named=methods is not None)
        repeated = _repeat(task, finalists(eligible(runs, most_memory)), repeats, say)
    return Study(
        name=given.matrix.name if made is None else made.name,
        shape=matrix.shape,
        format=matrix.layout.format + " copy" * (matrix is not given.matrix),
        nbytes=nbytes_of(matrix),
        tol=task.tol,
        max_passes=task.max_passes,
        time_limit=task.time_limit,
        seed=task.seed,
        read_speed=speed,
        storage=tuple(targets),
        runs=tuple(repeated.get(run.trial, run) for run in runs),
        paths=given.matrix.paths + given.rhs.matrix.paths if made is None else (),
        ridge=task.ridge,
        most_memory=most_memory,
        remarks=remarks,
        seconds=time.monotonic() - began,
    )


def _shareable(problem: OpenProblem, scratch: Path | None, stack: ExitStack) -> tuple[OpenProblem, tuple[str, ...]]:
    """The problem in a form that the trials' processes can open, and the remarks that a copy calls for.

    A table is parsed into scratch, which only this process can read, so the trials get a copy in HDF5.
    """
    sources: list[Matrix | str] = [problem.matrix, problem.rhs.matrix]
    private = {place: matrix for place, matrix in enumerate(problem.inputs) if is_private(matrix)}
    if not private:
        return problem, ()
    for place, matrix in private.items():
        sources[place] = stack.enter_context(copied(matrix, scratch))
    remark = (
        f"The runs read a temporary HDF5 copy of {next(iter(private.values())).name}. oocsolve solve also parses such "
        "a file into scratch first, and that time is not counted here."
    )
    opening = open_problem(sources[0], sources[1], None, OpenOptions(scratch=scratch))
    return stack.enter_context(opening), (remark, *problem.warnings())


def _gallery_problem(
    A: Any, b: Any, problem: Any, rows: int | None, columns: int | None, seed: int
) -> gallery.Problem | None:
    """Return the gallery problem that the arguments ask for, or None if they give A and b."""
    if problem is None and (A is None or b is None):
        raise InputError(f"Give both A and b, or a problem (--problem): {', '.join(gallery.PROBLEMS)}.")
    if problem is not None and (A is not None or b is not None):
        raise InputError("There is both a matrix and a gallery problem. Give A and b, or the problem.")
    if problem is not None and not isinstance(problem, gallery.Problem):
        return gallery.problem(problem, rows, columns, seed=seed)
    if rows is not None or columns is not None:
        raise InputError("rows and columns apply only to a gallery problem that is given by name. Leave them out.")
    return problem


def _run_all(task: Task, trials: list[Trial], say: Callable[[str], object], *, named: bool) -> tuple[Run, ...]:
    """Run the trials in order. `named` says whether the caller chose the methods.

    A StorageError may affect only one method, for example one that has no room for its scratch files. The error is
    therefore recorded as a failed run, and is raised only if no trial could be measured.
    """
    runs: list[Run] = []
    failure = None
    for number, trial in enumerate(trials, 1):
        say(f"[{number}/{len(trials)}] {trial.label} in {format_size(trial.memory)}")
        try:
            reason = _reason_to_skip(task, trial, trials, named=named)
            runs.append(Run(trial, SKIPPED, reason) if reason else _run(task, trial))
        except StorageError as error:
            failure = failure or error
            runs.append(Run(trial, FAILED, str(error)))
    if failure and not any(run.measured for run in runs):
        raise failure
    return tuple(runs)


def _repeat(task: Task, runs: Sequence[Run], repeats: int, say: Callable[[str], object]) -> dict[Trial, Run]:
    """Time these runs until each has `repeats` timings. They take turns, so that a busy spell slows them alike."""
    timed = {run.trial: [run] for run in runs}
    for number in range(2, repeats + 1):
        for trial, earlier in timed.items():
            say(f"[timing {number}/{repeats}] {trial.label} in {format_size(trial.memory)}")
            with suppress(StorageError):  # The trial keeps the timings that it has.
                if (run := _run(task, trial)).measured:
                    earlier.append(run)
    return {trial: median_of(each) for trial, each in timed.items()}


def _reason_to_skip(task: Task, trial: Trial, trials: Sequence[Trial], *, named: bool) -> str:
    """Why the trial is not worth running, or "" if it is."""
    if trial.method == BASELINE:
        return "The baseline cannot apply a ridge." if task.ridge else ""
    if trial.method == "coordinate" and not named and _scatters_columns(task.problem.matrix):
        return "A is stored by row, so reading columns takes one request per row. Name this method to run it."
    if trial.workers == default_workers() and replace(trial, workers=None) in trials:
        return "That is the default on this machine."
    if not trial.working_copy and (allowed := replace(trial, working_copy=True)) in trials:
        with suppress(BudgetError, InputError):  # `_run` reports these.
            choice = task.plan(allowed)
            if not choice.rounds and not any(stage.plain_bytes for stage in choice.stages + choice.if_symmetric):
                return "The plan makes no copy anyway."
    return ""


def _scatters_columns(matrix: Matrix) -> bool:
    """Whether A is dense, unchunked and stored by row, so that reading a group of columns takes a request per row.

    No cap cuts a verification short, so on such a matrix column action can take longer than the rest of the study.
    """
    layout = matrix.layout
    stored = bool(matrix.paths) or layout.remote
    return stored and not layout.by_column and layout.chunks is None and layout.nonzeros is None


def _run(task: Task, trial: Trial) -> Run:
    """Plan and measure one trial.

    An InputError from planning means that the method does not suit the problem, so the trial is skipped. An
    InputError from solving means that the data is bad, and ends the study.
    """
    try:
        rehearsal = Rehearsal() if trial.method == BASELINE else Rehearsal.of(task.plan(trial))
    except BudgetError as error:
        reason = f"Needs a budget of {format_size(error.needed)}." if error.needed else str(error)
        return Run(trial, SKIPPED, reason)
    except InputError as error:
        return Run(trial, SKIPPED, str(error))
    try:
        return measure_apart(task, trial, rehearsal)
    except BudgetError as error:
        return Run(trial, SKIPPED, str(error))


def _default_time_limit(matrix: Matrix, speed: ReadSpeed | None) -> int:
    one_pass = nbytes_of(matrix) / speed.bandwidth if speed and speed.bandwidth else 0.0
    return max(_LEAST_SECONDS, math.ceil(_TIMED_PASSES * one_pass))
