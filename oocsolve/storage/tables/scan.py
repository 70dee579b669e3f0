"""One reading of the rows of a text table, in chunks that any thread may parse."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.tables.bulk import BulkParser, Parsed
from oocsolve.storage.tables.careful import CarefulParser, Skipped
from oocsolve.storage.tables.chunks import PIECE_BYTES, Chunk
from oocsolve.storage.tables.wording import counted, quoted

# The relative tolerance for a row of totals. Cells that were saved rounded add up to their total only roughly.
_TOTAL_ROUNDING = 1e-3


class Scan:
    """The parsing of one file's chunks, with what must be known across them: the skipped lines, and the sums."""

    def __init__(self, bulk: BulkParser, careful: CarefulParser) -> None:
        self._bulk, self.careful = bulk, careful
        self._progress = threading.Condition()
        self._unfinished = self._last_data_line = 0
        self._sums: Array = np.zeros(len(bulk.positions))
        self._skipped: list[tuple[int, Skipped]] = []
        self._total_notes: list[str] = []

    def job(self, chunk: Chunk) -> Callable[[], Parsed]:
        """The job that parses the next chunk. Jobs must start in order, since a row of totals waits for the others."""
        if chunk.may_be_total and not self.careful.keep_empty_rows:
            return partial(self._unless_total, chunk)
        with self._progress:
            self._unfinished += 1
        return partial(self._parse, chunk)

    def notes(self) -> list[str]:
        """The notes on what was left out. They are complete once every job has run."""
        comments = sum(skipped.comments for _, skipped in self._skipped)
        empty = sum(s.empty_rows + s.empty_at_end * (line < self._last_data_line) for line, s in self._skipped)
        return self._total_notes + [
            f"{self.careful.heading.file}: skipped {counted(count, noun)} among the data."
            for count, noun in ((empty, "empty row"), (comments, "comment line"))
            if count
        ]

    def _parse(self, chunk: Chunk) -> Parsed:
        try:
            if (parsed := self._in_bulk(chunk)) is not None:
                return parsed
            if len(chunk.data) <= PIECE_BYTES:
                return self._carefully(chunk)
            pieces = chunk.pieces(self.careful.delimiter)
            return _joined([self._in_bulk(piece) or self._carefully(piece) for piece in pieces])
        finally:
            with self._progress:
                self._unfinished -= 1
                self._progress.notify_all()

    def _in_bulk(self, chunk: Chunk) -> Parsed | None:
        parsed = None if self.careful.numerals.has_complex else self._bulk.parse(chunk)
        if parsed is None:
            return None
        with np.errstate(all="ignore"):
            sums = parsed.numbers.sum(axis=0)
            for column in np.flatnonzero(np.isnan(sums)) if self.careful.keep_missing else ():
                sums[column] = np.nansum(parsed.numbers[:, column])
        if not np.isfinite(sums).all():
            return None
        self._count(chunk, sums)
        return parsed

    def _carefully(self, chunk: Chunk) -> Parsed:
        skipped = Skipped()
        parsed = self.careful.parse(chunk, skipped)
        if skipped != Skipped():
            self._skipped.append((chunk.line, skipped))
        if len(parsed.numbers):
            with np.errstate(all="ignore"):
                self._count(chunk, np.nansum(parsed.numbers, axis=0))
        return parsed

    def _count(self, chunk: Chunk, sums: Array) -> None:
        with self._progress, np.errstate(all="ignore"):
            self._sums = self._sums + sums
            self._last_data_line = max(self._last_data_line, chunk.line)

    def _unless_total(self, chunk: Chunk) -> Parsed:
        """Parse the file's last row, and drop it if its values show that it is the sum of the other rows."""
        with self._progress:
            self._progress.wait_for(lambda: not self._unfinished)
        sums, parsed = self._sums, self._carefully(chunk)
        if not len(parsed.numbers):
            return parsed
        last = parsed.numbers[0]
        with np.errstate(all="ignore"):
            adds_up = (np.isclose(sums, last, _TOTAL_ROUNDING, 0) & (last != 0)).any()
        outcome = "is the sum of the others, and was left out" if adds_up else "was read as data"
        row = chunk.data.decode(errors="replace").partition("\n")[0].strip()
        self._total_notes.append(f"{self.careful.heading.file}: the last row, {quoted(row)}, {outcome}.")
        return Parsed(parsed.numbers[:0], [column[:0] for column in parsed.texts]) if adds_up else parsed


def _joined(pieces: list[Parsed]) -> Parsed:
    numbers = np.concatenate([piece.numbers for piece in pieces])
    if not pieces[0].texts:
        return Parsed(numbers)
    import pyarrow as pa

    return Parsed(numbers, [pa.concat_arrays(parts) for parts in zip(*(piece.texts for piece in pieces), strict=True)])
