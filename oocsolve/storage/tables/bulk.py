"""Parsing a block of regular rows at once, with compiled code.

These parsers either return the numbers, or return None if the block is irregular. The careful parser, which goes cell
by cell, then reports what is wrong and where.
"""

from __future__ import annotations

import importlib.util
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.tables.numerals import MISSING
from oocsolve.storage.tables.options import WHITESPACE

# NumPy parses a block of fewer characters than this in less time than importing pyarrow takes.
_ARROW_FROM_CHARACTERS = 60_000
# pyarrow has a fixed cost for each column of each block, which it regains once a block has about this many rows.
_ARROW_FROM_ROWS = 200


def load_numbers(block: str, delimiter: str = WHITESPACE) -> Array | None:
    """Parse a block that holds the same count of real numbers on every line. Returns None for any other block."""
    if block.isspace():
        return None
    try:
        separator = None if delimiter == WHITESPACE else delimiter
        return np.loadtxt(io.BytesIO(block.encode()), delimiter=separator, comments=None, ndmin=2)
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
    """The positions of the cells to return."""
    blank: frozenset[int]
    """The positions of the cells that must be empty."""
    truths: frozenset[int]
    """The positions of the cells that hold true or false."""

    def parse(self, block: str) -> Array | None:
        """Parse the block into one row for each line, with NaN for missing values. Returns None if it is irregular."""
        lines = block.count("\n")
        worth_arrow = len(block) >= _ARROW_FROM_CHARACTERS and lines >= _ARROW_FROM_ROWS
        values = self._with_arrow(block) if worth_arrow and self._has_arrow else self._with_numpy(block)
        # Fewer rows mean empty lines, which are to be counted, or a quoted cell that ran over a line's end.
        return values if values is not None and len(values) == lines else None

    def _with_numpy(self, block: str) -> Array | None:
        if self.blank or (self.decimal == "," and (self.delimiter == "," or "." in block)):
            return None
        values = load_numbers(block.replace(",", ".") if self.decimal == "," else block, self.delimiter)
        return values[:, self.positions] if values is not None and values.shape[1] == self.width else None

    @cached_property
    def _has_arrow(self) -> bool:
        """Whether pyarrow is installed and can split these lines. It cannot take a run of spaces as one delimiter."""
        return self.delimiter != WHITESPACE and importlib.util.find_spec("pyarrow") is not None

    def _with_arrow(self, block: str) -> Array | None:
        import pyarrow as pa
        from pyarrow import csv

        from oocsolve.storage.tables.arrow import copy_column

        # An unclosed quote on the last line swallows no further line, so the count of rows would not reveal it.
        if block.count('"', block.rfind("\n", 0, -1) + 1) % 2:
            return None
        data = block.encode()
        names = [str(position) for position in range(self.width)]
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
                csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                self._arrow_conversion,
                memory_pool=pa.system_memory_pool(),
            )
        except pa.ArrowInvalid:
            return None
        values = np.empty((table.num_rows, len(self.positions)), order="F")
        for column in range(len(self.positions)):
            copy_column(table.column(column), values[:, column])
        return values

    @cached_property
    def _arrow_conversion(self) -> Any:
        import pyarrow as pa
        from pyarrow import csv

        types = {str(i): pa.bool_() if i in self.truths else pa.float64() for i in self.positions}
        types.update({str(i): pa.null() for i in self.blank})
        return csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=[*MISSING, *map(str.upper, MISSING), "None"],
            true_values=["true", "True", "TRUE"],
            false_values=["false", "False", "FALSE"],
            decimal_point=self.decimal,
        )
