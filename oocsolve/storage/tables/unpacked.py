"""Telling Matrix Market, Parquet, Arrow and text apart, by content."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.errors import InputError, require
from oocsolve.storage.matrices.labels import Labels, joined_table
from oocsolve.storage.tables.columns import fold
from oocsolve.storage.tables.delimited import DelimitedPart
from oocsolve.storage.tables.files import ARROW_MAGIC, PARQUET_MAGIC, TableFile, digest, reading
from oocsolve.storage.tables.libraries import library_of
from oocsolve.storage.tables.market import open_market
from oocsolve.storage.tables.market_text import is_market
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.part import TablePart
from oocsolve.storage.tables.partitions import Key, with_keys
from oocsolve.storage.tables.table import TableSource, unpack
from oocsolve.storage.tables.text import TextFile

_ARROW_STREAM_MAGIC = b"\xff\xff\xff\xff"


def open_unpacked(file: TableFile, key: str | None, open_options: OpenOptions) -> Matrix:
    """Parse a Matrix Market file, table or list of numbers into scratch. `key` names a column.

    A table may come back with no rows, since it may be one part of several.
    """
    options = TableOptions(columns=None if key is None else (key,))
    if (part := _open_columnar(file, options, open_options)) is None:
        with ExitStack() as unless_table:
            text = unless_table.enter_context(closing(TextFile(file, open_options)))
            if is_market(text):
                if key is not None:
                    raise InputError(f"{file.name} holds one matrix, which has no name. Leave out ::{key}.")
                return open_market(text, open_options)
            part = DelimitedPart(text, options, open_options)
            unless_table.pop_all()
    with closing(part):
        source = source_of_files([file], options, lambda file: part)
        named = replace(source, name=file.name if key is None else f"{file.name}::{key}")
        return unpack(named, options, open_options, as_matrix=True).A


def source_of_files(
    files: Sequence[TableFile], options: TableOptions, open_file: Callable[[TableFile], TablePart]
) -> TableSource:
    """The table of numbers that these files make. It has the partition keys that are named, or are default numbers."""
    named = {fold(piece) for name in (*options.target, *(options.columns or ())) for piece in (name, *name.split(","))}

    def keys(file: TableFile) -> list[Key]:
        return [
            replace(key, by_default=key.by_default and key.is_number and options.columns is None)
            for key in file.keys
            if fold(key.name) in named or (key.by_default and key.is_number and options.columns is None)
        ]

    def open_keyed(file: TableFile) -> TablePart:
        return with_keys(open_file(file), file.place, keys(file))

    paths = tuple(path for file in files for path in file.paths)
    parts, name = [partial(open_keyed, file) for file in files], name_of(files)
    if not all(file.rereadable for file in files):
        return TableSource(name, parts, paths, digest((), options), content=hashlib.sha256())
    default_keys = [key.name for key in keys(files[0]) if key.by_default]
    labels = Labels(table=joined_table([digest([file]) for file in files]))
    return TableSource(name, parts, paths, digest(files, options, *default_keys), labels)


def source_of_frame(frame: Any, options: TableOptions, open_options: OpenOptions) -> TableSource:
    part = open_frame(frame, options, open_options)
    return TableSource(part.heading.file, [lambda: part], (), digest((), options), content=hashlib.sha256())


def name_of(files: Sequence[TableFile]) -> str:
    return files[0].name + (f" (and {len(files) - 1:,} more)" if len(files) > 1 else "")


def open_part(file: TableFile, options: TableOptions, open_options: OpenOptions) -> TablePart:
    """Open one file of a table, without its partition keys."""
    if (part := _open_columnar(file, options, open_options)) is not None:
        return part
    with ExitStack() as on_failure:
        text = on_failure.enter_context(closing(TextFile(file, open_options, options.encoding)))
        if is_market(text):
            raise InputError(
                f"{file.name} is a Matrix Market file, not a table. Give b on its own, and leave out the options "
                "for tables."
            )
        part = DelimitedPart(text, options, open_options)
        on_failure.pop_all()
        return part


def open_frame(frame: Any, options: TableOptions, open_options: OpenOptions) -> TablePart:
    require("pyarrow", "tables", f"Reading a {library_of(frame)} {type(frame).__name__}")
    from oocsolve.storage.tables import dataframes

    return dataframes.open_frame(frame, options, open_options)


def holds_market(file: TableFile, open_options: OpenOptions) -> bool:
    if not file.rereadable or _format(file, open_options) is not None:
        return False
    with closing(TextFile(file, open_options)) as text:
        return is_market(text)


def has_column(file: TableFile, name: str, open_options: OpenOptions) -> bool:
    """Whether the file is a table with a column of this name. Only its start is read."""
    try:
        with closing(open_part(file, TableOptions(columns=(name,)), open_options)) as part:
            return bool(part.heading.find([name]))
    except InputError:
        return False


def _open_columnar(file: TableFile, options: TableOptions, open_options: OpenOptions) -> TablePart | None:
    if (kind := _format(file, open_options)) is None:
        return None
    require("pyarrow.parquet", "tables", f"Reading {file.name}, {kind} file,")
    from oocsolve.storage.tables.ipc import IpcPart
    from oocsolve.storage.tables.parquet import ParquetPart

    return (ParquetPart if kind == "a Parquet" else IpcPart)(file, options, open_options)


def _format(file: TableFile, open_options: OpenOptions) -> str | None:
    """The words "a Parquet" or "an Arrow" if the file starts as such a file does."""
    if not file.rereadable:
        return None
    with file.open(open_options.counter) as opened, reading(file.name):
        start = opened.read(len(ARROW_MAGIC) + 1) or b""
    if start.startswith((ARROW_MAGIC + b"\0", _ARROW_STREAM_MAGIC)):
        return "an Arrow"
    # Text may begin with the same four letters, but only Parquet follows them with a control byte.
    following = start[len(PARQUET_MAGIC) :][:1]
    return "a Parquet" if start.startswith(PARQUET_MAGIC) and following < b" " and following not in b"\t\r\n" else None
