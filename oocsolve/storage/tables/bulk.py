"""Parsing a chunk of regular rows at once, with compiled code.

These parsers either return the values, or return None if the chunk is irregular. The careful parser, which goes cell
by cell, then reports what is wrong and where.
"""

from __future__ import annotations

import importlib.util
import io
import re
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.tables.chunks import Chunk
from oocsolve.storage.tables.numerals import MISSING
from oocsolve.storage.tables.options import WHITESPACE

# NumPy parses a chunk of fewer characters than this in less time than importing pyarrow takes.
_ARROW_FROM_CHARACTERS = 60_000
# pyarrow has a fixed cost for each column of each chunk, which it regains once a chunk has about this many rows.
_ARROW_FROM_ROWS = 200
# pyarrow's work arrays for a block of this size stay in the cache, and are reused without page faults.
_ARROW_BLOCK = 1 << 19
_COMMENT = re.compile(rb"\n[ \t]*##?\s")
_REPLACEMENT = "\ufffd".encode()


@dataclass(frozen=True)
class Parsed:
    """The values of some rows of a text table."""

    numbers: Array
    """One column for each column of numbers, with NaN for missing values."""
    texts: list[Any] = field(default_factory=list)
    """An Arrow array for each column of text. Its cells are as they were written."""


def load_numbers(block: str | bytes, delimiter: str = WHITESPACE) -> Array | None:
    """Parse a block that holds the same count of real numbers on every line. Returns None for any other block."""
    if block.isspace():
        return None
    try:
        separator = None if delimiter == WHITESPACE else delimiter
        data = io.BytesIO(block.encode() if isinstance(block, str) else block)
        return np.loadtxt(data, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None


@dataclass(frozen=True)
class BulkParser:
    """A parser that converts many lines of delimited text at once, in compiled code."""

    delimiter: str
    decimal: str
    width: int
    """The number of cells on a line."""
    positions: Sequence[int]
    """The positions of the cells to return as numbers."""
    texts: Sequence[int]
    """The positions of the cells to return as text."""
    blank: frozenset[int]
    """The positions of the cells that must be empty."""
    truths: frozenset[int]
    """The positions of the cells that hold true or false."""
    _has_marks: threading.Event = field(default_factory=threading.Event, init=False, compare=False)
    """Set once a chunk may have held a mark such as NA. Testing each cell for those slows pyarrow by a twelfth."""

    def parse(self, chunk: Chunk) -> Parsed | None:
        """Parse the chunk. Returns None if it has comments or empty rows, or anything that is not plain."""
        data = chunk.data
        if b"#" in data and _COMMENT.search(b"\n" + data):
            return None
        worth_arrow = len(data) >= _ARROW_FROM_CHARACTERS and chunk.lines >= _ARROW_FROM_ROWS and self._has_arrow
        parsed = None if worth_arrow or self.texts else self._with_numpy(chunk)
        if parsed is None and (worth_arrow or sys.modules.get("pyarrow")):
            parsed = self._with_arrow(chunk)
        return parsed

    def _with_numpy(self, chunk: Chunk) -> Parsed | None:
        data = chunk.data
        if self.blank or (self.decimal == "," and (self.delimiter == "," or b"." in data)):
            return None
        values = load_numbers(data.replace(b",", b".") if self.decimal == "," else data, self.delimiter)
        # Fewer rows mean empty lines, which are to be counted.
        if values is None or values.shape != (chunk.lines, self.width):
            return None
        return Parsed(values[:, self.positions])

    @cached_property
    def _has_arrow(self) -> bool:
        """Whether pyarrow is installed and is the faster parser. NumPy is faster on runs of spaces."""
        return self.delimiter != WHITESPACE and importlib.util.find_spec("pyarrow") is not None

    def _with_arrow(self, chunk: Chunk) -> Parsed | None:
        import pyarrow as pa
        from pyarrow import csv

        from oocsolve.storage.tables.arrow import copy_column

        if (data := self._for_arrow(chunk.data)) is None:
            return None
        names = [str(position) for position in range(self.width)]
        # Only a quoted cell can hold a line break. Without one, pyarrow can cut blocks at no cost.
        is_quoted = b'"' in data
        block = len(data) + 1 if is_quoted else max(_ARROW_BLOCK, _ARROW_FROM_ROWS * len(data) // chunk.lines)
        with_marks = self._has_marks.is_set()
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(use_threads=False, block_size=block, column_names=names),
                csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=is_quoted, ignore_empty_lines=False),
                self._arrow_conversions[with_marks],
                memory_pool=pa.system_memory_pool(),
            ).combine_chunks(pa.system_memory_pool())
        except pa.ArrowInvalid:
            self._has_marks.set()
            return None if with_marks else self._with_arrow(chunk)
        count = len(self.positions)
        if table.num_rows != chunk.lines and not self._is_strictly_quoted(data):
            return None
        values = np.empty((table.num_rows, count), order="F")
        for column in range(count):
            copy_column(table.column(column), values[:, column])
        # A row with no number at all may be an empty row, which is skipped and not counted as missing.
        if all(table.column(column).null_count for column in range(count)) and self._empty_row.search(b"\n" + data):
            return None
        texts = [table.column(count + column).combine_chunks() for column in range(len(self.texts))]
        return None if any(map(_needs_care, texts)) else Parsed(values, texts)

    def _for_arrow(self, data: bytes) -> bytes | None:
        """The text in a form that pyarrow splits as the careful parser does, or None if there is no such form."""
        if self.delimiter == WHITESPACE:
            return None if b'"' in data else b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
        # An unclosed quote on the last line swallows no further line, so the count of rows would not reveal it.
        last_line = data[data.rfind(b"\n", 0, -1) + 1 :]
        return None if b'"' in last_line and not self._is_strictly_quoted(last_line) else data

    def _is_strictly_quoted(self, data: bytes) -> bool:
        """Whether every quoted cell ends where a cell can end. A stray mark swallows the rows up to the next one."""
        import pyarrow as pa
        from pyarrow import compute

        mark = rf"\x{ord(self.delimiter):02x}"
        pattern = rf'\A(?:(?:"(?:[^"]|"")*"|[^"{mark}\n][^{mark}\n]*|)[{mark}\n])*\z'
        offsets = pa.py_buffer(np.array([0, len(data)], np.int64))
        whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(data)])
        return bool(compute.match_substring_regex(whole, pattern)[0].as_py())

    @cached_property
    def _empty_row(self) -> re.Pattern[bytes]:
        return re.compile(rf'\n[ \t"{re.escape(self.delimiter)}]*\n'.encode())

    @cached_property
    def _arrow_conversions(self) -> list[Any]:
        """The options under which only an empty cell is missing, and those under which the marks are too."""
        import pyarrow as pa
        from pyarrow import csv

        types = {str(i): pa.bool_() if i in self.truths else pa.float64() for i in self.positions}
        types.update({str(i): pa.string() for i in self.texts})
        types.update({str(i): pa.null() for i in self.blank})
        options = partial(
            csv.ConvertOptions,
            column_types=types,
            include_columns=list(types),
            true_values=["true", "True", "TRUE"],
            false_values=["false", "False", "FALSE"],
            decimal_point=self.decimal,
        )
        return [options(null_values=[""]), options(null_values=[*MISSING, *map(str.upper, MISSING), "None"])]


def _needs_care(column: Any) -> bool:
    """Whether a column of text has a byte that was not decoded, or quotation marks that follow a space."""
    from pyarrow import compute

    cells = bytes(column.buffers()[2] or b"")
    if _REPLACEMENT in cells:
        return True
    return b'"' in cells and bool(compute.any(compute.match_substring_regex(column, '^ +"')).as_py())
