"""The text of a Matrix Market file: its banner and sizes, and its entries in checked blocks."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.tables.bulk import load_numbers
from oocsolve.storage.tables.numerals import Numerals
from oocsolve.storage.tables.text import TextFile
from oocsolve.storage.tables.wording import counted, quoted

_BANNER = re.compile(r"% ?matrix ?market|^matrixmarket ", re.IGNORECASE)
# Room for a licence that somebody put above the banner.
_BANNER_WITHIN = 4096
_BANNER_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)
# Indices are parsed as float64, which holds every integer up to here.
_LARGEST_SIZE = 2**53 - 1


def is_market(text: TextFile) -> bool:
    """Whether the text has a Matrix Market banner.

    A misplaced or mistyped banner counts, so that the entries are not taken for a table.
    """
    return bool(_BANNER.search(text.peek(_BANNER_WITHIN)))


@dataclass(frozen=True)
class Banner:
    """The declarations in the banner and the size line of a Matrix Market file."""

    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    """The number of data lines that follow."""

    @property
    def numbers_a_line(self) -> int:
        return 2 * self.coordinate + {"pattern": 0, "complex": 2}.get(self.field, 1)


@dataclass(frozen=True)
class MarketEntries:
    """Some parsed data lines of a Matrix Market file, with their text for error messages."""

    numbers: Array
    """One row for each entry."""
    text: str
    first_line: int

    def line_of(self, entry: int) -> int:
        return [number for number, _ in _data_lines(self.text, self.first_line)][entry]


def read_banner(text: TextFile) -> Banner:
    while (line := text.readline()) and not _BANNER.search(line):
        pass
    words = line.lower().partition("market")[2].split()
    if len(words) != 4 or any(word not in known for word, known in zip(words, _BANNER_WORDS, strict=True)):
        expected = " ".join("|".join(known) for known in _BANNER_WORDS)
        raise InputError(f"{text.path} starts with {quoted(line.strip())}. It should be %%MatrixMarket {expected}.")
    _, form, field, symmetry = words
    coordinate = form == "coordinate"
    if field == "pattern" and not coordinate:
        raise InputError(f"{text.path} is a pattern in array form, which holds nothing. Correct its banner.")
    while (line := text.readline()).isspace() or line.lstrip().startswith("%"):
        pass
    if not line:
        raise StorageError(f"{text.path} is truncated: it ends before its sizes. Fetch or write it again.")
    place = f"{text.path}, line {text.line - 1}"
    sizes = [int(w) if w.isascii() and w.isdigit() and len(w) < 20 else -1 for w in line.split()]
    if len(sizes) != 2 + coordinate or not all(0 <= size <= _LARGEST_SIZE for size in sizes):
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise InputError(f"{place} should count the {wanted}, each below 2^53, but is {quoted(line.strip())}.")
    rows, columns = sizes[:2]
    if not rows or not columns:
        raise InputError(f"{place} declares a {rows}×{columns} matrix, which holds nothing.")
    if symmetry != "general" and rows != columns:
        raise InputError(f"{place} declares {rows}×{columns}, but a {symmetry} matrix is square.")
    triangle = rows * (rows - 1) // 2 + (0 if symmetry == "skew-symmetric" else rows)
    entries = sizes[2] if coordinate else rows * columns if symmetry == "general" else triangle
    return Banner(coordinate, field, symmetry, (rows, columns), entries)


def read_entries(text: TextFile, banner: Banner) -> Iterator[MarketEntries]:
    """Yield the entries in blocks, checking that they are finite and that their counts agree with the banner."""
    count = 0
    while block := text.peek(text.block_size):
        numbers = load_numbers(block)
        if numbers is None or numbers.shape[1] != banner.numbers_a_line or not np.isfinite(numbers).all():
            numbers = _parse_carefully(block, text, banner)
        entries = MarketEntries(numbers, block, text.line)
        text.skip(block)
        if count + len(numbers) > banner.entries:
            raise InputError(
                f"{text.path}, line {entries.line_of(banner.entries - count)}: there are more entries than "
                f"the {banner.entries:,} that the file declares. Correct its sizes or its banner."
            )
        count += len(numbers)
        if len(numbers):
            yield entries
    if count < banner.entries:
        raise StorageError(
            f"{text.path} is truncated: it declares {banner.entries:,} entries and holds {count:,}. "
            "Fetch or write it again."
        )


def _parse_carefully(block: str, text: TextFile, banner: Banner) -> Array:
    numerals, numbers = Numerals(), []
    for number, line in _data_lines(block, text.line):
        words = line.split()
        if len(words) != banner.numbers_a_line:
            raise InputError(
                f"{text.path}, line {number} is {quoted(line.strip())}, but an entry of this {banner.field} "
                f"matrix has {counted(banner.numbers_a_line, 'number')}. The file may be truncated."
            )
        for word in words:
            value = numerals.value(word)
            if value is None or not math.isfinite(value.real):
                raise InputError(f"{text.path}, line {number}: {quoted(word)} is not a finite number.")
            numbers.append(value.real)
    return np.array(numbers, np.float64).reshape(-1, banner.numbers_a_line)


def _data_lines(block: str, first_line: int) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(block.split("\n"), first_line):
        if line.strip() and not line.lstrip().startswith("%"):
            yield number, line
