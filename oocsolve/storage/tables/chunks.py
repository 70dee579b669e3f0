"""Cutting delimited text into chunks of whole rows, which threads can parse on their own."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocsolve.storage.tables.options import WHITESPACE
from oocsolve.storage.tables.records import LONGEST_QUOTED_CELL
from oocsolve.storage.tables.text import TextFile

PIECE_BYTES = 64_000
"""The careful parser is some ten times slower, so an irregular chunk is retried in pieces of this size."""

_EMPTY_ROWS = b" \t\n,;|"
_TOTAL = re.compile(r"\W*(grand )?(total|sum|mean|average)s?\W", re.IGNORECASE)
# A character takes up to this many bytes in UTF-8.
_CHARACTER_BYTES = 4
# Marks are counted in this many bytes at a time. A mask for a whole chunk would be new memory, with its page faults.
_COUNTED_BYTES = 1 << 19


@dataclass(frozen=True)
class Chunk:
    """Whole rows of a text table, in UTF-8. Every line ends in a newline."""

    data: bytes
    line: int
    """The number of the first line."""
    lines: int
    may_be_total: bool = False
    """The chunk is the file's last row, and is labelled as a row of totals."""

    def pieces(self, delimiter: str) -> Iterator[Chunk]:
        """The same rows, in chunks of about `PIECE_BYTES`."""
        start, line, size = 0, self.line, PIECE_BYTES
        while start < len(self.data):
            data = self.data[start : self.data.find(b"\n", start + size) + 1 or None]
            if start + len(data) < len(self.data) and b'"' in data:
                data = data[: _end_of_closed_rows(data, delimiter)]
            size = PIECE_BYTES if data else 2 * size
            if data:
                yield (piece := _chunk(data, line))
                start, line = start + len(data), line + piece.lines


def cut_into_chunks(text: TextFile, delimiter: str, size: int) -> Iterator[Chunk]:
    """Yield the rest of a file in chunks of about `size` bytes."""
    line, held = text.line, b""
    for data in text.rest(size):
        held += data
        end = held.rfind(b"\n") + 1
        if len(held) - end > text.longest_line:
            raise text.too_long(line + held.count(b"\n"))
        if b'"' in held and _count(held, b'"', end) % 2:
            closed = _end_of_closed_rows(held, delimiter)
            # A longer cell has a quotation mark that is never closed, which parsing reports.
            end = closed if end - closed < _CHARACTER_BYTES * LONGEST_QUOTED_CELL else end
        if end := _start_of_total(held, end):
            yield (chunk := _chunk(held[:end], line))
            held, line = held[end:], line + chunk.lines
    # DOS programs end a file with Ctrl-Z.
    if held := held.removesuffix(b"\x1a"):
        held += b"" if held.endswith(b"\n") else b"\n"
        if end := _start_of_total(held, len(held)):
            yield (chunk := _chunk(held[:end], line))
            line += chunk.lines
        if end < len(held):
            yield Chunk(held[end:], line, held.count(b"\n", end), may_be_total=True)


def _chunk(data: bytes, line: int) -> Chunk:
    return Chunk(data, line, _count(data, b"\n", len(data)))


def _count(data: bytes, mark: bytes, end: int) -> int:
    # NumPy counts several times faster than bytes.count, and lets other threads run meanwhile.
    codes, starts = np.frombuffer(data, np.uint8, end), range(0, end, _COUNTED_BYTES)
    return sum(int(np.count_nonzero(codes[start : start + _COUNTED_BYTES] == ord(mark))) for start in starts)


def _end_of_closed_rows(data: bytes, delimiter: str) -> int:
    """Where the last row ends that leaves no quoted cell open. A quotation mark opens a cell only at its start."""
    marks = r" \t" if delimiter == WHITESPACE else re.escape(delimiter)
    cell = rf'(?: *"(?:[^"]++|"")*+"|(?! *"))[^{marks}\n]*+'
    rows = re.match(rf"(?:[ \t]*##?[ \t][^\n]*+\n|{cell}(?:[{marks}]{cell})*+\n)*+".encode(), data)
    assert rows is not None
    return rows.end()


def _start_of_total(data: bytes, end: int) -> int:
    """Where the last row before `end` starts, if it is labelled as a total. Otherwise `end`."""
    tail = max(0, end - PIECE_BYTES)
    if not (filled := len(data[tail:end].rstrip(_EMPTY_ROWS))):
        return end
    start = data.rfind(b"\n", 0, tail + filled) + 1
    row = data[start:end].decode(errors="replace")
    return start if _TOTAL.match(row) and not row.count('"') % 2 else end
