"""oocsolve bench."""

import json
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

if TYPE_CHECKING:
    from oocsolve.bench import Storage

_T = TypeVar("_T")

_PROBLEM = "A gallery problem"
_SWEEP = "What to sweep (comma-separated; naming any of the first five leaves out the others)"
_RUNS = "Each run"
_PROJECTION = "Storage to project onto"
_OUTPUT = "Output"


def _option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def bench(
    matrix: Annotated[str | None, typer.Argument(metavar="A", help="The matrix: PATH or PATH::KEY.")] = None,
    rhs: Annotated[str | None, typer.Argument(metavar="B", help="The right-hand side.")] = None,
    problem: Annotated[str | None, _option(_PROBLEM, "NAME", "In place of A and B: gaussian, sparse, ct, ...")] = None,
    rows: Annotated[int | None, _option(_PROBLEM, "N", "Its height.")] = None,
    columns: Annotated[int | None, _option(_PROBLEM, "N", "Its width.")] = None,
    noise: Annotated[float | None, _option(_PROBLEM, "SHARE", "The noise in b, relative to b.")] = None,
    condition: Annotated[float | None, _option(_PROBLEM, "NUMBER", "For conditioned.")] = None,
    per_row: Annotated[int | None, _option(_PROBLEM, "N", "Entries in a row, for sparse.")] = None,
    methods: Annotated[str | None, _option(_SWEEP, "LIST", "auto,kaczmarz,coordinate,lsqr,qr,lu")] = None,
    rules: Annotated[str | None, _option(_SWEEP, "LIST", "Such as random_cyclic,uniform,max_distance")] = None,
    schedules: Annotated[str | None, _option(_SWEEP, "LIST", "cyclic,shuffled,greedy")] = None,
    fractions: Annotated[str | None, _option(_SWEEP, "LIST", "Such as 0.1,0.5,0.9")] = None,
    directions: Annotated[str | None, _option(_SWEEP, "LIST", "Such as auto,0,32")] = None,
    budgets: Annotated[str | None, _option(_SWEEP, "LIST", "Such as 2GB,512MB. By default, 1/4 and 1/16 of A.")] = None,
    max_passes: Annotated[float, _option(_RUNS, "N", "The cap on passes.")] = 100,
    time_limit: Annotated[
        float | None, _option(_RUNS, "SECONDS", "The cap on time. By default, 30 cold passes, or 5 s.")
    ] = None,
    tol: Annotated[float, _option(_RUNS, "T", "The tolerance.")] = 1e-8,
    seed: Annotated[int, _option(_RUNS, "N", "The seed, also of a gallery problem.")] = 0,
    transpose: Annotated[bool, _option(_RUNS, None, "Use the transpose of A.", "--transpose")] = False,
    scratch: Annotated[
        Path | None, _option(_RUNS, "FOLDER", "Where to put temporary files and a gallery problem.")
    ] = None,
    storage: Annotated[str, _option(_PROJECTION, "LIST", "Built-in kinds.")] = "nvme,hdd,object",
    latency: Annotated[float | None, _option(_PROJECTION, "SECONDS", "Your own: time for a request.")] = None,
    bandwidth: Annotated[str | None, _option(_PROJECTION, "SIZE", "Your own: bytes a second.")] = None,
    price: Annotated[float | None, _option(_PROJECTION, "AMOUNT", "Your own: price of a request.")] = None,
    as_json: Annotated[bool, _option(_OUTPUT, None, "Print one JSON object on stdout.", "--json")] = False,
    csv: Annotated[Path | None, _option(_OUTPUT, "FILE", "Write a row for each run.")] = None,
    html: Annotated[Path | None, _option(_OUTPUT, "FILE", "Write a report with plots.")] = None,
    overwrite: Annotated[bool, _option(_OUTPUT, None, "Replace those files.", "--overwrite")] = False,
) -> None:
    """Measure which method and settings cost least on your matrix and your storage."""
    from oocsolve import gallery
    from oocsolve.bench import study
    from oocsolve.errors import InputError
    from oocsolve.storage.base import Access
    from oocsolve.storage.open import open_source

    made = None
    if problem is not None:
        made = gallery.problem(
            problem, rows, columns, noise=noise or 0.0, condition=condition, per_row=per_row, seed=seed
        )
    elif any(value is not None for value in (rows, columns, noise, condition, per_row)):
        raise InputError("--rows, --columns, --noise, --condition and --per-row need --problem.")
    with ExitStack() as stack:
        # They are opened here because only then is it known which files the outputs must keep clear of.
        A, b = (
            None if address is None else stack.enter_context(open_source(address, Access(scratch=scratch)))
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
            progress=lambda line: print(line, file=sys.stderr),
        )
    print(file=sys.stderr)
    # The table comes first, so that a file that cannot be written does not lose the measurements.
    print(found, file=sys.stderr if as_json else sys.stdout, flush=True)
    if csv is not None:
        found.write_csv(csv, overwrite=overwrite)
    if html is not None:
        found.write_html(html, overwrite=overwrite)
    if as_json:
        print(json.dumps(found.to_dict(), allow_nan=False))


def _check_outputs(csv: Path | None, html: Path | None, overwrite: bool, inputs: list[Path]) -> None:
    from oocsolve.bench.plots import require_matplotlib
    from oocsolve.errors import InputError
    from oocsolve.storage.output import check_output

    targets = [check_output(path, overwrite=overwrite, inputs=inputs) for path in (csv, html) if path]
    if len(set(targets)) < len(targets):
        raise InputError("--csv and --html name the same file. Give each its own.")
    if html is not None:
        require_matplotlib()


def _split(text: str | None, flag: str, parse: Callable[[str], _T]) -> list[_T] | None:
    from oocsolve.errors import InputError

    if text is None:
        return None
    try:
        return [parse(word.strip()) for word in text.split(",") if word.strip()]
    except ValueError:
        example = "auto,0,32" if flag == "--directions" else "0.1,0.5"
        raise InputError(f"{flag} cannot take {text!r}. Give a list like {example}.") from None


def _own_storage(latency: float | None, bandwidth: str | None, price: float | None) -> "list[Storage]":
    from oocsolve.bench import Storage
    from oocsolve.errors import InputError
    from oocsolve.sizes import parse_size

    if latency is None and bandwidth is None and price is None:
        return []
    if latency is None or bandwidth is None:
        raise InputError("Your own storage needs both figures, as in --latency 0.005 --bandwidth 200MB.")
    return [Storage("given", latency, parse_size(bandwidth.removesuffix("/s")), price or 0.0)]
