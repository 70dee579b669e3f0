"""Classifying the cells of a text table, and reading their numbers."""

from __future__ import annotations

import enum
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from oocsolve.errors import InputError
from oocsolve.storage.tables.wording import quoted

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n", "?"})
"""The spellings of a missing value, in lower case. A lone dash is not one, because accountants write it for zero."""
TRUTH = {"true": 1.0, "false": 0.0}
LOCAL_DATE = re.compile(r"(\d{1,4}([-/. ])(\d\d?|[^\W\d]{3,9})\2\d{2,4}|[^\W\d]{3,9} \d\d?, \d{4})( [\d:]+( [AP]M)?)?")
"""A date such as 01/03/2024 or 1 Mar 2024, which is not read, since its order or language would have to be guessed."""

_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = " \u00a0\u202f\u2009'’"
# Fortran writes D for E. Its sign is required, so that a label such as 3D2 stays text.
_EXPONENT = r"(?:[eE][+-]?\d+|[dD][+-]\d+)?"
_PLAIN = {mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII) for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACERS}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?", re.A)
    for mark, other in _OTHER_MARK.items()
}
_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_COMPLEX = re.compile(rf"[+-]?{_REAL}[+-]{_REAL}[ij]|[+-]?{_REAL}j", re.ASCII)
_INFINITE = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
# The typesetter's minus, and the full-width characters of East Asian keyboards.
_TO_ASCII = {0x2212: "-"} | {0xFF00 + code - 0x20: chr(code) for code in range(0x21, 0x7F)}
_TO_PYTHON = str.maketrans(",dD", ".ee")


class Kind(enum.Enum):
    """The kind of content in one cell of a text table."""

    NUMBER = enum.auto()
    MISSING = enum.auto()
    TEXT = enum.auto()


def kind_of(cell: str) -> Kind:
    """Classify a cell. It is a NUMBER if any convention for writing numbers can read it."""
    cell = _tidy(cell)
    if _marks_that_fit(cell) or cell.lower() in TRUTH or _INFINITE.fullmatch(cell) or is_complex(cell):
        return Kind.NUMBER
    return Kind.MISSING if cell.lower() in MISSING else Kind.TEXT


def is_complex(cell: str) -> bool:
    return bool(_COMPLEX.fullmatch(_unbracketed(cell)))


@dataclass(frozen=True)
class Numerals:
    """How one file writes its numbers."""

    decimal: str = "."
    grouped: bool = False
    """Thousands may be set apart, as in 1,234.5 or 1 234,5."""
    has_complex: bool = False

    def value(self, cell: str) -> complex | None:
        """The number, NaN for a missing value, or None if the cell is not a number in this convention."""
        cell = _tidy(cell)
        if _PLAIN[self.decimal].fullmatch(cell):
            return float(cell.translate(_TO_PYTHON))
        if cell.lower() in MISSING:
            return math.nan
        if self.grouped and (match := _GROUPED[self.decimal].fullmatch(cell)):
            return float(cell.replace(match[1], "").translate(_TO_PYTHON))
        if self.has_complex and is_complex(cell):
            return complex(_unbracketed(cell).replace("i", "j"))
        return math.inf if _INFINITE.fullmatch(cell) else TRUTH.get(cell.lower())


def infer_numerals(cells: Iterable[tuple[int, str]], decimal: str | None, name: str) -> tuple[Numerals, bool]:
    """Infer how numbers are written from a sample of (line, cell).

    The flag that is also returned is true if every number with a mark looks like 1.234, so that the point was only
    assumed to be the decimal mark.

    The first cell that can be read in only one way decides the mark. A later cell that disagrees is refused when it is
    parsed, so the sample need not be typical of the rest of the file.
    """
    shown, grouped, has_complex = decimal, decimal is not None, False
    either_way: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        cell = _tidy(cell)
        marks = _marks_that_fit(cell)
        has_complex = has_complex or (not marks and is_complex(cell))
        if marks and not any(_PLAIN[mark].fullmatch(cell) for mark in marks):
            grouped = True
        if len(marks) == 1:
            shown = shown or marks
        elif marks:
            either_way.update({mark: (line, cell) for mark in marks if mark in cell and mark not in either_way})
    if shown is None and "," in either_way:
        line, cell = either_way[","]
        raise InputError(f"{name}, line {line}: {ambiguity(cell)}")
    return Numerals(shown or ".", grouped, has_complex), shown is None and "." in either_way


def ambiguity(cell: str) -> str:
    """A message that says why a cell that looks like a number was not read, and how to settle it."""
    cell = _tidy(cell)
    readings = {mark: Numerals(mark, grouped=True).value(cell) for mark in ".,"}
    choices = " and ".join(
        f"{readings[mark]:.15g} with --decimal {word}"
        for mark, word in ((".", "point"), (",", "comma"))
        if readings[mark] is not None
    )
    if not choices:
        return f"{quoted(cell)} is complex, but the first rows are real. Write one of them as complex too."
    if None in readings.values():
        return (
            f"{quoted(cell)} is not written like the numbers before it. It is {choices}; "
            "if the file mixes two ways of writing numbers, correct it."
        )
    return f"{quoted(cell)} can be read in two ways, or has its thousands set apart: it is {choices}."


def _marks_that_fit(cell: str) -> str:
    """The decimal marks under which the cell is a number. A comma at either end is a delimiter."""
    if cell.endswith(",") or cell.startswith(","):
        return ""
    return "".join(mark for mark in ".," if _PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))


def _tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.strip().translate(_TO_ASCII)


def _unbracketed(cell: str) -> str:
    cell = _tidy(cell)
    return cell[1:-1] if cell.startswith("(") and cell.endswith(")") else cell
