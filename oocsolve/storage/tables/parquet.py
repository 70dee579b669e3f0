"""Parquet, with row groups of any size."""

from __future__ import annotations

import base64
import os
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import StorageError
from oocsolve.storage.tables.columnar import FIRST_ROWS, ColumnarPart, coded_integers, decoding, recut
from oocsolve.storage.tables.files import TableFile
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.parallel import Limits

# Unless it is given a buffer size, pyarrow fetches a column's whole chunk at once. A request to a server should be
# worth its latency.
_READ_BUFFER, _REMOTE_READ_BUFFER = 1 << 16, 1 << 21
# An open column holds a page and a dictionary, each compressed and decoded. Writers aim at 1 MiB for either.
_OPEN_COLUMN_BYTES = 4 << 20
# One thread that decodes and one that uses the batches keep this many cores busy, without pyarrow's threads.
_BUSY_WITHOUT_THREADS = 2
# These writers let a page grow to a column's whole chunk.
_UNPAGED_WRITERS = ("DuckDB", "fastparquet")
# The first batch that has text is at most this high, since the length of the text is not known yet.
_TRIAL_ROWS = 1024


@dataclass(frozen=True)
class _Chunk:
    """The memory that reading one column of one row group takes."""

    open_bytes: int
    """The bytes that the column holds for as long as it is open."""
    value_bytes: float


