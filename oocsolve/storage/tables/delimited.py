"""CSV, TSV and numbers separated by spaces."""

from __future__ import annotations

import cmath
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.tables.bulk import BulkParser
from oocsolve.storage.tables.header import read_top
from oocsolve.storage.tables.numerals import TRUTH, Kind, Numerals, ambiguity, infer_numerals, kind_of
from oocsolve.storage.tables.options import WHITESPACE, TableOptions
from oocsolve.storage.tables.part import DROP_ADVICE, TablePart
from oocsolve.storage.tables.records import OpenQuoteError, is_comment, split
from oocsolve.storage.tables.sample import Row, Sample, divide, divide_best, first_lines
from oocsolve.storage.tables.text import FORMATS, TextFile
from oocsolve.storage.tables.wording import counted, quoted

# The careful parser is some ten times slower, so an irregular block is retried in pieces of this size.
_PIECE_CHARACTERS = 64_000
_EXCEL_DELIMITER = re.compile(r'"?sep=([^\w\n"])"?[,;\t]*\n', re.IGNORECASE)
_EMPTY_ROWS = " \t\n,;|"
# The relative tolerance for a row of totals. Cells that were saved rounded add up to their total only roughly.
_TOTAL_ROUNDING = 1e-3
_TOTAL = re.compile(r"\W*(grand )?(total|sum|mean|average)s?\W", re.IGNORECASE)


