"""Writing a stream of Arrow batches as CSV, JSON or Parquet."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from oocsolve.errors import InputError, require
from oocsolve.storage.output.atomic import check_output, replace_atomically
from oocsolve.storage.output.records import FORMULA, NUMBER, JsonRecords, csv_line
from oocsolve.storage.stores.address import parse_address

SUFFIXES = (".csv", ".json", ".parquet")
# Small batches are gathered into row groups of about this size, because every row group adds to the file's footer.
_ROW_GROUP_BYTES = 4_000_000
# As Python objects, rows take tens of times their size, so JSON is made from this many at a time.
_JSON_ROWS = 1024

BatchWriter = Callable[[Any], None]


@dataclass(frozen=True)
class TableOutput:
    """A place for a table that has been checked and can be written. Use `parse` to get one."""

    path: Path | None
    """The file, absolute and with links followed. None is CSV on standard output."""
    suffix: str = ".csv"
    overwrite: bool = False

    @classmethod
    def parse(
        cls, address: str | os.PathLike[str] | None, *, overwrite: bool = False, inputs: Iterable[Path] = ()
    ) -> TableOutput:
        """Check the name of a .csv, .json or .parquet file, or None or "-" for standard output, before the work."""
        if address is None or address == "-":
            return cls(None)
        parsed = parse_address(address)
        if parsed.remote:
            raise InputError(f"The output {parsed} is not local. Write to a local path, then copy it there.")
        if (suffix := Path(parsed.location).suffix.lower()) not in SUFFIXES or parsed.key is not None:
            raise InputError(f"Cannot write a table as {str(parsed)!r}. End the output in {', '.join(SUFFIXES)}.")
        return cls(check_output(parsed.location, overwrite=overwrite, inputs=inputs), suffix, overwrite)

    def write(self, schema: Any, batches: Iterable[Any]) -> int:
        """Write pyarrow.RecordBatches of this schema, and count their rows. A file appears whole or not at all.

        A missing value or a NaN is empty in CSV and null in JSON. JSON is a list with an object for each row. In CSV,
        text that a spreadsheet would run as a formula gets an apostrophe in front.
        """
        require("pyarrow", "tables", "Writing a table")
        if len(set(schema.names)) < len(schema.names):
            twice = next(name for name in schema.names if schema.names.count(name) > 1)
            raise InputError(f"The output would have two columns named {twice!r}. Leave one out, or rename it.")
        rows, writer = 0, {".csv": _csv, ".json": _json, ".parquet": parquet_writer}[self.suffix]
        with self._opened() as file, writer(file, schema) as write:
            for batch in batches:
                write(batch)
                rows += batch.num_rows
        return rows

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        if self.path is None:
            sys.stdout.flush()
            stream = getattr(sys.stdout, "buffer", None) or _AsText()
            yield stream
            stream.flush()
            return
        with replace_atomically(self.path) as temporary:
            with temporary.open("wb") as file:
                yield file
            # Another process may have made the file since it was checked.
            check_output(self.path, overwrite=self.overwrite)


class _AsText(io.BytesIO):
    """Standard output where it takes only text, as in a notebook. Every write is of whole lines."""

    def write(self, data: Any, /) -> int:
        return sys.stdout.write(bytes(data).decode())


@contextmanager
def parquet_writer(file: IO[bytes], schema: Any) -> Iterator[BatchWriter]:
    import pyarrow as pa
    from pyarrow import parquet

    held: list[Any] = []
    size = 0

    def flush() -> None:
        nonlocal size
        if held:
            writer.write_table(pa.Table.from_batches(held, schema))
        held.clear()
        size = 0

    def write(batch: Any) -> None:
        nonlocal size
        held.append(batch if batch.schema == schema else batch.cast(schema))
        if (size := size + batch.nbytes) >= _ROW_GROUP_BYTES:
            flush()

    # Building a dictionary of floats takes long, and is then given up.
    coded = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with parquet.ParquetWriter(file, schema, use_dictionary=coded) as writer:
        yield write
        flush()


@contextmanager
def _json(file: IO[bytes], schema: Any) -> Iterator[BatchWriter]:
    import pyarrow as pa

    def write(batch: Any) -> None:
        columns = [c.cast(pa.string()) if pa.types.is_temporal(c.type) else c for c in map(_decoded, batch.columns)]
        for start in range(0, batch.num_rows, _JSON_ROWS):
            rows = zip(*(column[start : start + _JSON_ROWS].to_pylist() for column in columns), strict=True)
            file.write(records.text(rows).encode())

    records = JsonRecords(schema.names)
    yield write
    file.write(records.end().encode())


@contextmanager
def _csv(file: IO[bytes], schema: Any) -> Iterator[BatchWriter]:
    import pyarrow as pa
    from pyarrow import csv

    def write(batch: Any) -> None:
        columns = [_csv_column(column) for column in batch.columns]
        sink = pa.BufferOutputStream()
        csv.write_csv(pa.RecordBatch.from_arrays(columns, schema.names), sink, csv.WriteOptions(include_header=False))
        if len(columns) == 1 and columns[0].null_count:
            # Readers skip an empty line, so a missing value that is alone in its row is written as "".
            file.write(_with_quoted_gaps(sink.getvalue().to_pybytes()))
        else:
            file.write(sink.getvalue())

    if nested := [field.name for field in schema if pa.types.is_nested(field.type)]:
        raise InputError(f"CSV cannot hold the lists in the column {nested[0]!r}. Write .parquet or .json.")
    file.write(csv_line(schema.names).encode())
    yield write


def _csv_column(column: Any) -> Any:
    import pyarrow as pa
    from pyarrow import compute

    column = _decoded(column)
    if pa.types.is_floating(column.type):
        gaps = compute.is_nan(column)
        return compute.if_else(gaps, pa.nulls(1, column.type)[0], column) if gaps.true_count else column
    if column.type not in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary()):
        return column
    column = column.cast(pa.string())
    risky = compute.match_substring_regex(column, f"^{FORMULA}")
    if not risky.true_count:
        return column
    risky = compute.and_not(risky, compute.match_substring_regex(column, rf"^{NUMBER}\z"))
    return compute.if_else(risky, compute.utf8_replace_slice(column, 0, 0, "'"), column)


def _with_quoted_gaps(text: bytes) -> bytes:
    lines, is_quoted = text.split(b"\n")[:-1], False
    for number, line in enumerate(lines):
        lines[number] = line if line or is_quoted else b'""'
        is_quoted ^= line.count(b'"') % 2 == 1
    return b"\n".join([*lines, b""])


def _decoded(column: Any) -> Any:
    return column.dictionary_decode() if hasattr(column, "dictionary_decode") else column
