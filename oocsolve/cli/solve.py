"""oocsolve solve and oocsolve plan: their flags."""

from pathlib import Path
from typing import Annotated

import typer

from oocsolve.cli import flags, table_flags


def solve(
    a: flags.A = None,
    b: flags.B = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="PATH", help="Where x goes: x.npy, out.h5::x or out.zarr. By default, stdout."
        ),
    ] = None,
    memory: flags.Memory = None,
    method: flags.Method = "auto",
    tol: flags.Tol = 1e-8,
    ridge: flags.Ridge = 0.0,
    x0: flags.X0 = None,
    max_passes: flags.MaxPasses = None,
    transpose: flags.Transpose = False,
    strict: flags.Strict = False,
    as_json: flags.Json = False,
    log_json: Annotated[
        bool, typer.Option("--log-json", help="Write progress and messages to stderr as JSON lines.")
    ] = False,
    overwrite: flags.Overwrite = False,
    keep_unconverged: Annotated[
        bool, typer.Option("--keep-unconverged", help="Write x even if it did not converge.")
    ] = False,
    residuals: Annotated[
        str | None, typer.Option(metavar="PATH", help="Also write b - Ax, if x converges. It takes one more pass.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the run, as .png, .svg, .pdf or .html.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Save the run here. The same command then carries on from it.")
    ] = None,
    checkpoint_every: Annotated[float, typer.Option(metavar="SECONDS", help="Time between checkpoints.")] = 60.0,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Save the checkpoint and exit with code 3 after this long.")
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help=(
                "Add these rows to the fit saved in FILE, unless they are in it already, and solve for all of its rows."
            ),
        ),
    ] = None,
    keep_alike: Annotated[
        bool,
        typer.Option("--keep-alike", help="With --state, count a file even if one at another path has the same rows."),
    ] = False,
    scheduler: flags.Scheduler = None,
    storage_options: flags.StorageOptions = None,
    scratch: flags.Scratch = None,
    workers: flags.Workers = None,
    seed: flags.Seed = 0,
    group_rows: flags.GroupRows = None,
    fraction: flags.Fraction = None,
    rule: flags.Rule = None,
    schedule: flags.Schedule = None,
    directions: flags.Directions = None,
    target: table_flags.Target = None,
    columns: table_flags.Columns = None,
    intercept: table_flags.Intercept = False,
    drop_missing: table_flags.DropMissing = False,
    delimiter: table_flags.Delimiter = None,
    decimal: table_flags.Decimal = None,
    encoding: table_flags.Encoding = None,
    header_row: table_flags.HeaderRow = None,
) -> None:
    """Solve A x = b, exactly or by least squares, within a memory budget.

    Each option can also come from the environment: --max-passes from OOCSOLVE_MAX_PASSES, and so on.
    """
    given = dict(locals())
    from oocsolve.cli.request import Request
    from oocsolve.cli.solving import run_solve

    raise typer.Exit(run_solve(Request(**given)))


def plan(
    a: flags.A = None,
    b: flags.B = None,
    memory: flags.Memory = None,
    method: flags.Method = "auto",
    tol: flags.Tol = 1e-8,
    ridge: flags.Ridge = 0.0,
    x0: flags.X0 = None,
    max_passes: flags.MaxPasses = None,
    transpose: flags.Transpose = False,
    strict: flags.Strict = False,
    as_json: flags.Json = False,
    scheduler: flags.Scheduler = None,
    storage_options: flags.StorageOptions = None,
    scratch: flags.Scratch = None,
    workers: flags.Workers = None,
    seed: flags.Seed = 0,
    group_rows: flags.GroupRows = None,
    fraction: flags.Fraction = None,
    rule: flags.Rule = None,
    schedule: flags.Schedule = None,
    directions: flags.Directions = None,
    target: table_flags.Target = None,
    columns: table_flags.Columns = None,
    intercept: table_flags.Intercept = False,
    drop_missing: table_flags.DropMissing = False,
    delimiter: table_flags.Delimiter = None,
    decimal: table_flags.Decimal = None,
    encoding: table_flags.Encoding = None,
    header_row: table_flags.HeaderRow = None,
) -> None:
    """Say what solve would run, why, and at what cost, from the metadata alone."""
    given = dict(locals())
    from oocsolve.cli.request import Request
    from oocsolve.cli.solving import run_plan

    run_plan(Request(**given))
