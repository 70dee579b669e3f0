"""oocsolve solve and oocsolve plan: the flags that they have beside the declared options of a solve."""

from pathlib import Path
from typing import Annotated, Any

import typer

from oocsolve.cli import flags, table_flags


def _common(
    as_json: flags.Json = False,
    scheduler: flags.Scheduler = None,
    lower: flags.Lower = None,
    upper: flags.Upper = None,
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
    time_unit: table_flags.TimeUnit = None,
) -> None:
    """The flags that both commands have beside the declared options. Only this signature is used."""


@flags.with_shared_flags(_common, planning=False)
def solve(
    a: flags.A = None,
    b: flags.B = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="Where x goes: x.npy, out.h5::x, out.zarr, x.csv, x.json or x.parquet. By default, stdout.",
        ),
    ] = None,
    log_json: Annotated[
        bool, typer.Option("--log-json", help="Write progress and messages to stderr as JSON lines.")
    ] = False,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
    keep_unconverged: Annotated[
        bool, typer.Option("--keep-unconverged", help="Write x even if it did not converge.")
    ] = False,
    residuals: Annotated[
        str | None, typer.Option(metavar="PATH", help="Also write b - Ax, if x converges. It takes one more pass.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the run, or the curve of --ridge auto, as .png, .svg, .pdf or .html."),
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
    **shared: Any,
) -> None:
    """Solve A x = b, exactly or by least squares, within a memory budget.

    Each option can also come from the environment: --max-passes from OOCSOLVE_MAX_PASSES, and so on.
    """
    given = dict(locals())
    from oocsolve.cli.request import Request
    from oocsolve.cli.solving import run_solve

    raise typer.Exit(run_solve(Request.of(**given)))


@flags.with_shared_flags(_common, planning=True)
def plan(a: flags.A = None, b: flags.B = None, **shared: Any) -> None:
    """Say what solve would run, why, and at what cost, from the metadata alone."""
    given = dict(locals())
    from oocsolve.cli.request import Request
    from oocsolve.cli.solving import run_plan

    run_plan(Request.of(**given))
