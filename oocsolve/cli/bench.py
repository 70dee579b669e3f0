"""The command `oocsolve bench`, which runs the I/O-cost study."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from oocsolve.cli import flags, table_flags
from oocsolve.cli.terminal import plain, print_json, say

if TYPE_CHECKING:
    from oocsolve.bench import Storage
    from oocsolve.core.matrix import Matrix, OpenOptions
    from oocsolve.storage.tables import TableOptions

_T = TypeVar("_T")
_EXAMPLES = {
    "--directions": "auto,0,32",
    "--fractions": "0.1,0.5",
    "--workers": "auto,1,4",
    "--working-copies": "yes,no",
}


@flags.with_shared_flags(*table_flags.ALL)
def bench(
    matrix: Annotated[str | None, typer.Argument(metavar="A", help="The matrix: PATH, PATH::KEY or a table.")] = None,
    rhs: Annotated[
        str | None, typer.Argument(metavar="B", help="The right-hand side. A table has --target instead.")
    ] = None,
    problem: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A test problem in place of A and B. oocsolve generate lists them."),
    ] = None,
    rows: Annotated[int | None, typer.Option(metavar="N", help="The number of rows of the test problem.")] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            metavar="N|NAME,...", help="The number of columns of the test problem, or a table's columns for A."
        ),
    ] = None,
    noise: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The noise in the test problem's b, relative to Ax.")
    ] = None,
    condition: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="The condition number of the problem 'conditioned'.")
    ] = None,
    per_row: Annotated[
        int | None, typer.Option(metavar="N", help="Entries in each row of 'sparse' or 'fixed_effects'.")
    ] = None,
    methods: Annotated[
        str | None, typer.Option(metavar="LIST", help="Methods to try, such as auto,lsqr,qr. By default, all.")
    ] = None,
    rules: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Rules that pick rows, such as random_cyclic,uniform,max_distance."),
    ] = None,
    schedules: Annotated[
        str | None, typer.Option(metavar="LIST", help="Orders of the groups, of cyclic,shuffled,greedy.")
    ] = None,
    fractions: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Shares of its first residual at which to leave a group, such as 0.1,0.5."),
    ] = None,
    directions: Annotated[
        str | None, typer.Option(metavar="LIST", help="Numbers of moves to remember, such as auto,0,32.")
    ] = None,
    workers: Annotated[str | None, typer.Option(metavar="LIST", help="Numbers of threads, such as auto,1,4.")] = None,
    working_copies: Annotated[
        str | None, typer.Option(metavar="LIST", help="Whether a run may make a working copy of A: yes, no or yes,no.")
    ] = None,
    budgets: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="Memory budgets, such as 2GB,512MB. By default, 1/4 and 1/16 of A, and what qr needs."
        ),
    ] = None,
    max_passes: Annotated[float, typer.Option(metavar="N", help="Each run's cap on passes.")] = 100,
    time_limit: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Each run's cap on time, such as 90s. By default, 30 cold passes, or 5 s."),
    ] = None,
    tol: Annotated[float, typer.Option(metavar="T", help="The tolerance.")] = 1e-8,
    ridge: Annotated[float, typer.Option(metavar="L", help="Minimise |b - Ax|^2 + ridge |x|^2 in every run.")] = 0.0,
    repeats: Annotated[
        int, typer.Option(metavar="N", help="How often to time the defaults and their close rivals.")
    ] = 3,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the runs, and of a test problem.")] = 0,
    transpose: Annotated[bool, typer.Option("--transpose", help="Use the transpose of A.")] = False,
    scratch: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Where to put temporary files and a test problem.")
    ] = None,
    storage_options: flags.StorageOptions = None,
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
    currency: Annotated[str, typer.Option(metavar="NAME", help="Your own storage: the unit of --price.")] = "USD",
    as_json: flags.Json = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a row for each run.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report with plots.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing --csv and --html files.")] = False,
    **shared: Any,
) -> None:
    """Measure which method and settings cost least on your matrix and your storage.

    Lists are comma-separated. If any of --methods, --rules, --schedules, --fractions and --directions is given,
    only the settings that are given are varied.
    """
    from oocsolve import gallery
    from oocsolve.bench import study
    from oocsolve.core.matrix import OpenOptions
    from oocsolve.errors import InputError
    from oocsolve.storage.tables import TableOptions

    made = None
    if problem is not None:
        made = gallery.problem(
            problem, rows, _width(columns), noise=noise or 0.0, condition=condition, per_row=per_row, seed=seed
        )
    elif any(value is not None for value in (rows, noise, condition, per_row)):
        raise InputError("--rows, --noise, --condition and --per-row need --problem.")
    elif columns and columns[-1].isdigit() and not shared["target"]:
        raise InputError("--columns takes a number only with --problem. For a table, give it names beside --target.")
    shared["columns"] = columns if problem is None else None
    table = TableOptions(**shared)
    with ExitStack() as stack:
        # A and b are opened here, because only then are their files known, which no output may replace.
        open_options = OpenOptions(storage_options=flags.storage_options(storage_options), scratch=scratch)
        A, b = _open_inputs(matrix, rhs, table, open_options, stack)
        _check_outputs(csv, html, overwrite, [path for source in (A, b) if source for path in source.paths])
        found = study(
            A,
            b,
            problem=made,
            methods=_split(methods, "--methods", flags.canonical),
            rules=_split(rules, "--rules", flags.canonical),
            schedules=_split(schedules, "--schedules", flags.canonical),
            fractions=_split(fractions, "--fractions", float),
            directions=_split(directions, "--directions", _count_or_auto),
            workers=_split(workers, "--workers", _count_or_auto),
            working_copies=_split(working_copies, "--working-copies", lambda word: bool(["no", "yes"].index(word))),
            budgets=_split(budgets, "--budgets", str),
            max_passes=max_passes,
            time_limit=flags.seconds(time_limit, "time_limit"),
            tol=tol,
            ridge=ridge,
            repeats=repeats,
            seed=seed,
            storage=[*(_split(storage, "--storage", str) or ()), *_own_storage(latency, bandwidth, price, currency)],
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


def _width(columns: list[str] | None) -> int | None:
    """The value of --columns for a gallery problem."""
    from oocsolve.errors import InputError

    try:
        return int(columns[-1]) if columns else None
    except ValueError:
        raise InputError("With --problem, --columns takes the number of columns, such as 1000.") from None


def _open_inputs(
    a: str | None, b: str | None, table: "TableOptions", options: "OpenOptions", stack: ExitStack
) -> "tuple[Matrix | None, Matrix | None]":
    """Open A and b, each of which is None if it was not given. If any table flag was given, A is parsed as a table."""
    from oocsolve.errors import InputError
    from oocsolve.storage.opening.sources import open_source
    from oocsolve.storage.opening.tables import open_table
    from oocsolve.storage.tables import TableOptions

    if a is not None and (b is None) != bool(table.target):
        raise InputError(
            "Give the right-hand side once: after A, as in system.h5::b, or for a table as --target COLUMN."
        )
    rhs = None if b is None else stack.enter_context(open_source(b, options))
    if table == TableOptions():
        return None if a is None else stack.enter_context(open_source(a, options)), rhs
    if a is None:
        raise InputError("The flags for tables need a table as A, as in: oocsolve bench wine.csv --target quality")
    parsed = stack.enter_context(open_table(a, table, options))
    for note in parsed.notes:
        say(f"Note: {note}")
    return parsed.A, parsed.b or rhs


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
        raise InputError(f"{flag} cannot take {text!r}. Give a list like {_EXAMPLES[flag]}.") from None


def _count_or_auto(word: str) -> int | None:
    return None if word == "auto" else int(word)


def _own_storage(latency: float | None, bandwidth: str | None, price: float | None, currency: str) -> "list[Storage]":
    """The storage that --latency, --bandwidth and --price describe, or an empty list if none was given."""
    from oocsolve.bench import Storage
    from oocsolve.core.sizes import parse_size
    from oocsolve.errors import InputError

    if latency is None and bandwidth is None and price is None:
        return []
    if latency is None or bandwidth is None:
        raise InputError("Your own storage needs both figures, as in --latency 0.005 --bandwidth 200MB.")
    return [Storage("given", latency, parse_size(bandwidth.removesuffix("/s")), price or 0.0, currency=currency)]
