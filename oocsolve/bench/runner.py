"""study(): open the problem, measure its storage, and run the sweep."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

from oocsolve import gallery
from oocsolve.api.solving import plan
from oocsolve.bench.measuring.generated import generated
from oocsolve.bench.measuring.isolation import measure_apart
from oocsolve.bench.measuring.measure import Task
from oocsolve.bench.measuring.speed import measure_speed
from oocsolve.bench.records.findings import FAILED, SKIPPED, ReadSpeed, Run
from oocsolve.bench.records.projection import HERE, STORAGE, Storage, storage_for
from oocsolve.bench.records.sweep import BASELINE, Sweep, Trial, listed
from oocsolve.bench.reporting.study import Study
from oocsolve.core.checks import check_number
from oocsolve.core.matrix import Matrix, OpenOptions, SparseMatrix
from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.core.types import PathLike
from oocsolve.driver.problem import OpenProblem, open_problem
from oocsolve.errors import BudgetError, InputError, StorageError
from oocsolve.paging.budget import default_memory

# The default budgets are the size of A divided by this number, and by its square. Both are small enough that paging
# decides the cost, and they are far enough apart to show what more memory gains.
_BUDGET_STEP = 4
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
) -> Study:
    """Solve one system in many ways, each in a new process with a cold cache, and report what each cost.

    Every method runs at every budget. At the first budget, row or column action also runs with one option
    changed at a time, and so does the baseline: Kaczmarz with rows sampled from the whole matrix. Naming any
    of `methods`, `rules`, `schedules`, `fractions` and `directions` sweeps only those that are named.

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
        budgets: Values of `memory`. The default is a quarter and a sixteenth of A.
        max_passes: The cap on each run's passes.
        time_limit: Seconds after which a run is verified and ended. The default is 30 cold passes, or 5 s.
        tol: As for `solve`.
        seed: For the runs, and for a problem that is given by name.
        storage: Where to estimate each run's cost: "nvme", "hdd", "object" (the default is all), or a `Storage`.
        transpose: As for `solve`.
        scratch: A folder for temporary files, and so the storage on which a gallery problem is measured.
        progress: Called with a line of text as each step begins.
    """
    check_number(max_passes, "max_passes", positive=True)
    folder = SolveOptions(tol=tol, time_limit=time_limit, seed=seed, scratch=scratch).scratch_folder
    sweep = Sweep.of(methods, rules, schedules, fractions, directions)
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
        opened = stack.enter_context(open_problem(A, b, None, OpenOptions(scratch=folder), transpose=transpose))
        matrix = opened.matrix
        say("Measuring the cold read speed")
        speed = measure_speed(matrix)
        if speed and speed.latency is not None and not speed.not_cold:
            targets.insert(0, Storage(HERE, speed.latency, speed.bandwidth))
        seconds = time_limit or _default_time_limit(matrix, speed)
        task = Task(opened, float(tol), float(max_passes), float(seconds), int(seed), folder)
        trials = sweep.trials(sizes or _default_budgets(opened))
        runs = _run_all(task, trials, say, named=methods is not None)
    return Study(
        name=matrix.name if made is None else made.name,
        shape=matrix.shape,
        format=matrix.layout.format,
        nbytes=_nbytes(matrix),
        tol=task.tol,
        max_passes=task.max_passes,
        time_limit=task.time_limit,
        seed=task.seed,
        read_speed=speed,
        storage=tuple(targets),
        runs=runs,
        paths=matrix.paths + opened.rhs.matrix.paths if made is None else (),
    )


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
        if trial.method == "coordinate" and not named and _scatters_columns(task.problem.matrix):
            reason = "A is stored by row, so reading columns takes one request per row. Name this method to run it."
            runs.append(Run(trial, SKIPPED, reason))
            continue
        try:
            runs.append(_run(task, trial))
        except StorageError as error:
            failure = failure or error
            runs.append(Run(trial, FAILED, str(error)))
    if failure and not any(run.measured for run in runs):
        raise failure
    return tuple(runs)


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
    methods: tuple[str, ...] = ()
    try:
        if trial.method != BASELINE:
            matrix, rhs = task.problem.matrix, task.problem.rhs.matrix
            planned = plan(matrix, rhs, method=trial.solver, memory=trial.memory, scratch=task.scratch)
            methods = (planned.method, *planned.fallbacks)
    except BudgetError as error:
        reason = f"Needs a budget of {format_size(error.needed)}." if error.needed else str(error)
        return Run(trial, SKIPPED, reason)
    except InputError as error:
        return Run(trial, SKIPPED, str(error))
    try:
        return measure_apart(task, trial, methods)
    except BudgetError as error:
        return Run(trial, SKIPPED, str(error))


def _default_budgets(problem: OpenProblem) -> list[int]:
    """A quarter and a sixteenth of the size of A, leaving out a budget that is too small for row action.

    The first is capped at the default budget of `solve`. If neither is enough, the result is the smallest budget in
    which row action runs.
    """
    first = min(_nbytes(problem.matrix) // _BUDGET_STEP, default_memory())
    budgets: list[int] = []
    for size in (first, first // _BUDGET_STEP):
        memory = parse_size(format_size(max(size, 1)))
        try:
            plan(problem.matrix, problem.rhs.matrix, method="kaczmarz", memory=memory)
        except BudgetError as error:
            return budgets or [error.needed or memory]
        budgets.append(memory)
    return budgets


def _default_time_limit(matrix: Matrix, speed: ReadSpeed | None) -> int:
    one_pass = _nbytes(matrix) / speed.bandwidth if speed and speed.bandwidth else 0.0
    return max(_LEAST_SECONDS, math.ceil(_TIMED_PASSES * one_pass))


def _nbytes(matrix: Matrix) -> int:
    if isinstance(matrix, SparseMatrix):
        return (matrix.layout.nonzeros or 0) * (matrix.dtype.itemsize + matrix.index_dtype.itemsize)
    return matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize
