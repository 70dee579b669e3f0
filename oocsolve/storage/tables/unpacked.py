"""Telling Matrix Market, Parquet and text apart, by content."""

from __future__ import annotations

from contextlib import ExitStack, closing
from pathlib import Path

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.matrices.labels import Labels
from oocsolve.storage.tables.delimited import DelimitedPart
from oocsolve.storage.tables.files import PARQUET_MAGIC, CountedFile, digest, reading
from oocsolve.storage.tables.market import open_market
from oocsolve.storage.tables.market_text import is_market
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.parquet import ParquetPart
from oocsolve.storage.tables.part import TablePart
from oocsolve.storage.tables.table import TableSource, unpack
from oocsolve.storage.tables.text import TextFile


def open_unpacked(path: Path, key: str | None, open_options: OpenOptions) -> Matrix:
    """Parse a local Matrix Market file, table or list of numbers into scratch. `key` names a column.

    A table may come back with no rows, since it may be one part of several.
    """
    options = TableOptions(columns=None if key is None else (key,))
    if _is_parquet(path, open_options):
        part: TablePart = ParquetPart(path, open_options)
    else:
        with ExitStack() as unless_table:
            text = unless_table.enter_context(closing(TextFile(path, open_options)))
            if is_market(text):
                if key is not None:
                    raise InputError(f"{path} holds one matrix, which has no name. Leave out ::{key}.")
                return open_market(text, open_options)
            part = DelimitedPart(text, options)
            unless_table.pop_all()
    with closing(part):
        name = str(path) if key is None else f"{path}::{key}"
        source = TableSource(
            name, [lambda: part], (path.absolute(),), digest([path], options), Labels(table=digest([path]))
        )
        return unpack(source, options, open_options, as_matrix=True).A


def open_part(path: Path, options: TableOptions, open_options: OpenOptions) -> TablePart:
    if _is_parquet(path, open_options):
        return ParquetPart(path, open_options)
    with ExitStack() as on_failure:
        text = on_failure.enter_context(closing(TextFile(path, open_options, options.encoding)))
        if is_market(text):
            raise InputError(
                f"{path} is a Matrix Market file, not a table. Give b on its own, and leave out the options for tables."
            )
        part = DelimitedPart(text, options)
        on_failure.pop_all()
        return part


def has_column(path: Path, name: str, open_options: OpenOptions) -> bool:
    """Whether the file is a table with a column of this name. Only its start is read."""
    try:
        with closing(open_part(path, TableOptions(columns=(name,)), open_options)) as part:
            return bool(part.heading.find([name]))
    except InputError:
        return False


def _is_parquet(path: Path, open_options: OpenOptions) -> bool:
    """Whether the file starts as Parquet does.

    Text may begin with the same four letters, but only Parquet follows them with a control byte.
    """
    with CountedFile(path, open_options.counter) as file, reading(path):
        start = file.read(len(PARQUET_MAGIC) + 1)
    return start.startswith(PARQUET_MAGIC) and start[-1] < ord(" ") and start[-1:] not in b"\t\r\n"
