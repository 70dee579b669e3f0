"""Listing the columns of a table, for `oocsolve info`."""

from __future__ import annotations

import importlib.util
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.opening.batches import open_files
from oocsolve.storage.opening.listing import ListedArray
from oocsolve.storage.opening.table_files import table_files
from oocsolve.storage.stores.address import parse_address
from oocsolve.storage.tables.columns import select
from oocsolve.storage.tables.files import TableFile
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.unpacked import holds_market, open_part


@dataclass(frozen=True)
class ListedColumn:
    """The description of one column of a table."""

    name: str
    type: str
    by_default: bool
    """False for a row index, and for a partition key that is used only if it is named."""
    partition_key: bool = False


@dataclass(frozen=True)
class ListedTable:
    """The description of a table, which may be in several files."""

    address: str
    files: int
    rows: int | None
    """None for text that is not a local file of numbers, whose rows are not counted."""
    columns: tuple[ListedColumn, ...]
    warnings: tuple[str, ...]


def list_table(address: str, open_options: OpenOptions) -> tuple[ListedTable, list[ListedArray]] | None:
    """The table at an address, and each of its files as a matrix. None if the address is not that of a table."""
    files = table_files(address, open_options)
    if files is None or holds_market(files[0], open_options):
        return None
    columns, notes = _columns(files, open_options)
    matrices = [_as_matrix(file, open_options) for file in files if file.rereadable]
    heights = [matrix.shape[0] for matrix in matrices if matrix.shape]
    warnings = (*notes, *(warning for matrix in matrices for warning in matrix.warnings))
    rows = sum(heights) if len(heights) == len(files) else None
    table = ListedTable(parse_address(address).place, len(files), rows, columns, tuple(dict.fromkeys(warnings)))
    return table, [matrix for matrix in matrices if matrix.shape or matrix.problem]


def _columns(files: list[TableFile], open_options: OpenOptions) -> tuple[tuple[ListedColumn, ...], tuple[str, ...]]:
    """The columns of the table, and the notes on how they were found."""
    if importlib.util.find_spec("pyarrow") is None:
        with closing(open_part(files[0], TableOptions(), open_options)) as part:
            heading, ordinary = part.heading, set(part.heading.ordinary)
            types = ["text" if i in heading.text else "float64" for i in range(len(heading.names))]
            listed = (ListedColumn(name, types[i], i in ordinary) for i, name in enumerate(heading.names))
            return tuple(listed), tuple(part.notes)
    from oocsolve.storage.tables.arrow import type_name

    with open_files(files, TableOptions(), open_options) as table:
        keys, default = {key.name for key in files[0].keys}, set(table.default_columns)
        listed = (ListedColumn(f.name, type_name(f.type), f.name in default, f.name in keys) for f in table.schema)
        return tuple(listed), table.notes


def _as_matrix(file: TableFile, open_options: OpenOptions) -> ListedArray:
    """One file as a matrix of all its columns. Only a local text file of numbers is read, to count its rows."""
    with closing(open_part(file, TableOptions(), open_options)) as part:
        try:
            chosen = select(part.heading, TableOptions())
            dtype = np.result_type(*set(part.stored_dtypes(chosen.positions)))
        except InputError as error:
            shape = () if part.rows is None else (part.rows, len(part.heading.ordinary))
            return ListedArray(file.name, shape, format=part.format, problem=str(error))
        if (rows := part.rows) is None and file.path is not None:
            try:
                rows = sum(map(len, part.blocks(chosen.positions, keep_missing=True)))
            except InputError as error:
                return ListedArray(file.name, format=part.format, problem=str(error), warnings=(str(error),))
        if rows is None:
            return ListedArray(file.name)
        width = len(part.heading.spread(chosen.positions))
        return ListedArray(
            file.name,
            (rows,) if width == 1 else (rows, width),
            dtype.name,
            size=rows * width * dtype.itemsize,
            stored=file.size,
            format=part.format,
            warnings=(*chosen.notes, *part.notes),
        )
