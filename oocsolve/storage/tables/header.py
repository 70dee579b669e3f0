"""Telling the title, the header and the data of a text table apart.

The rule throughout is that a row which might be data is either read, refused, or quoted in a note.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from oocsolve.errors import InputError
from oocsolve.storage.tables.columns import Heading, fold
from oocsolve.storage.tables.numerals import Kind
from oocsolve.storage.tables.options import WHITESPACE, TableOptions
from oocsolve.storage.tables.sample import Row, Sample
from oocsolve.storage.tables.wording import counted, quoted

_WHOLE = re.compile(r"-?\d{1,18}", re.ASCII)
_UNIT = re.compile(r"|-|\(.*\)|\[.*\]")
# A table with a column for each year starts in this range.
_YEARS = range(1800, 2101)
# What pandas calls a row index that has been read back and saved again.
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")


@dataclass(frozen=True)
class Top:
    """The heading of a text table, and the line at which its data starts."""

    heading: Heading
    data_line: int
    """The number of the line at which parsing starts."""
    notes: tuple[str, ...]


def read_top(file: str, sample: Sample, comment: Row | None, options: TableOptions) -> Top:
    """Find the header and the first line of data.

    `comment` is the last comment above the sample, which is where numpy.savetxt puts names.
    """
    survey = _Survey(file, sample, options)
    header = survey.header()
    below = [row for row in sample.rows if header is None or row.line > header.line]
    skipped = [row for row in sample.rows if header is not None and row.line < header.line]
    while below and survey.is_preamble(below[0], header):
        skipped.append(below.pop(0))
    if not below:
        raise InputError(f"{file} has a header but no rows under it.")
    data = [row for row in sample.body if row.line >= below[0].line]
    notes = []
    if skipped:
        notes.append(
            f"{file}: skipped {counted(len(skipped), 'line')} above the data, "
            f"starting with line {skipped[0].line}: {quoted(skipped[0].text)}."
        )
    if header is None and comment is not None and not comment.has_number and survey.fits(comment):
        header = comment
    if header is None and options.header_row is None and survey.could_be_names(below[0]):
        notes.append(
            f"{file}: line {below[0].line} was read as data. If it holds the names of the columns, "
            f"give --header-row {below[0].line}."
        )
    return Top(survey.heading(header, data), below[0].line, tuple(notes))


class _Survey:
    """A survey of which columns hold numbers, against which the first rows are judged to be title, header or data."""

    def __init__(self, file: str, sample: Sample, options: TableOptions) -> None:
        self.file, self.sample, self.options = file, sample, options
        self.used = max(row.filled for row in sample.body)
        kinds = zip(*(row.kinds for row in sample.body), strict=True)
        self.numeric = [i for i, k in enumerate(kinds) if k.count(Kind.NUMBER) >= max(k.count(Kind.TEXT), 1)]
        self.first = next((row for row in sample.body if self._is_data(row)), sample.body[-1])

    def header(self) -> Row | None:
        if self.options.header_row is not None:
            return self._stated_header(self.options.header_row)
        above = [row for row in self.sample.rows if row.line < self.first.line]
        fitting = [row for row in above if self.fits(row) and self._covers(row)]
        # Under a header of words, a row that mixes words and numbers is faulty data, and is refused as such.
        worded = [row for row in fitting if not row.has_number and self._has_misplaced_text(row)]
        worded = [row for row in worded if _has_letter(row) and not _is_units(row)] or worded
        for row in (*reversed(worded), *fitting, self.first):
            if self._has_wanted_name(row):
                return row
        if worded:
            if not _has_letter(worded[-1]):
                raise self._in_doubt(worded[0])
            return worded[-1]
        if above and not above[-1].has_number and self._lacks_only_index(above[-1]):
            return above[-1]
        words = [row for row in above if not row.has_number]
        if words and self.sample.delimiter != WHITESPACE and words[-1].filled > 1 and not self.fits(words[-1]):
            raise self._misfit(words[-1])
        return self._numeric_header(next((r for r in fitting if self._has_misplaced_text(r)), self.first))

    def is_preamble(self, row: Row, header: Row | None) -> bool:
        if row.line >= self.first.line or (not _has_letter(row) and len(row.cells) >= self.used):
            return False
        if header is None:
            is_label = row.kinds[0] is Kind.TEXT and len(row.cells) != self.sample.width
            return is_label or (not row.has_number and self._has_misplaced_text(row))
        stated = self.options.header_row is not None
        return not row.has_number and self._has_misplaced_text(row) and (stated or _is_units(row))

    def fits(self, row: Row) -> bool:
        return len(row.cells) >= self.used and row.filled <= self.sample.width

    def could_be_names(self, row: Row) -> bool:
        """Whether a row of numbers is unlike those under it in the way that a header is."""
        numbers = _whole_numbers(row)
        rising = numbers is not None and len(numbers) > 1 and all(a < b for a, b in pairwise(numbers))
        return rising or Kind.TEXT in row.kinds or (numbers == [0] and self._has_fractions(row))

    def heading(self, header: Row | None, data: list[Row]) -> Heading:
        written = [] if header is None else header.cells[: header.filled]
        if header is not None and self._lacks_only_index(header):
            written = ["", *written]
        written += [""] * (self.used - len(written))
        columns = range(len(written))
        text = {i for i in columns if i not in self.numeric and any(row.kinds[i] is Kind.TEXT for row in data)}
        padding = {i for i in columns if header and not written[i] and not any(r.cells[i] for r in data)}
        index = {i for i in columns if _SAVED_INDEX.fullmatch(written[i])}
        unnamed_first = header is not None and not written[0] and 0 not in padding
        if unnamed_first and (0 in text or all(_WHOLE.fullmatch(row.cells[0]) for row in data)):
            index.add(0)
        return Heading(self.file, tuple(written), frozenset(text), frozenset(index), frozenset(padding))

    def _stated_header(self, line: int) -> Row | None:
        if line == 0:
            return None
        row = self.sample.rows[0]
        if row.line != line:
            raise InputError(f"{self.file}, line {line} holds no names. Give another --header-row.")
        if not self.fits(row) and not self._lacks_only_index(row):
            raise self._misfit(row)
        return row

    def _numeric_header(self, row: Row) -> Row | None:
        """Return the row if its numbers are column names, such as pandas' 0, 1, 2, and None if it is data."""
        numbers = _whole_numbers(row) or []
        counts_up = len(numbers) > 1 and all(b == a + 1 for a, b in pairwise(numbers))
        from_zero = numbers == [0] or (counts_up and numbers[0] == 0)
        has_text = self._has_misplaced_text(row)
        if from_zero and not row.cells[0] and len(self.sample.body) > 1:
            return row
        if has_text and counts_up and (from_zero or numbers[0] in _YEARS):
            return row
        looks_like_names = counts_up and (numbers[0] in _YEARS or (from_zero and self._has_fractions(row)))
        if has_text or (looks_like_names and self.sample.delimiter != WHITESPACE):
            raise self._in_doubt(row)
        return None

    def _in_doubt(self, row: Row) -> InputError:
        return InputError(
            f"{self.file}, line {row.line} could be the names of the columns or a row of data: "
            f"{quoted(row.text)}. Give --header-row {row.line} if it is names, or --header-row 0 if not."
        )

    def _misfit(self, row: Row) -> InputError:
        return InputError(
            f"{self.file}, line {row.line} has {counted(row.filled, 'name')}, but line {self.first.line} has "
            f"{counted(len(self.first.cells), 'cell')}. Correct the file, or give --delimiter if it is split "
            f"wrongly, or --header-row 0 if line {row.line} is only a title."
        )

    def _is_data(self, row: Row) -> bool:
        numbers = sum(row.kinds[i] is Kind.NUMBER for i in self.numeric)
        return 2 * numbers > len(self.numeric) and not self._has_misplaced_text(row)

    def _has_misplaced_text(self, row: Row) -> bool:
        if len(row.cells) < self.used:
            return Kind.TEXT in row.kinds
        return any(row.kinds[i] is Kind.TEXT for i in self.numeric) or (
            not row.has_number and not self._covers(row) and Kind.TEXT in row.kinds
        )

    def _covers(self, row: Row) -> bool:
        """Whether the row has text over most columns, which tells a header from a title padded to the full width."""
        named = sum(bool(row.cells[i]) for i in self.numeric)
        return 2 * sum(map(bool, row.cells)) > self.used or all(row.cells[1:]) or named == len(self.numeric) > 1

    def _has_fractions(self, top: Row) -> bool:
        return any(_whole_numbers(row) is None for row in self.sample.body if row.line > top.line)

    def _has_wanted_name(self, row: Row) -> bool:
        wanted = _pieces((*self.options.target, *(self.options.columns or ())))
        positions = {str(position + 1) for position in range(self.used)}
        return not wanted.difference(positions, [""]).isdisjoint(map(fold, row.cells))

    def _lacks_only_index(self, row: Row) -> bool:
        """Whether the row is a header in R's style, which has no cell above the column of row labels."""
        if len(row.cells) != self.used - 1 or not row.text.startswith('"'):
            return False
        return all(data.text.startswith('"') for data in self.sample.body)


def _pieces(names: Iterable[str]) -> set[str]:
    return {fold(piece) for name in names for piece in (name, *name.split(","))}


def _is_units(row: Row) -> bool:
    return _has_letter(row) and all(_UNIT.fullmatch(cell) for cell in row.cells)


def _has_letter(row: Row) -> bool:
    """Whether the row holds a letter.

    Text without one, such as (1.5), $2 or a dash, is more likely a faulty value than a name or a unit.
    """
    return any(map(str.isalpha, row.text))


def _whole_numbers(row: Row) -> list[int] | None:
    """The numbers of a row, if they are all written as integers."""
    cells = [cell for cell, kind in zip(row.cells, row.kinds, strict=True) if kind is Kind.NUMBER]
    return [int(cell) for cell in cells] if all(map(_WHOLE.fullmatch, cells)) else None
