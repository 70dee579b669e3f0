"""Rewrite any readable matrix or table as HDF5 or Zarr that is laid out for solving."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.matrix import Matrix, OpenOptions, SparseMatrix
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.core.types import Array
from oocsolve.errors import BudgetError, InputError
from oocsolve.storage.matrices.labels import Labels, labels_of, transpose_with_labels
from oocsolve.storage.opening.sources import expand, open_source
from oocsolve.storage.opening.tables import open_table
from oocsolve.storage.output import Destination, Transaction
from oocsolve.storage.output.cubes import write_coordinates
from oocsolve.storage.output.destination import KEYED_SUFFIXES
from oocsolve.storage.rechunk.blocks import by_rows, row_blocks
from oocsolve.storage.rechunk.cells import likely_dtype
from oocsolve.storage.stores.address import parse_address
from oocsolve.storage.stores.scratch import check_space
from oocsolve.storage.tables import TableOptions
from oocsolve.storage.tables.options import as_names

# A conversion gains nothing from more memory, unless the source has larger chunks than this.
DEFAULT_MEMORY = "256MB"
# In fewer bytes, the chunks that are written would not fit.
_LEAST_MEMORY = 4_000_000


@dataclass(frozen=True)
class Converted:
    """A description of the output that `convert` wrote."""

    A: str
    """The address of the matrix, in a form that `solve` takes."""
    b: str | None
    """The address of the targets, if there are any."""
    shape: tuple[int, int]
    sparse: bool
    dtype: str
    """The type in which A is stored."""
    dropped_rows: int
    notes: tuple[str, ...]
    """All that was assumed, skipped or dropped, and any likely mistake."""
    bytes_read: int
    """The bytes read from the source and from scratch."""


def convert(
    source: object,
    destination: str | os.PathLike[str],
    *,
    memory: int | str | None = None,
    transpose: bool = False,
    target: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    intercept: bool = False,
    drop_missing: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    time_unit: str | None = None,
    compression: str | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    strict: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Converted:
    """Copy a matrix or a table into `destination`, a .h5 file or a .zarr store, within `memory`.

    The matrix gets the key A, or the one that `destination` names as PATH::KEY. The `target` columns of a
    table get the key b beside it; `columns`, by default all the others, make A. Sparse input stays sparse,
    and a narrow type stays narrow if that changes no value. The output appears whole or not at all.

    `delimiter`, `decimal`, `encoding` and `header_row` (a line counted from 1, or 0 for none) are for text
    tables that leave these in doubt. `time_unit`, such as "days", makes numbers of dates and times.
    Read `notes` in the result for what was assumed.
    """
    budget = parse_size(DEFAULT_MEMORY if memory is None else memory)
    if budget < _LEAST_MEMORY:
        raise BudgetError(
            f"{format_size(budget)} is too little to convert in. "
            f"Allow {format_size(_LEAST_MEMORY)} or more (--memory).",
            _LEAST_MEMORY,
        )
    options = TableOptions(
        as_names(target),
        as_names(columns),
        intercept,
        drop_missing,
        delimiter,
        decimal,
        encoding,
        header_row,
        time_unit,
    )
    if transpose and (options.target or options.intercept):
        raise InputError("--transpose cannot go with --target or --intercept, which need the table's own rows.")
    if Path((address := parse_address(destination)).location).suffix.lower() not in KEYED_SUFFIXES:
        raise InputError(f"{address} cannot hold keys or column names. End the output in .h5 or .zarr.")
    place = Destination.parse(destination, default_key="A", overwrite=overwrite)
    keys = [place.key, *(["/".join([*place.key.split("/")[:-1], "b"])] if options.target else [])]
    _check_destination(place, keys, compression)
    folder = None if scratch is None else check_space(Path(scratch), 0)
    open_options = OpenOptions(strict, storage_options, scratch=folder, memory=budget)

    with ExitStack() as opened:
        if options == TableOptions():
            A = open_source(source, open_options, transpose=transpose)
            if not any(isinstance(single, Matrix) for single in expand(source, open_options)):
                opened.enter_context(A)
            matrices, dropped, notes = [A], 0, tuple[str, ...]()
        else:
            table = opened.enter_context(open_table(source, options, open_options))
            A = transpose_with_labels(table.A) if transpose else table.A
            matrices, dropped, notes = [A] if table.b is None else [A, table.b], table.dropped, table.notes
        # Only now are the files behind a pattern, a link or an open object known.
        place = Destination.parse(destination, default_key="A", overwrite=overwrite, inputs=A.paths)
        laid_out = [opened.enter_context(by_rows(matrix, open_options)) for matrix in matrices]
        labels = dict(zip(keys, map(labels_of, matrices), strict=True))
        dtype = _write(place, dict(zip(keys, laid_out, strict=True)), labels, compression, open_options)
        addresses = [f"{place.address.partition('::')[0]}::{key}" for key in keys]
        return Converted(
            A=addresses[0],
            b=addresses[1] if options.target else None,
            shape=A.shape,
            sparse=isinstance(A, SparseMatrix),
            dtype=dtype.name,
            dropped_rows=dropped,
            notes=(*notes, *A.warnings(), *labels_of(A).warnings),
            bytes_read=open_options.counter.bytes_read,
        )


class _AbandonError(Exception):
    """Raised to leave an output transaction without committing it."""


def _check_destination(place: Destination, keys: list[str], compression: str | None) -> None:
    """Create each array in a transaction that is abandoned, so that a bad key or compression fails before any read."""
    with suppress(_AbandonError), place.writing() as out:
        for key in keys:
            out.dense((1,), np.float64, key=key, compression=compression)
        raise _AbandonError


def _write(
    place: Destination,
    matrices: dict[str, Matrix],
    labels: dict[str, Labels],
    compression: str | None,
    open_options: OpenOptions,
) -> np.dtype[Any]:
    """Write all the matrices and return the type of the first, starting again if a type proves too narrow."""
    dtypes = {key: _narrow_dtype(matrix) for key, matrix in matrices.items()}
    while True:
        with suppress(_AbandonError), place.writing() as out:
            for key, matrix in matrices.items():
                dimensions = write_coordinates(place, out, labels[key].axes())
                if not _copy(matrix, labels[key], out, key, dtypes[key], compression, open_options, dimensions):
                    dtypes[key] = matrix.dtype
                    raise _AbandonError
            return dtypes[place.key]


def _narrow_dtype(matrix: Matrix) -> np.dtype[Any]:
    """The output type to try first: the one that the values were probably stored in."""
    dtype = likely_dtype(matrix)
    # HDF5 has no boolean type, and SciPy's sparse arrays have no half precision.
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    return np.dtype(np.float32) if dtype == np.float16 and isinstance(matrix, SparseMatrix) else dtype


def _copy(
    matrix: Matrix,
    labels: Labels,
    out: Transaction,
    key: str,
    dtype: np.dtype[Any],
    compression: str | None,
    open_options: OpenOptions,
    dimensions: tuple[str, ...] | None,
) -> bool:
    """Write one matrix under `key`. Returns False, leaving it unfinished, if `dtype` would change a value."""
    attrs = {"column_names": matrix.column_names, **labels.attributes()}
    if isinstance(matrix, SparseMatrix):
        sparse = out.sparse(matrix.shape, dtype, key=key, attrs=attrs, compression=compression)
        for _, rows in row_blocks(matrix, open_options):
            if (data := _exactly(rows.data, dtype)) is None:
                return False
            rows.data = data
            sparse.append(rows)
        return True
    shape = matrix.shape[:1] if matrix.is_vector else matrix.shape
    dense = out.dense(shape, dtype, key, attrs, None, compression, matrix.trailing_shape, dimensions)
    for start, block in row_blocks(matrix, open_options):
        if (values := _exactly(block, dtype)) is None:
            return False
        dense.write(start, values)
    return True


def _exactly(values: Array, dtype: np.dtype[Any]) -> Array | None:
    """The values cast to `dtype`, or None if the cast changes any of them."""
    if values.dtype == dtype:
        return values
    with np.errstate(all="ignore"):
        narrow = values.astype(dtype)
    changed = narrow != values
    return narrow if np.isnan(values[changed]).all() and np.isnan(narrow[changed]).all() else None
