"""What solve and plan do."""

import dataclasses
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from oocsolve.cli import summary
from oocsolve.cli.outputs import Outputs, claim_outputs
from oocsolve.cli.request import Request
from oocsolve.cli.terminal import Signalled, log_json, print_json, say
from oocsolve.driver.settings import Callback, Settings
from oocsolve.errors import InputError
from oocsolve.job import Job, access_for, open_job
from oocsolve.paging.meter import Meter
from oocsolve.result import Progress, Result, finite_or_none
from oocsolve.storage.address import parse_address
from oocsolve.storage.open import expand, open_source
from oocsolve.storage.output import check_output
from oocsolve.storage.output.locks import taking_turns

_NOT_CONVERGED = 3
_LOG_SECONDS = 0.5


def run_plan(request: Request) -> None:
    with request.settings() as settings, _opened(request, settings, dry=True) as job:
        if request.as_json:
            print_json(job.course.plan.to_dict())
        else:
            print(summary.of_plan(job.course.plan))


def run_solve(request: Request) -> int:
    """The exit code."""
    with request.settings() as settings:
        Outputs.check(request, _named_files(request))  # Before a table is parsed, which can take long.
        result, outputs, layout = (_solve if request.state is None else _grow)(request, settings)
        written = outputs.write(request, settings, result)
    code = 0 if result.converged else _NOT_CONVERGED
    report: dict[str, Any] = result.to_dict() | {
        "layout": layout,
        "column_names": result.column_names,
        "output": request.output if written else None,
        "exit_code": code,
    }
    if request.log_json:
        log_json(event="result", **report)
    else:
        say(summary.of_result(result, layout, request.output, written=written))
    shown = request.output is None and (result.converged or request.keep_unconverged)
    if request.as_json:
        print_json(report | {"x": summary.listed(result.x) if shown else None})
    elif shown:
        print(summary.of_solution(result))
    return code


@contextmanager
def _opened(request: Request, settings: Settings, *, dry: bool = False) -> Iterator[Job]:
    meter = Meter()
    with (
        request.sources(request.a, request.b, access_for(settings, meter)) as (a, b),
        open_job(a, b, settings, meter=meter, dry=dry) as job,
    ):
        yield job


def _solve(request: Request, settings: Settings) -> tuple[Result, Outputs, str]:
    with _opened(request, settings) as job:
        outputs = Outputs.check(request, job.problem.matrix.paths + job.problem.rhs.matrix.paths)
        claim_outputs(request)
        plan = job.course.plan
        if request.log_json:
            log_json(event="plan", **plan.to_dict())
        last = [Progress(plan.method, 0.0, 0, 0.0, 1.0)]
        observers: list[Callback] = [lambda entry: last.__setitem__(0, entry)]
        try:
            return (job.run(observers + [_json_logger()] * request.log_json, outputs.residuals), outputs, plan.layout)
        except Signalled as stop:
            stop.report |= {"method": last[0].method, "io": dataclasses.asdict(job.meter.reading())}
            stop.advice = " Run the same command again to carry on from the checkpoint." * bool(request.checkpoint)
            raise


def _grow(request: Request, settings: Settings) -> tuple[Result, Outputs, str]:
    """Fold each file into the saved fit, and solve."""
    from oocsolve.fit import LeastSquares

    assert request.state is not None
    for flag in ("checkpoint", "time_limit", "max_passes", "scheduler", "residuals", "plot"):
        if getattr(request, flag) is not None:
            raise InputError(
                f"--{flag.replace('_', '-')} cannot be used with --state, which reads each row once, here."
            )
    if settings.chosen is not None and settings.chosen.name != "qr":
        raise InputError(f"--state keeps the factor of the method qr, so it cannot use {settings.chosen.name}.")
    path = check_output(request.state, overwrite=True, inputs=_named_files(replace(request, state=None)))
    with taking_turns(path):
        exists = path.exists() or request.a is None
        fit = LeastSquares.load(path, memory=request.memory) if exists else LeastSquares(memory=request.memory)
        meter, before, read = Meter(), fit.rows, 0
        access = access_for(settings, meter)
        for a, b in _parts(request, settings):
            with ExitStack() as stack:
                sources = stack.enter_context(request.sources(a, b, access))
                matrix, rhs = (stack.enter_context(open_source(source, access)) for source in sources)
                Outputs.check(request, matrix.paths + rhs.paths)
                matrix = matrix.transposed() if request.transpose else matrix
                passes = fit.io.passes
                added = fit.add(matrix, rhs, once=True, scratch=request.scratch)
                read += fit.io.passes > passes
                if added < matrix.shape[0]:
                    say(
                        f"Note: {matrix.shape[0] - added:,} rows of {matrix.name} are in the fit already, "
                        "and are not counted again."
                    )
        if request.a is not None:
            fit.save(path)
    result = fit.solve(request.ridge, x0=request.x0, tol=request.tol)
    meter.add(replace(result.io, passes=result.io.passes / max(read, 1)))  # In passes over tonight's files together.
    result = replace(result, io=meter.reading())
    return (
        result,
        Outputs.check(request, _named_files(request)),
        f"{fit.rows - before:,} new rows added to {request.state}",
    )


def _parts(request: Request, settings: Settings) -> list[tuple[str, str | None]]:
    """Files are added one by one, so that a pattern may match last night's too."""
    if request.a is None:
        return []
    access = access_for(settings, Meter())
    matrices = expand(request.a, access)
    sides = [None] * len(matrices) if request.b is None else expand(request.b, access)
    if len(sides) != len(matrices):
        raise InputError(
            f"With --state, each file of A needs its own b, but there are {len(matrices)} and {len(sides)}."
        )
    return list(zip(matrices, sides, strict=True))


def _named_files(request: Request) -> list[Path]:
    addresses = [parse_address(text) for text in (request.a, request.b, request.x0) if text is not None]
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
