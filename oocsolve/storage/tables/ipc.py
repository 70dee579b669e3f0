"""Arrow IPC files, also called Feather, and saved Arrow streams."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from oocsolve.core.matrix import OpenOptions
from oocsolve.storage.tables.columnar import FIRST_ROWS, ColumnarPart, decoding, recut
from oocsolve.storage.tables.files import ARROW_MAGIC, TableFile
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.parallel import Limits

# A stored batch is in memory this many times: compressed, decoded, and as its predecessor's last rows.
_COPIES = 3


class IpcPart(ColumnarPart):
    """One Arrow file, as a part of a table."""

    format = "Arrow"

    def __init__(self, file: TableFile, options: TableOptions, open_options: OpenOptions) -> None:
        super().__init__(options, open_options)
        self._name, self._file = file.name, file.open(open_options.counter)
        try:
            with decoding(file.name):
                self._is_stream = self._file.read(len(ARROW_MAGIC)) != ARROW_MAGIC
                self._describe(file.name, self._reader([]).schema)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def _batches(self, positions: list[int], limits: Limits) -> Iterator[list[Any]]:
        height, stored_order = limits.batch_rows(self._row_bytes(positions)), sorted(positions)
        places = {position: place for place, position in enumerate(stored_order)}
        with decoding(self._name):
            stored = self._whole(stored_order) if self._is_stream else self._bounded(stored_order, height, limits)
            for columns in recut(stored, height):
                yield [columns[places[position]] for position in positions]

    def _first_rows(self, position: int) -> Any:
        return next((column[:FIRST_ROWS] for (column,) in self._whole([position]) if len(column)), None)

    def _whole(self, positions: list[int]) -> Iterator[list[Any]]:
        reader = self._reader(positions)
        batches = reader if self._is_stream else map(reader.get_batch, range(reader.num_record_batches))
        return (batch.columns for batch in batches)

    def _bounded(self, positions: list[int], height: int, limits: Limits) -> Iterator[list[Any]]:
        """Yield the stored batches. Where the first column shows one to be too large, it goes through scratch."""
        first, others = self._reader(positions[:1]), self._reader(positions[1:])
        for number in range(first.num_record_batches):
            columns = first.get_batch(number).columns
            size = len(columns[0]) * self._row_bytes(positions)
            if len(positions) == 1 or _COPIES * size <= limits.reader_bytes:
                yield columns + (others.get_batch(number).columns if positions[1:] else [])
                continue
            del columns
            bands = (recut([self._reader([i]).get_batch(number).columns], height) for i in positions)
            yield from self._through_scratch(bands, size)

    def _reader(self, positions: list[int]) -> Any:
        """A reader of these columns, or of all if none is given."""
        self._file.seek(0)
        options = pa.ipc.IpcReadOptions(included_fields=positions, use_threads=False)
        return (pa.ipc.open_stream if self._is_stream else pa.ipc.open_file)(self._file, options=options)