class DelimitedPart(TablePart):
    """One file of delimited text, as a part of a table."""

    def __init__(self, text: TextFile, options: TableOptions) -> None:
        self.notes = []
        self._text, self._options = text, options
        self._path: Path = text.path
        self._empty_rows = self._comments = self._empty_since_data = 0
        self._last_row = ""
        self._sums: Array = np.zeros(1)
        self._sample, comment = self._take_sample()
        top = read_top(str(text.path), self._sample, comment, options)
        self.heading = top.heading
        self.notes += top.notes
        self._data = [row for row in self._sample.body if row.line >= top.data_line]
        if text.encoding_is_guessed and not "".join(self.heading.written).isascii():
            self.notes.append(
                f"{self._path} is not UTF-8, and was read as Windows-1252. If its names look wrong, give --encoding."
            )
        while text.line < top.data_line:
            text.readline()

    def stored_dtypes(self, positions: Sequence[int]) -> list[np.dtype[Any]]:
        for position in self.heading.text.intersection(positions):
            row = next(row for row in self._data if row.kinds[position] is Kind.TEXT)
            raise self._bad_cell(row.line, position, row.cells[position], None)
        return [np.dtype(complex if self._numerals(positions)[0].has_complex else float)] * len(positions)

    def blocks(self, positions: Sequence[int], keep_missing: bool) -> Iterator[Array]:
        text, width = self._text, self._sample.width
        numerals, by_habit = self._numerals(positions)
        self._note_numerals(numerals, by_habit)
        blank = self.heading.padding.difference(positions).union(range(len(self.heading.names), width))
        truths = frozenset(i for i in positions if any(row.cells[i].lower() in TRUTH for row in self._data))
        bulk = BulkParser(self._sample.delimiter, numerals.decimal, width, list(positions), blank, truths)
        irregular_until = 0
        while block := text.peek(_PIECE_CHARACTERS if text.line < irregular_until else text.block_size):
            has_comment = "#" in block and any(map(is_comment, block.split("\n")))
            values = None if has_comment or numerals.has_complex else bulk.parse(block)
            if values is not None and _is_acceptable(values, keep_missing):
                text.skip(block)
                self._saw_data(block[block.rfind("\n", 0, -1) + 1 :])
                yield self._without_total(values)
            elif len(block) > _PIECE_CHARACTERS and text.line >= irregular_until:
                irregular_until = text.line + block.count("\n")
            else:
                rows = list(self._careful_rows(block.count("\n"), positions, blank, numerals, keep_missing))
                if rows:
                    yield self._without_total(np.array(rows, complex if numerals.has_complex else float))
        self._note_skipped()

    def close(self) -> None:
        self._text.close()

    def _take_sample(self) -> tuple[Sample, Row | None]:
        text, options = self._text, self._options
        delimiter, comment = options.delimiter, ""
        if (declared := _EXCEL_DELIMITER.fullmatch(text.peek(1))) and declared[1].isascii():
            delimiter = delimiter or declared[1]
            text.readline()
        while text.line < (options.header_row or 0) and text.readline():
            pass
        while not options.header_row and (line := text.peek(1)) and (line.isspace() or is_comment(line)):
            comment = text.readline().strip().lstrip("#") or comment
        lines = first_lines(text)
        if options.header_row and lines and is_comment(lines[0]):
            lines[0] = lines[0].lstrip().lstrip("#")
        if delimiter is not None:
            sample = divide(lines, text.line, delimiter)
        else:
            sample, doubtful = divide_best(lines, text.line, options.decimal)
            if doubtful:
                self.notes.append(
                    f"{self._path}: rows such as {quoted(sample.body[0].text)} were read as two columns. "
                    "If each is one number, give --delimiter tab, which leaves them whole."
                )
        if not sample.body:
            where = self._where_sought(lines)
            # If an endless line cut the sample short, reading on to it reports the real cause.
            for _ in range(len(lines) + 1):
                text.readline()
            raise InputError(f"{self._path} has no rows of numbers{where}. {FORMATS}")
        # Above a single column, one word is a name and several are a remark.
        named = divide([comment + "\n"], 0, sample.delimiter if sample.width > 1 else WHITESPACE).rows
        return sample, named[0] if named and options.header_row is None else None

    def _where_sought(self, lines: list[str]) -> str:
        options, first = self._options, self._text.line
        return (
            (f" in lines {first} to {first + len(lines) - 1}" if len(lines) > 1 else "")
            + (f" with --header-row {options.header_row}" if options.header_row else "")
            + (f" when split at {options.delimiter!r}" if options.delimiter else "")
        )

    def _numerals(self, positions: Sequence[int]) -> tuple[Numerals, bool]:
        cells = ((row.line, row.cells[position]) for row in self._data for position in positions)
        return infer_numerals(cells, self._options.decimal, str(self._path))

    def _careful_rows(
        self, lines: int, positions: Sequence[int], blank: frozenset[int], numerals: Numerals, keep_missing: bool
    ) -> Iterator[list[complex]]:
        """Parse lines cell by cell. This is slow, but accepts every spelling of a number and locates every fault."""
        end = self._text.line + lines
        while (line := self._text.line) < end:
            cells = self._next_cells(blank)
            if cells is None:
                continue
            row = []
            for position in positions:
                value = numerals.value(cells[position])
                if value is None or not (cmath.isfinite(value) or (keep_missing and cmath.isnan(value))):
                    raise self._bad_cell(line, position, cells[position], value)
                row.append(value)
            yield row

    def _next_cells(self, blank: frozenset[int]) -> list[str] | None:
        """The next row, checked to be of the table's width. None for a comment or an empty row."""
        place = f"{self._path}, line {self._text.line}"
        line = self._text.readline()
        try:
            cells = [] if is_comment(line) else split(line, self._sample.delimiter, self._text.readline)
        except OpenQuoteError:
            raise InputError(f"{place} opens a quotation mark that is not closed. Correct it.") from None
        width = len(self.heading.names)
        if not cells or (line.startswith("#") and len(cells) == 1 < width):
            self._comments += 1
            return None
        # pandas writes a missing value that is alone in its row as "", to tell it from an empty line.
        if not "".join(cells).strip() and not (width == 1 and '"' in line):
            self._empty_since_data += 1
            return None
        if len(cells) < width or "".join(cells[width:]).strip():
            raise InputError(
                f"{place} has {counted(len(cells), 'cell')}, but the table has {counted(width, 'column')}: "
                f"{quoted(line.strip())}. Correct that line, or give --delimiter if it is split wrongly."
            )
        for position in blank:
            if position < width and cells[position].strip():
                raise InputError(
                    f"{place} has {quoted(cells[position])} in column {position + 1}, which has no name and "
                    "was empty until then. Remove it, or name the column."
                )
        self._saw_data(line)
        return cells

    def _without_total(self, values: Array) -> Array:
        """Drop the file's last row if both its label and its values show that it is the sum of the other rows."""
        with np.errstate(all="ignore"):
            self._sums = self._sums + np.nansum(values, axis=0)
            if not _TOTAL.match(self._last_row) or self._text.peek(_PIECE_CHARACTERS).strip(_EMPTY_ROWS):
                return values
            last = values[-1]
            adds_up = (np.isclose(self._sums - last, last, _TOTAL_ROUNDING, 0) & (last != 0)).any()
        outcome = "is the sum of the others, and was left out" if adds_up else "was read as data"
        self.notes.append(f"{self._path}: the last row, {quoted(self._last_row.strip())}, {outcome}.")
        return values[:-1] if adds_up else values

    def _saw_data(self, line: str) -> None:
        self._empty_rows += self._empty_since_data
        self._empty_since_data, self._last_row = 0, line

    def _bad_cell(self, line: int, position: int, cell: str, value: complex | None) -> InputError:
        place = f"{self._path}, line {line}, column {quoted(self.heading.names[position])}"
        cell = cell.strip()
        if value is not None and cmath.isnan(value):
            return InputError(f"{place} has no value{f' ({quoted(cell)})' if cell else ''}. {DROP_ADVICE}")
        if value is not None:
            return InputError(f"{place}: {quoted(cell)} is not a finite number. Correct it.")
        if kind_of(cell) is Kind.NUMBER:
            return InputError(f"{place}: {ambiguity(cell)}")
        if position in self.heading.text:
            return InputError(f"{place} holds text, such as {quoted(cell)}. {self.heading.text_advice()}")
        advice = "Correct it, blank it and give --drop-missing, or choose other columns with --columns."
        if self._data and line < self._data[0].line:
            advice = "If the line holds units, give --header-row for the line of the names, and it is skipped."
        return InputError(f"{place}: {quoted(cell)} is not a number. {advice}")

    def _note_numerals(self, numerals: Numerals, by_habit: bool) -> None:
        if self._options.decimal is not None:
            return
        # Semicolons are the usual delimiter in countries where 1.234 means 1234, so a guessed point deserves a note.
        if numerals.decimal == "," or numerals.grouped or (by_habit and self._sample.delimiter == ";"):
            mark, other = ("comma", "point") if numerals.decimal == "," else ("point", "comma")
            split_instead = mark == "comma" and len(self.heading.names) == 1
            self.notes.append(
                f"{self._path}: numbers were read with a decimal {mark}"
                f"{' and thousands set apart' if numerals.grouped else ''}. If that is wrong, give "
                f"{'--delimiter comma' if split_instead else f'--decimal {other}'}."
            )

    def _note_skipped(self) -> None:
        for count, noun in ((self._empty_rows, "empty row"), (self._comments, "comment line")):
            if count:
                self.notes.append(f"{self._path}: skipped {counted(count, noun)} among the data.")


def _is_acceptable(values: Array, keep_missing: bool) -> bool:
    """Whether the bulk parser's values can be used without a careful parse.

    A row with no value at all needs one: it may be an empty row, which is not counted among the dropped rows.
    """
    finite = np.isfinite(values)
    return bool(finite.all() or (keep_missing and finite.any(axis=1).all() and not np.isinf(values).any()))
