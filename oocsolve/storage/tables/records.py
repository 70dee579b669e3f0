"""Splitting lines of text into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator

from oocsolve.storage.tables.options import WHITESPACE

UNDIVIDED = "\x1f"
"""The delimiter that leaves each line as one cell. It is a character that tables do not use."""

# A cell may span lines, but one this long is a quotation mark that was never closed. It is also the most
# that the csv module takes.
LONGEST_QUOTED_CELL = 131_072
# "#N/A" and "#17" begin rows of data, so the mark alone does not make a comment.
_COMMENT = re.compile(r"\s*##?(?:\s|$)")
_GAP = re.compile(r"[ \t]+")


class OpenQuoteError(Exception):
    """A quoted cell does not end where a cell can end."""


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def split(line: str, delimiter: str, next_line: Callable[[], str]) -> list[str]:
    """The cells of the row that starts on this line. A quoted cell may run on into further lines."""
    if '"' not in line:
        return _GAP.split(line.strip()) if delimiter == WHITESPACE else line[:-1].split(delimiter)
    if delimiter == WHITESPACE:
        line = line.strip().replace("\t", " ") + "\n"
    taken = [line]

    def lines() -> Iterator[str]:
        yield line
        length = 0
        while length < LONGEST_QUOTED_CELL and (following := next_line()):
            taken.append(following)
            length += len(following)
            yield following

    try:
        cells = next(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True))
        if len(taken) > 1 or cells[-1].endswith("\n"):
            # A stray quotation mark swallows the rows up to the next one, which only strictness notices.
            next(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise OpenQuoteError from error
    return cells
