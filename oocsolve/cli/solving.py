"""The work of the commands solve and plan, which is imported only when one of them runs."""

import dataclasses
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from oocsolve.api.job import Job, open_job, open_options_for
from oocsolve.api.ridges import as_path, path_options
from oocsolve.cli import flags, summary
from oocsolve.cli.outputs import Outputs, claim_outputs
from oocsolve.cli.request import Inputs, Request
from oocsolve.cli.terminal import Signalled, log_json, print_json, say
from oocsolve.core.counter import IOCounter
from oocsolve.core.options import OPTIONS, SolveOptions
from oocsolve.errors import InputError
from oocsolve.methods import chosen_method
from oocsolve.result import Callback, Progress, Result, finite_or_none
from oocsolve.storage.output import check_output
from oocsolve.storage.output.locks import taking_turns
from oocsolve.storage.stores.address import parse_address

_NOT_CONVERGED = 3
# --log-json writes routine progress at most this often, so that short steps do not flood the log.
_LOG_SECONDS = 0.5


@dataclass(frozen=True)
class _Outcome:
    """A result, with the outputs to write it to and the facts about the input that the summary shows."""

    result: Result
    outputs: Outputs
    layout: str
    dropped_rows: int


def run_plan(request: Request) -> None:
    with request.solve_options() as options, _opened(request, options, dry=True) as (job, _):
        if request.as_json:
            print_json(job.plan.summary.to_dict())
        else:
            print(summary.of_plan(job.plan.summary))


def run_solve(request: Request) -> int:
    """Solve, write the outputs and the summary, and return the exit code."""
    if request.keep_alike and request.state is None:
        raise InputError("--keep-alike is an option of --state. Without --state, every file is counted.")
    with request.solve_options() as options:
        Outputs.check(request, _named_files(request))  # Before a table is parsed, which can take long.
        outcome = (_solve if request.state is None else _grow)(request, options)
        result, layout = outcome.result, outcome.layout
        written = outcome.outputs.write(request, options, result)
    code = 0 if result.converged else _NOT_CONVERGED
    report: dict[str, Any] = result.to_dict() | {
        "layout": layout,
        "column_names": result.column_names,
        "dropped_rows": outcome.dropped_rows,
        "output": request.output if written else None,
        "exit_code": code,
    }
    if request.log_json:
        log_json(event="result", **report)
    elif request.quiet and result.converged:
        for warning in result.warnings:
            say(f"Warning: {warning}")
    else:
        say(summary.of_result(result, layout, request.output, written=written))
    shown = request.output is None and (result.converged or request.keep_unconverged)
    if request.as_json:
        print_json(report | {"x": summary.listed(result.x) if shown else None})
    elif shown:
        print(summary.of_solution(result))
    return code


@contextmanager
def _opened(request: Request, options: SolveOptions, *, dry: bool = False) -> Iterator[tuple[Job, Inputs]]:
    counter, options = IOCounter(), path_options(options, None) if request.chooses_ridge else options
    with (
        request.sources(request.a, request.b, open_options_for(options, counter)) as inputs,
        open_job(inputs.A, inputs.b, replace(options, weights=inputs.weights), counter=counter, dry=dry) as job,
    ):
        yield job, inputs


def _solve(request: Request, options: SolveOptions) -> _Outcome:
    with _opened(request, options) as (job, inputs):
        outputs = Outputs.check(request, (path for each in job.problem.inputs for path in each.paths))
        claim_outputs(request)
        plan = job.plan.summary
        if request.log_json:
            log_json(event="plan", **plan.to_dict())
        last = [Progress(plan.method, 0.0, 0, 0.0, 1.0)]
        observers: list[Callback] = [lambda entry: last.__setitem__(0, entry)]
        try:
            result = job.run(observers + [_json_logger()] * request.log_json, outputs.residuals)
        except Signalled as stop:
            stop.report |= {"method": last[0].method, "io": dataclasses.asdict(job.counter.reading())}
            stop.advice = " Run the same command again to carry on from the checkpoint." * bool(options.checkpoint)
            raise
        if request.chooses_ridge:
            result = as_path(result, has_penalty=options.penalty is not None)
        return _Outcome(result, outputs, plan.layout, inputs.dropped_rows)


def _grow(request: Request, options: SolveOptions) -> _Outcome:
    """Serve --state: add each file to the saved fit, and solve for all of its rows."""
    from oocsolve.cli.growing import add_files
    from oocsolve.regression.fit import LeastSquares

    assert request.state is not None
    if request.chooses_ridge:
        raise InputError(
            "--ridge auto cannot be used with --state, since it verifies each x on all of the rows. "
            "Run it on the files without --state, and then give --state the ridge that it chose."
        )
    given = [name for name, value in request.options.items() if value != OPTIONS[name].default]
    unusable = [name for name in given if (flag := OPTIONS[name].flag) and not flag.with_state]
    unusable += [
        name for name in ("scheduler", "residuals", "plot", "lower", "upper") if getattr(request, name) is not None
    ]
    if unusable:
        raise InputError(
            f"{flags.spelled(unusable[0])} cannot be used with --state, which reads each new row once on this machine "
            "and keeps only a summary of the rows. Leave it out, or solve from all of the files without --state."
        )
    if (chosen := chosen_method(options.method)) is not None and chosen.name != "qr":
        raise InputError(f"--state keeps the factor of the method qr, so it cannot use {chosen.name}.")
    path = check_output(request.state, overwrite=True, inputs=_named_files(replace(request, state=None)))
    with taking_turns(path):
        exists = path.exists() or request.a is None
        fit = LeastSquares.load(path, memory=options.memory) if exists else LeastSquares(memory=options.memory)
        counter, before = IOCounter(), fit.rows
        added = add_files(fit, request, open_options_for(options, counter))
        if request.a is not None:
            fit.save(path)
    result = fit.solve(options.ridge, x0=options.x0, tol=options.tol)
    # The passes are over all the files that this command read, taken together.
    counter.add(replace(result.io, passes=result.io.passes / max(added.files_read, 1)))
    return _Outcome(
        replace(result, io=counter.reading()),
        Outputs.check(request, _named_files(request)),
        f"{fit.rows - before:,} new rows added to {request.state}",
        added.dropped_rows,
    )


def _named_files(request: Request) -> list[Path]:
    """The local files that the command names as inputs, which no output may replace."""
    named = request.a, request.b, request.options["x0"], request.lower, request.upper
    addresses = [parse_address(text) for text in named if text is not None]
    return [Path(address.location) for address in addresses if not address.remote] + [*filter(None, [request.state])]


def _json_logger() -> Callback:
    logged = -_LOG_SECONDS

    def log(entry: Progress) -> None:
        nonlocal logged
        if entry.verified or entry.note or time.monotonic() - logged >= _LOG_SECONDS:
            logged = time.monotonic()
            figures = {
                name: finite_or_none(getattr(entry, name))
                for name in ("passes", "seconds", "relative_residual", "passes_left")
            }
            log_json(
                event="progress",
                method=entry.method,
                bytes_read=entry.bytes_read,
                verified=entry.verified,
                note=entry.note or None,
                **figures,
            )

    return log
