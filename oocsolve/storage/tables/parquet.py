"""Parquet, with row groups of any size."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.matrix import OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError, StorageError, require
from oocsolve.storage.stores.scratch import scratch_file
from oocsolve.storage.tables.columns import Heading
from oocsolve.storage.tables.files import CountedFile
from oocsolve.storage.tables.part import TablePart
from oocsolve.storage.tables.wording import quoted

# The budget must hold a block this many times: as pages, as pyarrow's columns, as NumPy's, and as the rows kept.
_COPIES = 6
# Larger blocks are no faster.
_LARGEST_BLOCK = 32_000_000
# Unless it is given a buffer size, pyarrow fetches a column's whole chunk at once.
_READ_BUFFER = 1 << 18


class ParquetPart(TablePart):
    """One Parquet file, as a part of a table."""

    def __init__(self, path: Path, open_options: OpenOptions) -> None:
        parquet = require("pyarrow.parquet", "tables", f"Reading {path}, a Parquet file,")
        from oocsolve.storage.tables.arrow import stored_dtype

        self.notes = []
        self._path, self._open_options = path, open_options
        self._block_bytes = min(open_options.memory // _COPIES, _LARGEST_BLOCK)
        self._file = CountedFile(path, open_options.counter)
        try:
            with self._reading():
                self._reader = parquet.ParquetFile(
                    self._file, pre_buffer=False, buffer_size=_READ_BUFFER, page_checksum_verification=True
                )
                self._schema = self._reader.schema_arrow
                names = self._schema.names
                index = (self._schema.pandas_metadata or {}).get("index_columns", ())
                categorical = self._categorical_names()
        except BaseException:
            self.close()
            raise
        self._dtypes = [stored_dtype(field.type) for field in self._schema]
        self.heading = Heading(
            str(path),
            tuple(name.strip() for name in names),
            text=frozenset(i for i, dtype in enumerate(self._dtypes) if dtype is None),
            index=frozenset(i for i, name in enumerate(names) if name in index),
            categorical=frozenset(i for i, name in enumerate(names) if name in categorical),
        )

    def stored_dtypes(self, positions: Sequence[int]) -> list[np.dtype[Any]]:
        dtypes = []
        for position in positions:
            if (dtype := self._dtypes[position]) is None:
                raise InputError(
                    f"{self._path}, column {quoted(self.heading.names[position])} holds values of type "
                    f"{quoted(str(self._schema[position].type))}, not numbers. {self.heading.text_advice()}"
                )
            dtypes.append(dtype)
        return dtypes

    def blocks(self, positions: Sequence[int], keep_missing: bool) -> Iterator[Array]:
        leaves = self._leaves(positions)
        first_row = 0
        for group in range(self._reader.num_row_groups):
            rows = self._reader.metadata.row_group(group).num_rows
            read = self._whole if rows <= self._block_height(leaves) else self._through_scratch
            for block in read(group, rows, leaves) if rows else ():
                self._check_values(block, first_row, positions, keep_missing)
                first_row += len(block)
                yield block

    def close(self) -> None:
        self._file.close()

    def _categorical_names(self) -> set[str]:
        """The names of the categorical columns.

        Parquet stores numeric categories as plain numbers, so only the writer's metadata marks them.
        """
        import pyarrow as pa

        described = (self._schema.pandas_metadata or {}).get("columns", ())
        names = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
        stored = (self._reader.metadata.metadata or {}).get(b"ARROW:schema")
        fields = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored))) if stored else ()
        # A dictionary of floats is a way to save space; one of integers is Arrow's categorical type.
        coded = (field for field in fields if pa.types.is_dictionary(field.type))
        return names | {field.name for field in coded if pa.types.is_integer(field.type.value_type)}

    def _leaves(self, positions: Sequence[int]) -> list[int]:
        """The indices of these columns among Parquet's leaves, which also count the members of nested columns.

        Selecting by name would confuse columns that share a name, and a column "a.b" with a nested one.
        """
        by_name: dict[str, list[int]] = {}
        for leaf, path in enumerate(self._reader.reader.column_paths):
            if len(path) == 1:
                by_name.setdefault(path[0], []).append(leaf)
        leaves = {i: by_name[name].pop(0) for i, name in enumerate(self._schema.names) if by_name.get(name)}
        return [leaves[position] for position in positions]

    def _block_height(self, leaves: list[int]) -> int:
        return max(1, self._block_bytes // (8 * len(leaves)))

    def _whole(self, group: int, rows: int, leaves: list[int]) -> Iterator[Array]:
        from oocsolve.storage.tables.arrow import copy_column

        block = np.empty((rows, len(leaves)), order="F")
        with self._reading():
            table = self._reader.reader.read_row_group(group, column_indices=leaves, use_threads=False)
        self._check_count(group, table.num_rows, rows)
        for column in range(len(leaves)):
            copy_column(table.column(column), block[:, column])
        del table
        yield block

    def _through_scratch(self, group: int, rows: int, leaves: list[int]) -> Iterator[Array]:
        """Read a large row group into scratch one column at a time, and yield it from there in blocks of rows.

        Reading all the columns together would hold a page and a dictionary for each of them.
        """
        counter = self._open_options.counter
        with closing(scratch_file(self._open_options.scratch, 8 * rows * len(leaves))) as staged:
            for column, leaf in enumerate(leaves):
                done = 0
                for values in self._column(group, leaf):
                    staged.write(values, 8 * (column * rows + done), counter)
                    done += len(values)
                self._check_count(group, done, rows)
            height = self._block_height(leaves)
            for start in range(0, rows, height):
                block = np.empty((min(height, rows - start), len(leaves)), order="F")
                for column in range(len(leaves)):
                    staged.read_into(block[:, column], 8 * (column * rows + start), counter)
                yield block

    def _column(self, group: int, leaf: int) -> Iterator[Array]:
        from oocsolve.storage.tables.arrow import copy_column

        size = max(1, self._block_bytes // 8)
        with self._reading():
            for batch in self._reader.reader.iter_batches(size, [group], [leaf], use_threads=False):
                values = np.empty(batch.num_rows)
                copy_column(batch.column(0), values)
                yield values

    def _check_count(self, group: int, found: int, declared: int) -> None:
        if found != declared:
            raise StorageError(
                f"{self._path} is damaged: row group {group} declares {declared:,} rows and holds {found:,}."
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        import pyarrow as pa

        try:
            yield
        except (pa.ArrowException, OSError, ValueError) as error:
            raise StorageError(
                f"Cannot read {self._path}; it may be truncated or damaged. pyarrow says: {str(error)!r}"
            ) from error
