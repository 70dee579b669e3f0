"""Output of one array, such as x, as a table in CSV, JSON or Parquet, with the name of each row."""

from __future__ import annotations

import json
from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import require
from oocsolve.storage.output.attributes import Plain
from oocsolve.storage.output.draft import ArraySpec, Sink
from oocsolve.storage.output.records import JsonRecords, csv_line
from oocsolve.storage.output.single import SingleArrayDraft
from oocsolve.storage.output.tables import parquet_writer

_NAME = "name"
# As Python objects, numbers take tens of times their size, so text is made from this many at a time.
_CELLS_AT_A_TIME = 4096

_RowWriter = Callable[[list[str] | None, Array], None]
"""A function that writes a matrix of real numbers, and the names of its rows if they have any."""


class _TabularDraft(SingleArrayDraft):
    """A draft of a table with a row for each row of an array.

    The attribute `column_names`, which names A's columns and so the rows of x, makes a first column. The attribute
    `target_names` names the columns of a matrix. A complex column is written as its real and imaginary parts.
    """

    content = "one table"

    def __init__(self, target: Path, key: str, *, bare: bool, overwrite: bool) -> None:
        super().__init__(target, key, bare=bare, overwrite=overwrite)
        self._opened = ExitStack()

    def array(self, spec: ArraySpec) -> Sink:
        temporary = self._create(spec)
        names = _names(spec.attrs.get("column_names"), spec.shape[0])
        headings = _headings(spec)
        file = self._opened.enter_context(temporary.open("wb"))
        write = self._begin(file, [_NAME] * (names is not None) + headings, names is not None, spec.attrs)

        def append(corner: tuple[int, ...], block: Array) -> None:
            wide = np.ascontiguousarray(block, complex if block.dtype.kind == "c" else float)
            values, height = wide.view(float).reshape(len(block), len(headings)), _CELLS_AT_A_TIME // len(headings) + 1
            for start in range(0, len(values), height):
                rows = values[start : start + height]
                write(names and names[corner[0] + start : corner[0] + start + len(rows)], rows)

        return append

    def commit(self, keys: list[str], *, lone: bool) -> None:
        self._opened.close()
        super().commit(keys, lone=lone)

    def discard(self) -> None:
        with suppress(OSError):
            self._opened.close()
        super().discard()

    @abstractmethod
    def _begin(self, file: IO[bytes], headings: list[str], named: bool, attrs: dict[str, Plain]) -> _RowWriter:
        """Start the file. What must end it is pushed on `_opened`."""


class CsvDraft(_TabularDraft):
    format = "CSV"

    def _begin(self, file: IO[bytes], headings: list[str], named: bool, attrs: dict[str, Plain]) -> _RowWriter:
        def write(names: list[str] | None, values: Array) -> None:
            file.write("".join(map(csv_line, _rows(names, values))).encode())

        file.write(csv_line(headings).encode())
        return write


class JsonDraft(_TabularDraft):
    format = "JSON"

    def _begin(self, file: IO[bytes], headings: list[str], named: bool, attrs: dict[str, Plain]) -> _RowWriter:
        def write(names: list[str] | None, values: Array) -> None:
            file.write(records.text(_rows(names, values)).encode())

        records = JsonRecords(headings)
        self._opened.callback(lambda: file.write(records.end().encode()))
        return write


class ParquetDraft(_TabularDraft):
    """Parquet also keeps the attributes, as JSON under the key `oocsolve` of its metadata."""

    format = "Parquet"

    def check(self, key: str) -> None:
        require("pyarrow.parquet", "tables", f"Writing {self.target}")
        super().check(key)

    def _begin(self, file: IO[bytes], headings: list[str], named: bool, attrs: dict[str, Plain]) -> _RowWriter:
        import pyarrow as pa

        def write(names: list[str] | None, values: Array) -> None:
            # The caller reuses its block, and the writer holds on to small batches.
            columns = [names] * named + list(values.T.copy())
            write_batch(pa.record_batch(columns, schema=schema))

        types = [pa.string()] * named + [pa.float64()] * (len(headings) - named)
        described = {name: value for name, value in attrs.items() if name != "column_names"}
        schema = pa.schema(zip(headings, types, strict=True), {"oocsolve": json.dumps(described)})
        write_batch = self._opened.enter_context(parquet_writer(file, schema))
        return write


def _names(attribute: Plain | None, count: int) -> list[str] | None:
    return list(map(str, attribute)) if isinstance(attribute, list) and len(attribute) == count else None


def _headings(spec: ArraySpec) -> list[str]:
    """The headings of the numbers: x for a vector, x[0] or x[price] for a matrix, and x[0,0] for a cube."""
    targets = _names(spec.attrs.get("target_names"), spec.shape[1]) if len(spec.shape) == 2 else None
    places = targets or [",".join(map(str, index)) for index in np.ndindex(spec.shape[1:])]
    headings = [f"{spec.key}[{place}]" if place else spec.key for place in places]
    return [f"{name}_{part}" for name in headings for part in ("real", "imag")] if spec.dtype.kind == "c" else headings


def _rows(names: list[str] | None, values: Array) -> list[list[Any]]:
    rows: list[list[Any]] = values.tolist()
    return rows if names is None else [[name, *row] for name, row in zip(names, rows, strict=True)]
