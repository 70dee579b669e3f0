"""Parsing rows cell by cell. This is slow, but accepts every spelling of a number and locates every fault."""

from __future__ import annotations

import cmath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from oocsolve.errors import InputError
from oocsolve.storage.tables.bulk import Parsed
from oocsolve.storage.tables.chunks import Chunk
from oocsolve.storage.tables.columns import Heading
from oocsolve.storage.tables.numerals import LOCAL_DATE, Kind, Numerals, ambiguity, kind_of
from oocsolve.storage.tables.part import DROP_ADVICE
from oocsolve.storage.tables.records import LONGEST_QUOTED_CELL, OpenQuoteError, is_comment, split
from oocsolve.storage.tables.wording import counted, quoted


@dataclass
class Skipped:
    """The counts of the lines of a chunk that were not data."""

    comments: int = 0
    empty_rows: int = 0
    """The empty rows that lie above a row of data."""
    empty_at_end: int = 0


@dataclass(frozen=True)
class CarefulParser:
    """A parser that goes through delimited text cell by cell."""

    heading: Heading
    delimiter: str
    numerals: Numerals
    positions: Sequence[int]
    """The positions of the cells to return as numbers."""
    texts: Sequence[int]
    """The positions of the cells to return as text."""
    blank: frozenset[int]
    """The positions of the cells that must be empty."""
    first_data_line: int
    """The first line that has numbers, and as many cells as most rows have."""
    keep_missing: bool = True
    has_categories: bool = field(default=False, kw_only=True)
    """Whether the caller can take a column as categories, so that a message may advise that."""
    encoding_is_stated: bool = field(default=False, kw_only=True)
    keep_empty_rows: bool = field(default=False, kw_only=True)

    def parse(self, chunk: Chunk, skipped: Skipped) -> Parsed:
        numbers, texts = [], []
        for line, cells in self.rows(chunk, skipped):
            numbers.append([self._number(line, position, cells[position]) for position in self.positions])
            texts.append([self._text(line, position, cells[position]) for position in self.texts])
        dtype = complex if self.numerals.has_complex else float
        values = np.array(numbers, dtype).reshape(len(numbers), len(self.positions))
        if not self.texts:
            return Parsed(values)
        from oocsolve.storage.tables.arrow import text_array

        return Parsed(values, [text_array([row[column] for row in texts]) for column in range(len(self.texts))])

    def rows(self, chunk: Chunk, skipped: Skipped) -> Iterator[tuple[int, list[str]]]:
        """Yield the line and the cells of each row of data, checked to be of the table's width."""
        width = len(self.heading.names)
        lines = enumerate((line + "\n" for line in chunk.data.decode(errors="replace").split("\n")[:-1]), chunk.line)
        for number, line in lines:
            place = f"{self.heading.file}, line {number}"
            try:
                cells = [] if is_comment(line) else split(line, self.delimiter, lambda: next(lines, (0, ""))[1])
            except OpenQuoteError:
                raise InputError(
                    f"{place} opens a quotation mark that is not closed, or a cell of more than "
                    f"{LONGEST_QUOTED_CELL:,} characters. Correct it."
                ) from None
            if not cells or (line.startswith("#") and len(cells) == 1 < width):
                skipped.comments += 1
            elif not "".join(cells).strip() and not self._is_row_of_gaps(line, cells):
                skipped.empty_at_end += 1
            else:
                self._check_width(place, line, cells)
                skipped.empty_rows, skipped.empty_at_end = skipped.empty_rows + skipped.empty_at_end, 0
                yield number, cells

    def bad_cell(self, line: int, position: int, cell: str, value: complex | None = None) -> InputError:
        place, cell = self.place(line, position), cell.strip()
        if value is not None and cmath.isnan(value):
            return InputError(f"{place} has no value{f' ({quoted(cell)})' if cell else ''}. {DROP_ADVICE}")
        if value is not None:
            return InputError(f"{place}: {quoted(cell)} is not a finite number. Correct it.")
        if kind_of(cell) is Kind.NUMBER:
            return InputError(f"{place}: {ambiguity(cell)}")
        if position in self.heading.text and not self.has_categories:
            return InputError(f"{place} holds text, such as {quoted(cell)}. {self.heading.text_advice()}")
        advice = "Correct it, blank it and give --drop-missing, or choose other columns with --columns."
        if position in self.heading.text and LOCAL_DATE.fullmatch(cell):
            advice = "Write dates as 2024-03-01 and give --time-unit, or choose other columns with --columns."
        if self.has_categories:
            advice += " If the column holds labels, name it in --categories."
        if line < self.first_data_line:
            advice = "If the line holds units, give --header-row for the line of the names, and it is skipped."
        return InputError(f"{place}: {quoted(cell)} is not a number. {advice}")

    def place(self, line: int, position: int) -> str:
        return f"{self.heading.file}, line {line}, column {quoted(self.heading.names[position])}"

    def _is_row_of_gaps(self, line: str, cells: list[str]) -> bool:
        """Whether a line whose cells are all empty is data."""
        width = len(self.heading.names)
        # pandas writes a missing value that is alone in its row as "", to tell it from an empty line.
        return (width == 1 and '"' in line) or (self.keep_empty_rows and len(cells) >= width)

    def _number(self, line: int, position: int, cell: str) -> complex:
        value = self.numerals.value(cell)
        if value is None or not (cmath.isfinite(value) or (self.keep_missing and cmath.isnan(value))):
            raise self.bad_cell(line, position, cell, value)
        return value

    def _text(self, line: int, position: int, cell: str) -> str:
        # Labels that differ only in bytes that could not be decoded would become one label.
        if "\ufffd" in cell and not self.encoding_is_stated:
            raise InputError(
                f"{self.place(line, position)}: {quoted(cell)} is not in the encoding of the first lines. "
                "Give --encoding, such as cp1252 or utf-8."
            )
        return cell

    def _check_width(self, place: str, line: str, cells: list[str]) -> None:
        width = len(self.heading.names)
        if len(cells) < width or "".join(cells[width:]).strip():
            raise InputError(
                f"{place} has {counted(len(cells), 'cell')}, but the table has {counted(width, 'column')}: "
                f"{quoted(line.strip())}. Correct that line, or give --delimiter if it is split wrongly."
            )
        for position in self.blank:
            if position < width and cells[position].strip():
                raise InputError(
                    f"{place} has {quoted(cells[position])} in column {position + 1}, which has no name and "
                    "was empty until then. Remove it, or name the column."
                )
