"""The flags that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from oocsolve.errors import InputError

A = Annotated[
    str | None,
    typer.Argument(
        metavar="A",
        show_default=False,
        help="The matrix: PATH::KEY, a URL, a quoted pattern of files to stack, or a table.",
    ),
]
B = Annotated[
    str | None,
    typer.Argument(
        metavar="B", show_default=False, help="The right-hand side, given the same way. A table has --target instead."
    ),
]
Memory = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help="The memory budget, such as 512MB or 2GiB. By default, half of what is available."
    ),
]
Method = Annotated[str, typer.Option(metavar="NAME", help="auto, kaczmarz, coordinate, lsqr, qr or lu.")]
Tol = Annotated[
    float,
    typer.Option(metavar="T", help="Stop at |b - Ax| <= T |b|, or when x is a least-squares solution to within T."),
]
Ridge = Annotated[float, typer.Option(metavar="L", help="Minimise |b - Ax|^2 + L |x|^2.")]
X0 = Annotated[
    str | None, typer.Option("--x0", metavar="PATH", help="Start here, and return the solution nearest to it.")
]
MaxPasses = Annotated[
    float | None, typer.Option(metavar="N", help="Give up after this many passes over A, verification included.")
]
GroupRows = Annotated[
    int | None, typer.Option(metavar="N", help="Rows in a group. By default, what the budget and the chunks suggest.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The seed of all random choices.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Threads to use. By default, one for each core.")]
Scratch = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="Where to put temporary files. By default, the system's folder.")
]
Transpose = Annotated[
    bool,
    typer.Option(
        "--transpose", help="Use the transpose of A, for a file that was written by column and does not say so."
    ),
]
Strict = Annotated[
    bool, typer.Option("--strict", help="Refuse missing chunks, which otherwise read as the fill value.")
]
StorageOptions = Annotated[
    str | None, typer.Option(metavar="JSON", help='Options of fsspec for remote data, such as {"anon": true}.')
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Run passes on the Dask cluster with this scheduler. --memory is then for each worker."
    ),
]
Fraction = Annotated[
    float | None,
    typer.Option(metavar="F", help="kaczmarz, coordinate: leave a group at this share of its first residual (0.5)."),
]
Rule = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="kaczmarz, coordinate: how rows are picked in a group (random_cyclic). A wrong name lists all.",
    ),
]
Schedule = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="kaczmarz, coordinate: the order of groups: cyclic (the default), shuffled or greedy."
    ),
]
Directions = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="kaczmarz, coordinate: moves to remember. By default, what fits; 0 is the plain method."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]


def storage_options(text: str | None) -> dict[str, Any] | None:
    """The text may hold credentials, so no error repeats it."""
    if text is None:
        return None
    try:
        options = json.loads(text)
    except (ValueError, RecursionError):
        options = None
    if not isinstance(options, dict):
        raise InputError('--storage-options must be a JSON object, such as {"anon": true}.')
    return options
