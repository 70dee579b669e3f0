"""The commands `oocsolve generate` and `oocsolve demo`, which use the gallery of test problems."""

import math
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oocsolve.cli import flags
from oocsolve.cli.terminal import print_json, say, table
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.errors import InputError

if TYPE_CHECKING:
    from oocsolve.result import Result

# The demo's system has this many rows per column. Row action then needs about ten passes, at any size.
_DEMO_TALLNESS = 4
_DEMO_TOL = 1e-8
# The baseline is stopped after this many seconds, or after as long as the solve took if that is longer.
_BASELINE_SECONDS = 8
# The demo's system is well conditioned, so x is about as accurate as the residual.
_DEMO_ERROR = 1e-6


def generate(
    name: Annotated[
        str | None, typer.Argument(metavar="PROBLEM", help="The name of a test problem. Without one, list them.")
    ] = None,
    destination: Annotated[
        str | None,
        typer.Argument(metavar="DESTINATION", help="A .h5 file or .zarr store, to hold A, b and the true x."),
    ] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="PATH", help="Another way to give DESTINATION.")
    ] = None,
    rows: Annotated[int | None, typer.Option(metavar="N", help="Rows of A. By default, the problem's own.")] = None,
    columns: Annotated[int | None, typer.Option(metavar="N", help="Columns of A.")] = None,
    noise: Annotated[float, typer.Option(metavar="F", help="Add noise of this size, relative to Ax, to b.")] = 0.0,
    condition: Annotated[
        float | None, typer.Option(metavar="K", help="The condition number of the problem 'conditioned'.")
    ] = None,
    per_row: Annotated[
        int | None, typer.Option(metavar="N", help="Entries in each row of 'sparse' or 'fixed_effects'.")
    ] = None,
    seed: flags.Seed = 0,
    chunks: Annotated[
        str | None, typer.Option(metavar="ROWS,COLUMNS", help="The chunks of A. By default, those that suit solving.")
    ] = None,
    compression: Annotated[
        str | None, typer.Option(metavar="NAME", help="none (HDF5's default), gzip, lzf (HDF5), zstd (Zarr's default).")
    ] = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Write a test problem with a known answer, of any size, in bounded memory."""
    from oocsolve import gallery

    if name is None:
        listing = {key: entry.description for key, entry in gallery.PROBLEMS.items()}
        print_json({"problems": listing}) if as_json else print(table(list(listing.items())))
        return
    system = gallery.problem(name, rows, columns, noise=noise, condition=condition, per_row=per_row, seed=seed)
    if (place := destination or output) is None or (destination and output):
        raise InputError(f"Give one destination, as in: oocsolve generate {name} system.h5")
    try:
        shape = None if chunks is None else [int(size) for size in chunks.lower().replace("x", ",").split(",")]
    except ValueError:
        raise InputError(f"--chunks takes two whole numbers, such as 1000,500, not {chunks!r}.") from None
    with nullcontext() if quiet else _writing() as progress:
        system.write(place, overwrite=overwrite, chunks=shape, compression=compression, progress=progress)
    addresses = {key: f"{place}::{key}" for key in ("A", "b", "x")}
    if not quiet:
        size = f"{system.shape[0]}×{system.shape[1]} ({format_size(system.nbytes)})"
        say(f"Wrote {name}, {size}, with the true x at {addresses['x']}.")
        say(f"Next: oocsolve solve {shlex.join([addresses['A'], addresses['b']])} -o x.npy")
    if as_json:
        print_json({**addresses, "shape": system.shape})


def demo(
    size: Annotated[str, typer.Option(metavar="SIZE", help="The size of the matrix.")] = "250MB",
    scratch: flags.Scratch = None,
    as_json: flags.Json = False,
) -> None:
    """Generate a system, solve it in a tenth of its size, check x, and clean up.

    The method kaczmarz reads the file in groups of rows. The demo ends by showing its residual after each pass and
    its reads, beside those of plain Kaczmarz, which fetches one random row at a time.
    """
    import numpy as np

    from oocsolve import gallery
    from oocsolve.api.solving import plan, solve
    from oocsolve.cli import demo_report, summary
    from oocsolve.storage.stores.scratch import check_space

    nbytes = parse_size(size)
    if nbytes < 10_000_000:
        raise InputError("The demo needs a --size of at least 10MB.")
    n_cols = int((nbytes / 8 / _DEMO_TALLNESS) ** 0.5)
    system, memory = gallery.problem("gaussian", nbytes // (8 * n_cols), n_cols), nbytes // 10
    with tempfile.TemporaryDirectory(prefix="oocsolve-demo-", dir=check_space(scratch, nbytes * 11 // 10)) as folder:
        path, began = Path(folder) / "system.h5", time.monotonic()
        say(f"Writing a random {system.shape[0]}×{n_cols} system ({format_size(nbytes)}) to {path}")
        with _writing() as progress:
            system.write(path, progress=progress)
        say(f"That took {time.monotonic() - began:.1f} s. Solving it within {format_size(memory)} of memory:")
        A, b = f"{path}::A", f"{path}::b"
        # The method is named, since auto may factor a system this small. With no copy, each pass reads the file.
        options: dict[str, Any] = {"method": "kaczmarz", "memory": memory, "tol": _DEMO_TOL, "working_copy": False}
        paging = plan(A, b, **options)
        say(
            f"Row action loads {paging.groups:,} groups of up to {paging.group_rows:,} rows in turn, and stays on each "
            "until its residual has halved."
        )
        result = solve(A, b, **options, progress=True, check=False)
        say(summary.of_result(result, "HDF5", None, written=False))
        say("Running the baseline on the same file.")
        baseline = _baseline(A, b, memory, max(_BASELINE_SECONDS, result.seconds))
    error = float(np.linalg.norm(result.x - system.x) / np.linalg.norm(system.x))
    right = result.converged and error <= _DEMO_ERROR
    say(
        f"x {'matches' if right else 'does NOT match'} the true solution: the relative error is {error:.1e}. "
        "The file is deleted."
    )
    say("\n" + demo_report.comparison(result, baseline))
    if as_json:
        solved, plain = (
            run.to_dict() | {"residual_by_pass": demo_report.residuals_by_pass(run)} for run in (result, baseline)
        )
        print_json(solved | {"relative_error": error, "baseline": plain})
    raise typer.Exit(0 if right else 3)


def _baseline(A: str, b: str, memory: int, seconds: float) -> "Result":
    from oocsolve.bench.measuring.baseline import run_baseline
    from oocsolve.core.matrix import OpenOptions
    from oocsolve.driver.problem import open_problem

    with open_problem(A, b, None, OpenOptions()) as problem:
        return run_baseline(problem, memory=memory, tol=_DEMO_TOL, max_passes=math.inf, time_limit=seconds, seed=0)


@contextmanager
def _writing() -> Iterator[Callable[[float], object] | None]:
    """Yield a callback that draws a progress bar, or None if stderr is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("writing", total=1)
        yield lambda fraction: bar.update(task, completed=fraction)
