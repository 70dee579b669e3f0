"""oocsolve info."""

import dataclasses
import shlex
from typing import Annotated

import typer

from oocsolve.cli import flags
from oocsolve.cli.terminal import plain, print_json, say, table
from oocsolve.sizes import format_size


def info(
    path: Annotated[str, typer.Argument(metavar="PATH", help="A file, a store or a URL; PATH::KEY for a part of one.")],
    as_json: flags.Json = False,
    storage_options: flags.StorageOptions = None,
) -> None:
    """List the arrays in a file, with the addresses that solve takes."""
    from oocsolve.storage.base import Access
    from oocsolve.storage.listing import list_arrays

    entries = list_arrays(path, Access(storage_options=flags.storage_options(storage_options)))
    if as_json:
        print_json({"arrays": [dataclasses.asdict(entry) for entry in entries]})
        return
    rows = [
        (
            shlex.quote(entry.address),
            "×".join(map(str, entry.shape)),
            entry.dtype,
            "×".join(map(str, entry.chunks or "-")),
            format_size(entry.size),
            entry.format + ("" if entry.nonzeros is None else f", {entry.nonzeros:,} nonzeros"),
        )
        for entry in entries
        if entry.problem is None
    ]
    print(
        table([("address", "shape", "dtype", "chunks", "size", "format"), *rows])
        if rows
        else "There is no matrix or vector here."
    )
    if problems := [entry.problem for entry in entries if entry.problem is not None]:
        print("\nNot usable:", *(f"  {plain(problem)}" for problem in problems), sep="\n")
    for warning in dict.fromkeys(warning for entry in entries for warning in entry.warnings):
        say(f"Warning: {warning}")
