"""Opening whatever a user gives as the data, the target and the weights of a regression."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from oocsolve.core.matrix import Matrix
from oocsolve.errors import InputError
from oocsolve.paging.threads import blas_threads
from oocsolve.regression.options import ReadOptions
from oocsolve.regression.reading.data import Data
from oocsolve.regression.reading.design import Roles
from oocsolve.regression.reading.matrix import MatrixData
from oocsolve.regression.reading.vectors import WithVectors, check_dask_indexes
from oocsolve.storage.opening.batches import is_table, open_batches
from oocsolve.storage.opening.sources import open_source
from oocsolve.storage.stores.address import parse_address
from oocsolve.storage.tables.options import TableOptions, as_names


@contextmanager
def open_data(
    source: Any,
    roles: Roles,
    options: ReadOptions,
    target: Any = None,
    weights: Any = None,
    *,
    keep_empty_rows: bool = False,
) -> Iterator[tuple[Data, Roles]]:
    """Yield the data, and the roles with the target and the weights among them if those are names of columns."""
    with ExitStack() as stack:

        def opened(given: Any) -> Matrix:
            matrix = open_source(given, replace(options.opening, memory=options.opening.memory // 2))
            return matrix if isinstance(given, Matrix) else stack.enter_context(matrix)

        data: Data
        if is_table(source, options.opening):
            if _is_names(target):
                roles, target = replace(roles, targets=as_names(target)), None
            if _is_names(weights):
                roles, weights = replace(roles, weights=",".join(as_names(weights))), None
            data = _open_table(source, roles, options, stack, keep_empty_rows)
        else:
            data = MatrixData(opened(source), options, stack)
        stack.enter_context(blas_threads(options.threads))
        given = {"target": target, "weights": weights}
        for role, value in given.items():
            if isinstance(value, str) and value.isidentifier() and not Path(value).exists():
                raise InputError(
                    f"{data.name} is a matrix, so its {role} must be a vector or the address of one, not {value!r}."
                )
        check_dask_indexes({"data": source, **given})
        vectors = {role: opened(value) for role, value in given.items() if value is not None}
        yield WithVectors(data, source, vectors, options, stack) if vectors else data, roles


def _open_table(source: Any, roles: Roles, options: ReadOptions, stack: ExitStack, keep_empty_rows: bool) -> Data:
    named = None if roles.columns is None else (*roles.columns, *roles.categories, *roles.absorb)
    table_options = TableOptions(
        target=roles.targets,
        columns=roles.targets if named == () else named,
        delimiter=options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        header_row=options.header_row,
        keep_empty_rows=keep_empty_rows,
    )
    batches = stack.enter_context(open_batches(source, table_options, options.opening))
    from oocsolve.regression.reading.table import TableData  # It imports pyarrow, which matrices do without.

    return TableData(batches, options, stack)


def _is_names(given: Any) -> bool:
    """Whether a target or weights names columns of a table, and is neither values nor the address of a file."""
    if isinstance(given, list | tuple):
        return all(isinstance(item, str) and _is_names(item) for item in given)
    if not isinstance(given, str):
        return isinstance(given, numbers.Integral)
    with suppress(InputError):
        address = parse_address(given)
        return not (address.remote or (Path(address.location).suffix and os.path.exists(address.location)))
    return True
