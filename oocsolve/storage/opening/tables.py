"""Opening a table from whatever names it: a file, several, a data frame, or a matrix with named columns."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.storage.matrices.labels import Labels, labels_of
from oocsolve.storage.opening.sources import expand, open_source, source_of_table
from oocsolve.storage.opening.table_files import table_files
from oocsolve.storage.tables.files import digest
from oocsolve.storage.tables.frame import FramePart
from oocsolve.storage.tables.libraries import library_of
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.table import Table, TableSource, unpack
from oocsolve.storage.tables.unpacked import source_of_frame


def open_table(source: object, options: TableOptions, open_options: OpenOptions) -> Table:
    """Parse a table once, and write its A and b to scratch files.

    `source` is a text, Parquet or Arrow file, a list, glob or folder of them with the same columns in any order, a
    data frame, or anything else that `open_source` opens as a dense matrix. Columns without names are named 1, 2, 3.
    """
    if library_of(source) is not None and not _is_pandas_matrix(source):
        return unpack(source_of_frame(source, options, open_options), options, open_options)
    if (files := table_files(source, open_options)) is not None:
        return unpack(source_of_table(files, options, open_options), options, open_options)
    with ExitStack() as opened:
        matrix = open_source(source, open_options)
        if not any(isinstance(single, Matrix) for single in expand(source, open_options)):
            opened.enter_context(matrix)
        fingerprint = digest((), matrix.fingerprint(), options)
        known = labels_of(matrix)
        labels = Labels(table=known.table, other_columns=known.other_columns, warnings=known.warnings)
        frame = TableSource(matrix.name, [partial(FramePart, matrix, open_options)], matrix.paths, fingerprint, labels)
        return unpack(frame, options, open_options)


def _is_pandas_matrix(source: object) -> bool:
    """Whether this is a pandas object of numbers only. It is read without pyarrow, and may be complex."""
    if library_of(source) != "pandas":
        return False
    dtypes = source.dtypes  # type: ignore[attr-defined]
    return all(dtype.kind in "biufc" for dtype in (dtypes if hasattr(dtypes, "index") else [dtypes]))