class ParquetPart(ColumnarPart):
    """One Parquet file, as a part of a table."""

    format = "Parquet"

    def __init__(self, file: TableFile, options: TableOptions, open_options: OpenOptions) -> None:
        super().__init__(options, open_options)
        self._name, self._path, self._file = file.name, file.path, file.open(open_options.counter)
        self._native: Any = None
        self._buffer = _READ_BUFFER if file.path else _REMOTE_READ_BUFFER
        try:
            with decoding(file.name):
                opened = self._open(self._file)
                self._reader, self._metadata, schema = opened.reader, opened.metadata, opened.schema_arrow
                self.rows, self._leaves = self._metadata.num_rows, _leaves(schema)
                self._describe(file.name, schema, self._categorical_names())
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()
        if self._native is not None:
            self._native.close()

    def _open(self, source: Any, metadata: Any = None) -> Any:
        return parquet.ParquetFile(
            source,
            metadata=metadata,
            pre_buffer=False,
            buffer_size=self._buffer,
            page_checksum_verification=True,
            # Spark stores times as INT96. Read as nanoseconds, a year beyond 1677 to 2262 would silently wrap around.
            coerce_int96_timestamp_unit="us",
        )

    def _read_natively(self) -> None:
        """Have pyarrow read a local file itself from now on, since its threads would queue for Python's lock."""
        if self._path is None or self._native is not None:
            return
        with decoding(self._name):
            self._native = pa.OSFile(os.fsencode(self._path))
            # The path is compared, because `OSFile.fileno` fails in older releases of pyarrow.
            if not os.path.samestat(os.stat(self._path), os.fstat(self._file.fileno())):
                raise StorageError(f"{self._name} was replaced while it was being read. Run the command again.")
            self._reader = self._open(self._native, self._metadata).reader

    def _batches(self, positions: list[int], limits: Limits) -> Iterator[list[Any]]:
        self._read_natively()

        def plan(group: int) -> tuple[int, list[list[int]]]:
            chunks = {i: self._chunk(group, i) for i in positions}
            # A power of two, so that groups of much the same widths are read as one run.
            height = _power_of_two(limits.batch_rows(sum(chunk.value_bytes for chunk in chunks.values())))
            return height, _bands(chunks, limits.reader_bytes)

        filled = (group for group in range(self._metadata.num_row_groups) if self._metadata.row_group(group).num_rows)
        for (height, bands), run in groupby(filled, plan):
            if len(bands) == 1:
                yield from self._read_sized(list(run), positions, height, limits)
                continue
            for group in run:
                read = (recut(self._read([group], band, height, False), height) for band in bands)
                needed = self._metadata.row_group(group).num_rows * self._row_bytes(positions)
                yield from self._through_scratch(read, needed)

    def _read_sized(self, groups: list[int], positions: list[int], height: int, limits: Limits) -> Iterator[list[Any]]:
        """Yield batches of at most this height, and lower ones if their text proves to be long.

        The footer does not tell how long the text is that a dictionary codes, so each batch sizes the next.
        """
        texts = [place for place, i in enumerate(positions) if self._types[i] == pa.string()]
        first, read = min(height, _TRIAL_ROWS) if texts else height, 0
        for columns in self._read(groups, positions, first, limits.workers > _BUSY_WITHOUT_THREADS):
            if texts:
                read += (rows := len(columns[0]))
                fitting = _power_of_two(limits.batch_rows(sum(columns[place].nbytes for place in texts) / rows))
                # The batches end at multiples of their height, as row groups often do.
                self._reader.set_batch_size(min(height, fitting) - read % min(height, fitting))
            yield columns

    def _first_rows(self, position: int) -> Any:
        groups = list(range(self._metadata.num_row_groups))
        return next(self._read(groups, [position], FIRST_ROWS, False), [None])[0] if self.rows else None

    def _read(self, groups: list[int], positions: list[int], height: int, threads: bool) -> Iterator[list[Any]]:
        """Yield these columns of these row groups. With `threads`, pyarrow decodes the columns side by side."""
        leaves, found = [leaf for i in positions for leaf in self._leaves[i]], 0
        uncounted, counted_rows = deque(groups if self._native is not None else ()), 0
        with decoding(self._name):
            for batch in self._reader.iter_batches(height, groups, leaves, use_threads=threads):
                found += batch.num_rows
                # pyarrow's own reads cannot be seen, but it fetches exactly the chunks of these columns.
                while uncounted and counted_rows < found:
                    group = self._metadata.row_group(uncounted.popleft())
                    counted_rows += group.num_rows
                    for leaf in leaves:
                        self.open_options.counter.read(group.column(leaf).total_compressed_size)
                yield batch.columns
        if found != (declared := sum(self._metadata.row_group(group).num_rows for group in groups)):
            raise StorageError(f"{self._name} is damaged: its row groups declare {declared:,} rows and hold {found:,}.")

    def _chunk(self, group: int, position: int) -> _Chunk:
        described = self._metadata.row_group(group)
        leaves = [described.column(leaf) for leaf in self._leaves[position]]
        decoded = sum(leaf.total_uncompressed_size for leaf in leaves)
        held = decoded + sum(leaf.total_compressed_size for leaf in leaves)
        if not (self._metadata.created_by or "").startswith(_UNPAGED_WRITERS):
            held = min(held, _OPEN_COLUMN_BYTES)
        width = max(self._row_bytes([position]), decoded // described.num_rows)
        for leaf in leaves:
            # Text that a dictionary codes is stored small, and only its statistics hint at its length.
            if leaf.physical_type == "BYTE_ARRAY" and leaf.is_stats_set and leaf.statistics.has_min_max:
                width = max(width, len(leaf.statistics.min_raw), len(leaf.statistics.max_raw))
        return _Chunk(held + min(held, self._buffer), width)

    def _categorical_names(self) -> set[str]:
        """Parquet stores numeric categories as plain numbers, so only the writer's own schema marks them."""
        stored = (self._metadata.metadata or {}).get(b"ARROW:schema")
        return coded_integers(pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))) if stored else set()


def _power_of_two(most: int) -> int:
    return 1 << most.bit_length() - 1


def _bands(chunks: dict[int, _Chunk], memory: int) -> list[list[int]]:
    """Divide the columns into runs that can each be open at once."""
    bands: list[list[int]] = [[]]
    held = 0
    for position, chunk in chunks.items():
        if bands[-1] and held + chunk.open_bytes > memory:
            bands.append([])
            held = 0
        bands[-1].append(position)
        held += chunk.open_bytes
    return bands


def _leaves(schema: Any) -> list[range]:
    """The indices of each column among Parquet's leaves, which also count the members of nested columns.

    Selecting by name would confuse columns that share a name, and a column "a.b" with a nested one.
    """

    def count(kind: Any) -> int:
        kind = getattr(kind, "storage_type", kind)
        return sum(count(kind.field(i).type) for i in range(kind.num_fields)) or 1

    ranges = [range(0)]
    for kind in schema.types:
        ranges.append(range(ranges[-1].stop, ranges[-1].stop + count(kind)))
    return ranges[1:]
