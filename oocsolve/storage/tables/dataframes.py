"""The data frames of pandas, polars, Arrow, DuckDB and dask, and any other Arrow stream, as tables."""

from __future__ import annotations

import datetime
import json
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import pyarrow as pa

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, OocsolveError
from oocsolve.storage.tables.columnar import FIRST_ROWS, ColumnarPart, recut
from oocsolve.storage.tables.libraries import is_column, library_of
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.parallel import Limits
from oocsolve.storage.tables.wording import quoted

_UNCONVERTIBLE = (pa.ArrowException, TypeError, ValueError, OverflowError)


class DataFramePart(ColumnarPart):
    """Base class of frames. A series or an Arrow array is a frame of one column."""

    def __init__(self, frame: Any, options: TableOptions, open_options: OpenOptions) -> None:
        super().__init__(options, open_options)
        self._name = f"the {library_of(frame)} {type(frame).__name__}"
        with self._computing():
            self._describe(self._name, self._adopt(frame))

    def close(self) -> None:
        """Do nothing, because the frame is its owner's."""

    @abstractmethod
    def _adopt(self, frame: Any) -> Any:
        """Keep the frame, and return its Arrow schema."""

    @abstractmethod
    def _pieces(self, positions: list[int], height: int) -> Iterator[list[Any]]:
        """Yield these columns in pieces, of about this height if they have to be computed or copied."""

    def _batches(self, positions: list[int], limits: Limits) -> Iterator[list[Any]]:
        height = limits.batch_rows(self._row_bytes(positions))
        with self._computing():
            for piece in self._pieces(positions, height):
                # Pieces are not joined, because a lazy frame may give each its own types.
                yield from recut([piece], height)

    def _first_rows(self, position: int) -> Any:
        return next((column[:FIRST_ROWS] for (column,) in self._pieces([position], FIRST_ROWS) if len(column)), None)

    @contextmanager
    def _computing(self) -> Iterator[None]:
        try:
            yield
        except (OocsolveError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"Cannot read {self._name}: {type(error).__name__}: {error}") from error


