"""The command `oocsolve convert`, which rewrites a matrix or a table for solving."""

import shlex
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oocsolve.cli import flags, table_flags
from oocsolve.cli.terminal import print_json

if TYPE_CHECKING:
    from oocsolve.api.conversion import Converted


@flags.with_shared_flags(*table_flags.ALL)
def convert(
    source: Annotated[
        str,
        typer.Argument(metavar="SOURCE", help="A matrix (PATH or PATH::KEY), a table, or a quoted pattern of files."),
    ],
    destination: Annotated[
        str | None, typer.Argument(metavar="DESTINATION", help="A .h5 file or .zarr store, or PATH::KEY.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="PATH", help="Another way to give DESTINATION.")
    ] = None,
    memory: Annotated[str | None, typer.Option(metavar="SIZE", help="The memory budget. By default, 256MB.")] = None,
    transpose: Annotated[bool, typer.Option("--transpose", help="Write the transpose.")] = False,
    compression: Annotated[
        str | None, typer.Option(metavar="NAME", help="none (HDF5's default), gzip, lzf (HDF5), zstd (Zarr's default).")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace arrays of the same key.")] = False,
    scratch: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where to put temporary copies.")] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Refuse a source with missing chunks.")] = False,
    storage_options: flags.StorageOptions = None,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
    **table: Any,
) -> None:
    """Rewrite a matrix or a table as HDF5 or Zarr that is laid out for solving."""
    from oocsolve.api.conversion import convert as run
    from oocsolve.errors import InputError

    if destination is not None and output is not None:
        raise InputError(
            "There are two destinations: the second argument and -o. Give one. "
            "To join several files, give a pattern in quotes, such as 'part-*.csv'."
        )
    if (place := destination or output) is None:
        raise InputError("There is no destination. Give one after the source, such as system.h5.")
    converted = run(
        source,
        place,
        memory=memory,
        transpose=transpose,
        compression=compression,
        overwrite=overwrite,
        scratch=scratch,
        strict=strict,
        storage_options=flags.storage_options(storage_options),
        **table,
    )
    for note in converted.notes:  # Some are warnings, such as that of missing chunks.
        print(f"Note: {note}", file=sys.stderr)
    if not quiet:
        print(_summary(converted), file=sys.stderr)
    if as_json:
        print_json(asdict(converted))


def _summary(converted: "Converted") -> str:
    n_rows, n_cols = converted.shape
    form = "sparse" if converted.sparse else "dense"
    lines = [f"Wrote {converted.A}: {n_rows:,} x {n_cols:,}, {form}, {converted.dtype}."]
    if converted.b is not None:
        lines.append(f"Wrote {converted.b}.")
        lines.append(f"Next: oocsolve solve {shlex.join([converted.A, converted.b])} -o x.npy")
    return "\n".join(lines)
