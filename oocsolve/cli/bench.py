"""The command `oocsolve bench`, which runs the I/O-cost study."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from oocsolve.cli.terminal import plain, print_json, say

if TYPE_CHECKING:
    from oocsolve.bench import Storage

_T = TypeVar("_T")


def bench(
    matrix: Annotated[str | None, typer.Argument(metavar="A", help="The matrix: PATH or PATH::KEY.")] = None,
    rhs: Annotated[str | None, typer.Argument(metavar="B", help="The right-hand side.")] = None,
    problem: Annotated[
        str | None, typer.Option(metavar="NAME", help="In place of A and B: gaussian, sparse, ct, ...")
    ] = None,
    rows: Annotated[int | None, typer.Option(metavar="N", help="The problem's height.")] = None,
    columns: Annotated[int | None, typer.Option(metavar="N", help="The problem's width.")] = None,
    noise: Annotated[float | None, typer.Option(metavar="SHARE", help="The problem's noise, relative to b.")] = None,
    condition: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="The condition number of the problem 'conditioned'.")
    ] = None,
    per_row: Annotated[
        int | None, typer.Option(metavar="N", help="Entries in each row of 'sparse' or 'fixed_effects'.")
    ] = None,
    methods: Annotated[
        str | None, typer.Option(metavar="LIST", help="Some of auto,kaczmarz,coordinate,lsqr,qr,lu,cholesky,block_cg")
    ] = None,
    rules: Annotated[
        str | None, typer.Option(metavar="LIST", help="Such as random_cyclic,uniform,max_distance")
    ] = None,
    schedules: Annotated[str | None, typer.Option(metavar="LIST", help="Some of cyclic,shuffled,greedy")] = None,
    fractions: Annotated[str | None, typer.Option(metavar="LIST", help="Such as 0.1,0.5,0.9")] = None,
    directions: Annotated[str | None, typer.Option(metavar="LIST", help="Such as auto,0,32")] = None,
    budgets: Annotated[
        str | None, typer.Option(metavar="LIST", help="Such as 2GB,512MB. By default, 1/4 and 1/16 of A.")
    ] = None,
    max_passes: Annotated[float, typer.Option(metavar="N", help="Each run's cap on passes.")] = 100,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Each run's cap on time. By default, 30 cold passes, or 5 s."),
    ] = None,
    tol: Annotated[float, typer.Option(metavar="T", help="The tolerance.")] = 1e-8,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed, also of a gallery problem.")] = 0,
    transpose: Annotated[bool, typer.Option("--transpose", help="Use the transpose of A.")] = False,
    scratch: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Where to put temporary files and a gallery problem.")
    ] = None,
    storage: Annotated[
        str, typer.Option(metavar="LIST", help="Kinds of storage to estimate each run's cost on.")
    ] = "nvme,hdd,object",
    latency: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Your own storage: the time for a request.")
    ] = None,
    bandwidth: Annotated[str | None, typer.Option(metavar="SIZE", help="Your own storage: bytes a second.")] = None,
    price: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="Your own storage: the price of a request.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a row for each run.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report with plots.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing --csv and --html files.")] = False,
) -> None:
    """Measure which method and settings cost least on your matrix and your storage.

    Lists are comma-separated. Naming any of --methods, --rules, --schedules, --fractions and --directions
    sweeps only those that are named.
    """
    from oocsolve import gallery
    from oocsolve.bench import study
    from oocsolve.core.matrix import OpenOptions
    from oocsolve.errors import InputError
    from oocsolve.storage.opening.sources import open_source

    made = None
    if problem is not None:
        made = gallery.problem(
            problem, rows, columns, noise=noise or 0.0, condition=condition, per_row=per_row, seed=seed
        )
    elif any(value is not None for value in (rows, columns, noise, condition, per_row)):
        raise InputError("--rows, --columns, --noise, --condition and --per-row need --problem.")
    with ExitStack() as stack:
        # A and b are opened here, because only then are their files known, which no output may replace.
        A, b = (
            None if address is None else stack.enter_context(open_source(address, OpenOptions(scratch=scratch)))
            for address in (matrix, rhs)
        )
        _check_outputs(csv, html, overwrite, [path for source in (A, b) if source for path in source.paths])
        found = study(
            A,
            b,
            problem=made,
            methods=_split(methods, "--methods", str),
            rules=_split(rules, "--rules", str),
            schedules=_split(schedules, "--schedules", str),
            fractions=_split(fractions, "--fractions", float),
            directions=_split(directions, "--directions", lambda word: None if word == "auto" else int(word)),
            budgets=_split(budgets, "--budgets", str),
            max_passes=max_passes,
            time_limit=time_limit,
            tol=tol,
            seed=seed,
            storage=[*(_split(storage, "--storage", str) or ()), *_own_storage(latency, bandwidth, price)],
            transpose=transpose,
            scratch=scratch,
            progress=say,
        )
    say("")
    # The table comes first, so that a file that cannot be written does not lose the measurements.
    print(plain(str(found)), file=sys.stderr if as_json else sys.stdout, flush=True)
    if csv is not None:
        found.write_csv(csv, overwrite=overwrite)
    if html is not None:
        found.write_html(html, overwrite=overwrite)
    if as_json:
        print_json(found.to_dict())


def _check_outputs(csv: Path | None, html: Path | None, overwrite: bool, inputs: list[Path]) -> None:
    """Raise an error before the study begins if a report could not be written."""
    from oocsolve.bench.reporting.figures import require_matplotlib
    from oocsolve.errors import InputError
    from oocsolve.storage.output import check_output

    targets = [check_output(path, overwrite=overwrite, inputs=inputs) for path in (csv, html) if path]
    if len(set(targets)) < len(targets):
        raise InputError("--csv and --html name the same file. Give each its own.")
    if html is not None:
        require_matplotlib()


def _split(text: str | None, flag: str, parse: Callable[[str], _T]) -> list[_T] | None:
    """Parse the comma-separated value of a flag. Return None if the flag was not given."""
    from oocsolve.errors import InputError

    if text is None:
        return None
    try:
        return [parse(word.strip()) for word in text.split(",") if word.strip()]
    except ValueError:
        example = "auto,0,32" if flag == "--directions" else "0.1,0.5"
        raise InputError(f"{flag} cannot take {text!r}. Give a list like {example}.") from None


def _own_storage(latency: float | None, bandwidth: str | None, price: float | None) -> "list[Storage]":
    """The storage that --latency, --bandwidth and --price describe, or an empty list if none was given."""
    from oocsolve.bench import Storage
    from oocsolve.core.sizes import parse_size
    from oocsolve.errors import InputError

    if latency is None and bandwidth is None and price is None:
        return []
    if latency is None or bandwidth is None:
        raise InputError("Your own storage needs both figures, as in --latency 0.005 --bandwidth 200MB.")
    return [Storage("given", latency, parse_size(bandwidth.removesuffix("/s")), price or 0.0)]
