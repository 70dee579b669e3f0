"""The command `oocsolve info`, which describes the arrays in a file, a table or a saved fit."""

import dataclasses
import shlex
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oocsolve.cli import flags
from oocsolve.cli.terminal import plain, print_json, say, table
from oocsolve.core.sizes import format_size
from oocsolve.storage.stores.address import parse_address

if TYPE_CHECKING:
    from oocsolve.storage.opening.table_listing import ListedTable


def info(
    path: Annotated[str, typer.Argument(metavar="PATH", help="A file, a store or a URL; PATH::KEY for a part of one.")],
    as_json: flags.Json = False,
    storage_options: flags.StorageOptions = None,
) -> None:
    """List the arrays in a file, the columns of a table, or the sources of a saved fit."""
    from oocsolve.core.matrix import OpenOptions
    from oocsolve.storage.opening.listing import list_arrays
    from oocsolve.storage.opening.table_listing import list_table

    open_options = OpenOptions(storage_options=flags.storage_options(storage_options))
    if (found := list_table(path, open_options)) is not None:
        listed, matrices = found
        if as_json:
            print_json({"arrays": list(map(dataclasses.asdict, matrices)), "table": dataclasses.asdict(listed)})
        else:
            _show_table(listed)
        return
    entries = list_arrays(path, open_options)
    fit = _saved_fit(path)
    if as_json:
        print_json({"arrays": [dataclasses.asdict(entry) for entry in entries]} | (fit or {}))
        return
    if fit is not None:
        _show(fit)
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


def _show_table(listed: "ListedTable") -> None:
    from oocsolve.storage.tables.wording import abridged, counted

    rows = "" if listed.rows is None else f"{counted(listed.rows, 'row')} and "
    files = f", in {listed.files:,} files" if listed.files > 1 else ""
    print(plain(f"{shlex.quote(listed.address)} is a table of {rows}{counted(len(listed.columns), 'column')}{files}."))
    lines = [("column", "type", "")]
    for column in listed.columns:
        remarks = ["partition key"] * column.partition_key + ["used only if named"] * (not column.by_default)
        lines.append((column.name, column.type, ", ".join(remarks)))
    print("", table(lines), sep="\n")
    for warning in abridged(listed.address, listed.warnings):
        say(f"Warning: {warning}")


def _saved_fit(path: str) -> dict[str, Any] | None:
    """The fields that --json prints for a saved fit or model, or None if the path names anything else."""
    address = parse_address(path)
    if address.remote or address.key is not None or not zipfile.is_zipfile(address.location):
        return None
    from oocsolve.regression.describing import describe_saved

    return describe_saved(Path(address.location))


def _show(fit: dict[str, Any]) -> None:
    """Print the description of a saved fit as text."""
    names = {"target": fit["target"], "columns": fit["column_names"]}
    print(f"A saved fit of {fit['rows']:,} rows and {fit['columns']:,} columns.")
    for heading, listed in names.items():
        print(plain(f"{heading}: {', '.join(listed or ['not recorded'])}"))
    counts = [source["added"] for source in fit["sources"]]
    rows = [
        (source["name"], f"{source['rows']:,}", "not recorded" if added is None else f"{added:,}")
        for source, added in zip(fit["sources"], counts, strict=True)
    ]
    # A model counts a source's dropped rows as added, so its sources may have more rows than it has.
    if counts and None not in counts and (unlisted := fit["rows"] - sum(counts)) > 0:
        rows.append(("(added without once=True)", f"{unlisted:,}", f"{unlisted:,}"))
    if rows:
        print("", table([("source", "rows", "added"), *rows]), sep="\n")
    for warning in fit["warnings"]:
        say(f"Warning: {warning}")
