"""oocsolve solve and oocsolve plan: the flags that they have beside the declared options of a solve."""

from pathlib import Path
from typing import Annotated, Any

import typer

from oocsolve.cli import flags, table_flags
from oocsolve.cli.flags import flag

_SHARED = (
    flag(
        "scheduler",
        str,
        "ADDRESS",
        "Run passes on the Dask cluster with this scheduler. --memory is then for each worker.",
    ),
    flag("lower", str, "BOUND", "Keep x at or above this: a number, or the address of one for each column of A."),
    flag("upper", str, "BOUND", "Keep x at or below this, given in the same way."),
    flag(
        "fraction",
        float,
        "F",
        "kaczmarz, coordinate: leave a group at this share of its first residual. By default, 0.5.",
    ),
    flag(
        "rule",
        str,
        "NAME",
        "kaczmarz, coordinate: how rows are picked in a group. By default, random_cyclic. A wrong name lists all.",
    ),
    flag(
        "schedule", str, "NAME", "kaczmarz, coordinate: the order of groups: cyclic (the default), shuffled or greedy."
    ),
    flag(
        "directions", int, "N", "kaczmarz, coordinate: moves to remember. By default, what fits; 0 is the plain method."
    ),
    *table_flags.ALL,
)
"""The flags that both commands have beside the declared options."""


@flags.with_shared_flags(*flags.declared(planning=False), *_SHARED)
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
    as_json: flags.Json = False,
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


@flags.with_shared_flags(*flags.declared(planning=True), *_SHARED)
def plan(a: flags.A = None, b: flags.B = None, as_json: flags.Json = False, **shared: Any) -> None:
    """Say what solve would run, why, and at what cost, from the metadata alone."""
    given = dict(locals())
    from oocsolve.cli.request import Request
    from oocsolve.cli.solving import run_plan

    run_plan(Request.of(**given))