def open_frame(frame: Any, options: TableOptions, open_options: OpenOptions) -> DataFramePart:
    kinds: dict[str, type[DataFramePart]] = {"pandas": _Pandas, "dask": _Dask, "polars": _Polars, "DuckDB": _DuckDB}
    kind = kinds.get(library_of(frame) or "", _Stream)
    if isinstance(frame, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        kind = _Arrow
    elif library_of(frame) == "Arrow" and hasattr(frame, "scanner"):
        kind = _Dataset
    return kind(frame, options, open_options)


class _Arrow(DataFramePart):
    def _adopt(self, frame: Any) -> Any:
        table = pa.Table.from_batches([frame]) if isinstance(frame, pa.RecordBatch) else frame
        self._table = pa.Table.from_arrays([frame], [""]) if is_column(frame) else table
        return self._table.schema

    def _pieces(self, positions: list[int], height: int) -> Iterator[list[Any]]:
        return recut(_columns_of(self._table.select(positions)), height)


class _Dataset(DataFramePart):
    def _adopt(self, frame: Any) -> Any:
        self._dataset = frame
        return frame.schema

    def _pieces(self, positions: list[int], height: int) -> Iterator[list[Any]]:
        names = [self._dataset.schema.names[i] for i in positions]
        batches = self._dataset.to_batches(columns=names, batch_size=height, batch_readahead=0, fragment_readahead=0)
        return (batch.columns for batch in batches)


class _Stream(DataFramePart):
    """Any object with the Arrow stream protocol, which promises only one reading."""

    rereadable = False

    def _adopt(self, frame: Any) -> Any:
        reader = frame if isinstance(frame, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(frame)
        self._first = next((batch for batch in reader if batch.num_rows), None)
        self._all = chain([] if self._first is None else [self._first], reader)
        return reader.schema

    def _first_rows(self, position: int) -> Any:
        return None if self._first is None else self._first.column(position)[:FIRST_ROWS]

    def _pieces(self, positions: list[int], height: int) -> Iterator[list[Any]]:
        return recut((batch.select(positions).columns for batch in self._all), height)


class _Polars(DataFramePart):
    def _adopt(self, frame: Any) -> Any:
        self._frame = frame.to_frame() if is_column(frame) else frame
        return self._frame.clear().lazy().collect().to_arrow().schema

    def _pieces(self, positions: list[int], height: int) -> Iterator[list[Any]]:
        import polars

        # A name such as "^a.*$" would be taken for a pattern, so columns are chosen by position.
        chosen = self._frame.select(polars.nth(positions))
        if isinstance(chosen, polars.DataFrame):
            slices = chosen.iter_slices(height)
        elif hasattr(chosen, "collect_batches"):
            slices = chosen.collect_batches(chunk_size=height)
        else:
            raise InputError("This version of polars cannot stream a LazyFrame. Upgrade polars, or call collect().")
        return (columns for piece in slices for columns in _columns_of(piece.to_arrow()))


class _DuckDB(DataFramePart):
    def _adopt(self, frame: Any) -> Any:
        self._relation = frame
        return self._reader(frame.limit(0), 1).schema

    def _pieces(self, positions: list[int], height: int) -> Iterator[list[Any]]:
        chosen = self._relation.project(", ".join(f"#{position + 1}" for position in positions))
        return (batch.columns for batch in self._reader(chosen, height))

    @staticmethod
    def _reader(relation: Any, height: int) -> Any:
        # A relation takes any unknown attribute for a column, so its class is asked.
        is_recent = hasattr(type(relation), "to_arrow_reader")
        return relation.to_arrow_reader(height) if is_recent else relation.fetch_arrow_reader(height)


class _Pandas(DataFramePart):
    """A pandas frame. The named levels of its index are columns that are read on request."""

    def _adopt(self, frame: Any) -> Any:
        self._frame = frame.to_frame() if is_column(frame) else frame
        names = [str(name) for name in self._frame.columns]
        example = self._example()
        self._levels = [i for i, name in enumerate(example.index.names) if name is not None and str(name) not in names]
        index = [str(example.index.names[level]) for level in self._levels]
        self._names = names + index
        fields = [(name, self._type(example, position)) for position, name in enumerate(self._names)]
        marked = [
            {"field_name": name, "pandas_type": "categorical"}
            for position, name in enumerate(self._names)
            if str(self._column(example, position).dtype) == "category"
        ]
        return pa.schema(fields, {"pandas": json.dumps({"index_columns": index, "columns": marked})})

    def _example(self) -> Any:
        return self._frame

    def _pieces(self, positions: list[int], height: int) -> Iterator[list[Any]]:
        return self._converted([self._column(self._frame, position) for position in positions], positions, height)

    def _converted(self, columns: list[Any], positions: list[int], height: int) -> Iterator[list[Any]]:
        for start in range(0, len(columns[0]), height):
            yield [self._array(column[start : start + height], i) for i, column in zip(positions, columns, strict=True)]

    def _column(self, frame: Any, position: int) -> Any:
        level = position - len(self._frame.columns)
        return (frame.iloc[:, position] if level < 0 else frame.index.get_level_values(self._levels[level])).array

    def _type(self, frame: Any, position: int) -> Any:
        values = self._column(frame, position)
        is_object = str(values.dtype) == "object"
        try:
            kind = _to_arrow((values[~values.isna()] if is_object else values)[:FIRST_ROWS]).type
        except _UNCONVERTIBLE:
            # The column is refused if it is read.
            return pa.binary()
        # Among Python objects, later values may be wider than the first.
        return pa.float64() if is_object and (pa.types.is_integer(kind) or pa.types.is_decimal(kind)) else kind

    def _array(self, values: Any, position: int) -> Any:
        try:
            array = _to_arrow(values)
        except _UNCONVERTIBLE as error:
            raise InputError(
                f"{self._name}, column {quoted(self._names[position])} does not hold real numbers, text or times "
                f"of one type: {quoted(str(error))}. Convert it with astype, or leave it out."
            ) from None
        return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


class _Dask(_Pandas):
    """A dask frame, which is computed one partition at a time."""

    def _example(self) -> Any:
        return self._frame._meta_nonempty

    def _pieces(self, positions: list[int], height: int) -> Iterator[list[Any]]:
        names = list(self._frame.columns)
        own = [names[i] for i in positions if i < len(names)]
        # The graph is optimised once, since an optimisation for each partition could divide the rows differently.
        for partition in self._frame[own].to_delayed():
            frame = partition.compute()
            columns = [frame[names[i]].array if i < len(names) else self._column(frame, i) for i in positions]
            yield from self._converted(columns, positions, height)


def _to_arrow(values: Any) -> Any:
    """A pandas array as an Arrow array. Periods, and the intervals that pandas.cut makes, become labels."""
    kind = str(values.categories.dtype if str(values.dtype) == "category" else values.dtype)
    if kind.startswith(("period", "interval")):
        values = values.astype("category").rename_categories(str)
    elif kind.startswith("Sparse"):
        values = values.to_dense()
    array = pa.array(values, from_pandas=True)
    # pyarrow takes the type of Python objects from the first, so times that follow a date would lose their hours.
    if kind == "object" and pa.types.is_date(array.type) and any(_has_hours(value) for value in values):
        return pa.array(values.astype("datetime64[us]"), from_pandas=True)
    return array


def _has_hours(value: object) -> bool:
    return isinstance(value, datetime.datetime) and value == value  # NaT is a datetime that equals nothing.


def _columns_of(table: Any) -> Iterator[list[Any]]:
    return (batch.columns for batch in table.to_batches())
