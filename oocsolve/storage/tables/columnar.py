"""What the formats that store typed columns share: Parquet, Arrow files and data frames."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from oocsolve.errors import StorageError
from oocsolve.storage.stores.scratch import scratch_file
from oocsolve.storage.tables.arrow import stored_dtype
from oocsolve.storage.tables.columns import Heading
from oocsolve.storage.tables.parallel import Limits
from oocsolve.storage.tables.part import Job, TablePart
from oocsolve.storage.tables.schema import conformed, is_open_list, plain_type, value_bytes

# The length of a column's lists is sought in this many rows, of which most may be missing.
FIRST_ROWS = 256


class ColumnarPart(TablePart):
    """Base class of the parts whose columns have types of their own. A subclass calls `_describe` when it opens."""

    @property
    def types(self) -> Sequence[Any]:
        return self._types

    def jobs(self, wanted: Mapping[int, Any], limits: Limits) -> Iterator[Job]:
        for columns in self._batches(list(wanted), limits):
            yield partial(self._conformed, columns, wanted)

    @abstractmethod
    def _batches(self, positions: list[int], limits: Limits) -> Iterator[list[Any]]:
        """Yield these columns as they are stored, in batches of about `limits.batch_bytes`."""

    @abstractmethod
    def _first_rows(self, position: int) -> Any:
        """The first values of one column, or None if the table has no rows."""

    def _describe(self, name: str, schema: Any, categorical: Collection[str] = ()) -> None:
        pandas = schema.pandas_metadata or {}
        described = pandas.get("columns", ())
        marked = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
        marked |= {*categorical, *coded_integers(schema)}
        self._types = [
            plain_type(kind, self._first_rows(i) if is_open_list(kind) else None) for i, kind in enumerate(schema.types)
        ]
        lists = {i: kind for i, kind in enumerate(self._types) if pa.types.is_fixed_size_list(kind)}
        cell_types = (kind.value_type if i in lists else kind for i, kind in enumerate(self._types))
        self.heading = Heading(
            name,
            tuple(name.strip() for name in schema.names),
            text=frozenset(i for i, kind in enumerate(cell_types) if stored_dtype(kind) is None),
            index=frozenset(i for i, name in enumerate(schema.names) if name in pandas.get("index_columns", ())),
            categorical=frozenset(i for i, name in enumerate(schema.names) if name in marked),
            lengths={i: kind.list_size for i, kind in lists.items()},
        )

    def _row_bytes(self, positions: Iterable[int]) -> int:
        return sum(value_bytes(self._types[i]) for i in positions)

    def _conformed(self, columns: list[Any], wanted: Mapping[int, Any]) -> list[Any]:
        pairs = zip(columns, wanted.items(), strict=True)
        return [conformed(column, kind, self.heading.place(i)) for column, (i, kind) in pairs]

    def _through_scratch(self, bands: Iterable[Iterable[list[Any]]], needed: int) -> Iterator[list[Any]]:
        """Copy bands of columns to scratch one after another, and yield their batches side by side.

        This serves rows whose columns cannot all be open at once. Every band must be cut at the same rows.
        """
        counter, edges = self.open_options.counter, [[0]]
        with closing(scratch_file(self.open_options.scratch, needed)) as staged:
            for band in bands:
                edges.append(edges[-1][-1:])
                for columns in band:
                    piece = _serialised(columns)
                    staged.write(piece, edges[-1][-1], counter)
                    edges[-1].append(edges[-1][-1] + piece.size)
            for number in range(1, max(map(len, edges))):
                columns = []
                for band_edges in (each for each in edges if number < len(each)):
                    piece = np.empty(band_edges[number] - band_edges[number - 1], np.uint8)
                    staged.read_into(piece, band_edges[number - 1], counter)
                    columns += pa.ipc.open_stream(pa.py_buffer(piece)).read_next_batch().columns
                yield columns


def coded_integers(schema: Any) -> set[str]:
    """The columns that are dictionaries of integers, Arrow's categorical type. One of floats only saves space."""
    coded = (field for field in schema if pa.types.is_dictionary(field.type))
    return {field.name for field in coded if pa.types.is_integer(field.type.value_type)}


def recut(batches: Iterable[list[Any]], height: int) -> Iterator[list[Any]]:
    """The same rows in batches of exactly this height, but for the last."""
    held: list[list[Any]] = []
    count = 0
    for columns in batches:
        start, rows = 0, len(columns[0])
        while start < rows:
            taken = min(height - count, rows - start)
            held.append([column.slice(start, taken) for column in columns])
            start, count = start + taken, count + taken
            if count == height:
                yield _joined(held)
                held, count = [], 0
    if held:
        yield _joined(held)


@contextmanager
def decoding(name: str) -> Iterator[None]:
    """Report pyarrow's failure to read a file as a StorageError."""
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise StorageError(
            f"Cannot read {name}; it may be truncated or damaged. pyarrow says: {str(error)!r}"
        ) from error


def _joined(batches: list[list[Any]]) -> list[Any]:
    return batches[0] if len(batches) == 1 else [_concatenated(pieces) for pieces in zip(*batches, strict=True)]


def _concatenated(pieces: Sequence[Any]) -> Any:
    try:
        return pa.concat_arrays(pieces)
    except pa.ArrowInvalid:
        if not pa.types.is_dictionary(pieces[0].type):
            raise
    # pyarrow cannot unify dictionaries that hold a null, or that together have more levels than their indices count.
    return pa.concat_arrays([piece.dictionary_decode() for piece in pieces])


def _serialised(columns: list[Any]) -> Any:
    # A dictionary would be written whole with every batch.
    plain = [column.dictionary_decode() if pa.types.is_dictionary(column.type) else column for column in columns]
    batch, sink = pa.RecordBatch.from_arrays(plain, [""] * len(plain)), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)
