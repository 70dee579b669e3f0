"""The options that choose a table's columns, and that say how its text is written."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterable
from dataclasses import dataclass, fields

from oocsolve.errors import InputError

WHITESPACE = " "
"""The delimiter that stands for any run of spaces and tabs."""

_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
}
_DECIMAL_NAMES = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_DAY = 86_400 * 10**9
NANOSECONDS_IN = {
    "nanoseconds": 1,
    "microseconds": 10**3,
    "milliseconds": 10**6,
    "seconds": 10**9,
    "minutes": 60 * 10**9,
    "hours": 3600 * 10**9,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "years": 1461 * _DAY // 4,
}
"""The units in which a time can be a number. A year is 365.25 days."""
_SHORT_UNITS = dict(zip(("ns", "us", "ms", "s", "min", "h", "d", "w", "y"), NANOSECONDS_IN, strict=True))


@dataclass(frozen=True, repr=False)
class TableOptions:
    """The options for reading a table. An option that is None is worked out from the file."""

    target: tuple[str, ...] = ()
    """The columns that make b."""
    columns: tuple[str, ...] | None = None
    """The columns that make A, in this order. By default, all but the targets and a row index."""
    intercept: bool = False
    """Put a column of ones, named "intercept", first in A."""
    drop_missing: bool = False
    """Leave out the rows in which a chosen column has no value, instead of refusing them."""
    delimiter: str | None = None
    """One character, or "comma", "semicolon", "tab" or "space"."""
    decimal: str | None = None
    """The decimal mark, "." or ",". The other mark may then separate thousands."""
    encoding: str | None = None
    header_row: int | None = None
    """The line, counted from 1, that holds the names. 0 means that there is none."""
    time_unit: str | None = None
    """The unit, such as "days", in which timestamps, dates and durations are numbers. None refuses such columns."""
    keep_empty_rows: bool = False
    """Read a row of text whose cells are all empty, and a last row of totals, as data. No flag sets this."""

    def __repr__(self) -> str:
        """Fingerprints are digests of this text, so an option that a release lacked is shown only when it is given."""
        later = "time_unit", "keep_empty_rows"
        shown = (field.name for field in fields(self) if field.name not in later or getattr(self, field.name))
        return f"TableOptions({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def __post_init__(self) -> None:
        if self.time_unit is not None:
            object.__setattr__(self, "time_unit", _time_unit(self.time_unit))
        object.__setattr__(self, "target", as_names(self.target))
        object.__setattr__(self, "columns", as_names(self.columns) or None)
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.decimal is not None:
            if self.decimal not in _DECIMAL_NAMES:
                raise InputError(f"{self.decimal!r} is not a decimal mark. Give --decimal point or comma.")
            object.__setattr__(self, "decimal", _DECIMAL_NAMES[self.decimal])
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _encoding(self.encoding))
        if self.header_row is not None and (type(self.header_row) is not int or self.header_row < 0):
            raise InputError(
                f"--header-row is {self.header_row!r}. Give the number of the line that holds the names, "
                "counted from 1, or 0 if there is none."
            )


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """Column names as a tuple, given none, one or several."""
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (str(names),)
    return tuple(str(name) for name in names)


def _delimiter(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(str(given).lower(), str(given))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n\0.+-':
        raise InputError(
            f"{given!r} cannot separate cells. Give --delimiter comma, semicolon, tab, space, "
            "or one punctuation mark that no number contains."
        )
    return delimiter


def _time_unit(given: str) -> str:
    word = str(given).lower()
    unit = _SHORT_UNITS.get(word, word.removesuffix("s") + "s")
    if unit not in NANOSECONDS_IN:
        raise InputError(f"{given!r} is not a unit of time. Give --time-unit one of {', '.join(NANOSECONDS_IN)}.")
    return unit


def _encoding(given: str) -> str:
    try:
        # Unlike the codec registry, this also refuses codecs such as base64 that do not give text.
        io.TextIOWrapper(io.BytesIO(), given, errors="replace").read()
        return codecs.lookup(given).name
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{given!r} is not a text encoding. Give --encoding one such as utf-8, utf-16, cp1252 or cp1251."
        ) from None
