"""The first rows of a text table, and the delimiter that they show."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from oocsolve.storage.tables.columns import fold
from oocsolve.storage.tables.numerals import Kind, kind_of
from oocsolve.storage.tables.options import WHITESPACE
from oocsolve.storage.tables.records import UNDIVIDED, OpenQuoteError, is_comment, split
from oocsolve.storage.tables.text import TextFile

# The sample has room for a long preamble and many rows, and takes a few hundredths of a second to examine.
_SAMPLE_CHARACTERS = 64_000
_MOST_LINES = 500
# The sample grows to this many lines however wide they are: enough for a title, a header and a few rows.
_FEWEST_LINES = 8
# The delimiters in order of preference: the rarer a mark is inside cells, the likelier it is the delimiter.
_DELIMITERS = "\t;|,"
_FRACTION = re.compile(r"0\d")


@dataclass(frozen=True)
class Row:
    """One line from the start of a text table, split into cells."""

    line: int
    text: str
    cells: list[str]
    """The cells, without the spaces around them."""

    @cached_property
    def kinds(self) -> list[Kind]:
        return [kind_of(cell) for cell in self.cells]

    @cached_property
    def has_number(self) -> bool:
        return Kind.NUMBER in self.kinds

    @property
    def filled(self) -> int:
        """The number of cells, not counting blank ones at the end."""
        return next((i + 1 for i in reversed(range(len(self.cells))) if self.cells[i]), 0)


@dataclass(frozen=True)
class Sample:
    """The first rows of a text table, split by one delimiter, from which its layout is worked out."""

    delimiter: str
    rows: list[Row]
    """The rows, leaving out comments and empty rows."""
    only_labels: bool = False
    """No row holds a number, and the first row is known to be the header."""

    @cached_property
    def body(self) -> list[Row]:
        """The rows that hold a number and are of the commonest width, or the rows of labels that fit the header."""
        if self.only_labels:
            return [row for row in self.rows[1:] if len(row.cells) == len(self.rows[0].cells)]
        widths = Counter(len(row.cells) for row in self.rows if row.has_number)
        width = max(widths, key=widths.__getitem__, default=0)
        return [row for row in self.rows if row.has_number and len(row.cells) == width]

    @property
    def width(self) -> int:
        return len(self.body[0].cells) if self.body else 0

    @property
    def explained(self) -> int:
        """How many characters this way of splitting accounts for as numbers."""
        return sum(
            len(cell) - cell.count(" ")
            for row in self.body
            for cell, kind in zip(row.cells, row.kinds, strict=True)
            if kind is Kind.NUMBER
        )


def first_lines(text: TextFile) -> list[str]:
    """The lines of the sample, taken without advancing the file."""
    size = _SAMPLE_CHARACTERS
    while (head := text.peek(size)).count("\n") < _FEWEST_LINES and size < 2 * text.longest_line:
        size *= 2
    return [line + "\n" for line in head.split("\n", _MOST_LINES)[:-1]]


def divide(lines: list[str], first_line: int, delimiter: str) -> Sample:
    rows = []
    numbered = enumerate(lines, first_line)
    for number, line in numbered:
        if is_comment(line):
            continue
        try:
            cells = split(line, delimiter, lambda: next(numbered, (0, ""))[1])
        except OpenQuoteError:
            # The sample may end inside a cell. If the quote is really open, parsing says so.
            cells = [line]
        cells = [cell.strip() for cell in cells]
        if any(cells):
            rows.append(Row(number, line.strip(), cells))
    return Sample(delimiter, rows)


def divide_best(lines: list[str], first_line: int, decimal: str | None) -> tuple[Sample, bool]:
    """Split the lines by the delimiter that turns the most text into numbers.

    The flag that is also returned is true if each row could equally be a single number.
    """
    whole = "".join(lines)
    marked = (divide(lines, first_line, mark) for mark in _DELIMITERS if mark in whole)
    best = max((s for s in marked if s.width > 1), key=lambda s: s.explained, default=None)
    if " " in whole or "\t" in whole:
        spaced = divide(lines, first_line, WHITESPACE)
        # Labels have spaces and digits in them, so spaces beat a mark only if they leave no text over.
        if spaced.width > 1 and (
            best is None
            or (spaced.explained > best.explained and not any(Kind.TEXT in r.kinds for r in spaced.body[1:]))
        ):
            best = spaced
    undivided = divide(lines, first_line, UNDIVIDED)
    if best is None:
        return undivided, False
    if "," not in whole or any(kind_of(row.text) is not Kind.NUMBER for row in best.body):
        return best, False
    return _one_column_or_two(best, undivided, decimal)


def divide_labels(lines: list[str], first_line: int, names: Sequence[str], delimiter: str | None) -> Sample | None:
    """Split lines that hold no number by the delimiter that shows all of these names in the first row, if any does."""
    for mark in (
        [delimiter] if delimiter else [*(mark for mark in _DELIMITERS if mark in "".join(lines[:1])), UNDIVIDED]
    ):
        rows = divide(lines, first_line, mark).rows
        if rows and set(map(fold, names)) <= set(map(fold, rows[0].cells)):
            return Sample(mark, rows, only_labels=True)
    return None


def _one_column_or_two(divided: Sample, undivided: Sample, decimal: str | None) -> tuple[Sample, bool]:
    """Decide whether rows such as 3,25 and 1 250,5 hold one number or two. Returns the same as `divide_best`."""
    if decimal == divided.delimiter:
        return undivided, False
    above = [row for row in divided.rows if row.line < divided.body[0].line and not row.has_number]
    if above:
        return (undivided if len(above[-1].cells) == 1 else divided), False
    if decimal is None and any(_FRACTION.match(row.cells[1]) for row in divided.body):
        return undivided, False
    return divided, divided.delimiter == ","
