"""The numbers of the levels of a regression, and the indicator columns that its categories become."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Context, Decimal
from typing import TYPE_CHECKING

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.regression.reading.design import Design
from oocsolve.regression.reading.rows import Keys, Rows, Texts
from oocsolve.storage.tables.columns import fold
from oocsolve.storage.tables.wording import quoted

if TYPE_CHECKING:
    from oocsolve.regression.reading.levels import Levels

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.A)
# What an export leaves around a text: a terminal's colour codes, HTML tags, and Markdown's bold type and code.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]\w*/?>|\*\*|`")
# Levels are compared in Python, which would take seconds for more. So many are keys that no person has typed.
MOST_COMPARED = 20_000
# Fractions that agree in this many digits are probably one number, of which a copy was rounded or stored as float32.
_SINGLE_DIGITS = 7
_ERRORS = (b"#DIV/0!", b"#VALUE!", b"#REF!", b"#NAME?", b"#NUM!", b"#NULL!", b"#SPILL!", b"#CALC!", b"#ERROR!")
_SPREADSHEET_ERRORS = Keys(
    Texts(np.cumsum([0, *map(len, _ERRORS)]), np.frombuffer(b"".join(_ERRORS), np.uint8).copy()),
    np.arange(len(_ERRORS), dtype=np.int32),
)


@saveable("Category")
@dataclass(frozen=True, eq=False)
class Category:
    """The levels of a category so far, and the indicator column of each."""

    levels: Texts
    columns: Array

    def in_order(self) -> list[tuple[int, str]]:
        """The number and the text of each level, sorted: by value if all levels are numbers, and otherwise as text."""
        levels = [(code, self.levels[code]) for code in range(len(self.levels))]
        if all(_NUMBER.fullmatch(text) for _, text in levels):
            return sorted(levels, key=lambda level: (Decimal(level[1]), level[1]))
        return sorted(levels, key=lambda level: level[1])


class Coding:
    """Numbers levels as they arrive. A level of a category gets the next free indicator column, and keeps it."""

    def __init__(self, design: Design, known: dict[str, Texts] | None = None) -> None:
        self.levels: dict[str, Levels] = {}
        for name in design.labels:
            from oocsolve.regression.reading import levels  # It imports numba, which other regressions do without.

            self.levels[name] = levels.Levels((known or {}).get(name))
        self._columns = {name: np.zeros(0, np.int32) for name in design.categories}
        self._sparse_width = len(design.sparse)

    @classmethod
    def resumed(cls, design: Design, categories: dict[str, Category]) -> Coding:
        """A coding that carries on from the `categories` of an earlier one, and leaves those as they are."""
        coding = cls(design, {name: category.levels for name, category in categories.items()})
        coding._columns |= {name: category.columns for name, category in categories.items()}
        return coding

    @property
    def width(self) -> int:
        """The number of sparse columns so far, those of the reference levels included."""
        return self._sparse_width + sum(map(len, self._columns.values()))

    def categories(self) -> dict[str, Category]:
        return {name: Category(self.levels[name].texts(), columns) for name, columns in self._columns.items()}

    def warnings(self) -> Iterator[str]:
        """Warnings for each column in which a level is a spreadsheet's error, or is probably written in two ways."""
        for name, levels in self.levels.items():
            if (codes := levels.find(_SPREADSHEET_ERRORS)).max() >= 0:
                yield (
                    f"The column {quoted(name)} has the level {quoted(levels.texts()[codes.max()])}, which is a "
                    "spreadsheet's error. To leave out its rows, blank those cells and give --drop-missing."
                )
            if len(levels) > MOST_COMPARED:
                continue
            # Hashes take less memory than the levels would as Python objects.
            texts = levels.texts()
            hashes = np.fromiter((hash(_plain(texts[code])) for code in range(len(texts))), np.int64, len(texts))
            order = np.argsort(hashes, kind="stable")
            pairs = (order[place : place + 2] for place in np.flatnonzero(np.diff(hashes[order]) == 0))
            if alike := min(((i, j) for i, j in pairs if _plain(texts[i]) == _plain(texts[j])), default=None):
                yield (
                    f"The column {quoted(name)} has levels that look alike, such as {quoted(texts[alike[0]])} and "
                    f"{quoted(texts[alike[1]])}. They count as different levels. If they are one, write them alike."
                )

    def number(self, rows: Rows) -> Rows:
        """The rows with codes in place of their keys. New levels are added."""
        codes = {name: levels.number(rows.keys[name]) for name, levels in self.levels.items()}
        for name, columns in self._columns.items():
            if new := len(self.levels[name]) - len(columns):
                self._columns[name] = np.append(columns, np.arange(self.width, self.width + new, dtype=np.int32))
        return replace(rows, keys={}, codes=codes)

    def find(self, rows: Rows) -> Rows:
        """The rows with codes in place of their keys, and −1 for a new level."""
        return replace(rows, keys={}, codes={name: each.find(rows.keys[name]) for name, each in self.levels.items()})

    def with_indicators(self, rows: Rows) -> Rows:
        """Coded rows, with the indicators of the categories as their sparse columns."""
        if not self._columns:
            return rows
        from scipy.sparse import csr_array

        indices = np.column_stack([columns[rows.codes[name]] for name, columns in self._columns.items()]).ravel()
        starts = np.arange(0, len(indices) + 1, len(self._columns), dtype=np.int32)
        return replace(rows, sparse=csr_array((np.ones(len(indices)), indices, starts), (len(rows), self.width)))


def value_of(text: str) -> Decimal | None:
    """The number that a level spells, if it spells one."""
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def _plain(text: str) -> str | Decimal:
    """A level without its case, spacing, markup, invisible characters and final stop; or its value, if it has one."""
    bare = _MARKUP.sub("", fold(html.unescape(text))).replace(" ", "")
    bare = "".join(filter(str.isprintable, bare)).rstrip(".,;")
    if (value := value_of(bare)) is None:
        return bare
    return value if value == value.to_integral_value() else Context(_SINGLE_DIGITS).plus(value)
