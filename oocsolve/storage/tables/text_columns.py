"""The columns of a text table that hold no plain numbers: labels, and dates or times in ISO 8601."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import pyarrow as pa

from oocsolve.storage.tables.arrow import text_array
from oocsolve.storage.tables.numerals import LOCAL_DATE, MISSING

# Among labels, "None", "?" and "Na" are as likely to be levels, so only what programs write for a gap counts as one.
_MISSING_LABELS = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "\\N")
_ISO_TIME = re.compile(
    r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(?P<fraction>\.\d+)?)?(?P<zone>Z|[+-]\d\d(:?\d\d)?)?)?", re.A
)
# A number with a currency, a percentage or a unit: digits and no letter, or a fraction.
_DRESSED_NUMBER = re.compile(r"[\W\d]*\d[\W\d]*|\D{0,4}\d[\d.,]*[.,]\d+\D{0,8}")
_MICROSECOND_DIGITS = 6


def type_of_text(cells: Sequence[str]) -> Any:
    """The Arrow type of a column whose first cells, without the missing ones, are these and are mostly not numbers.

    The likes of $1.50 and 12% are taken for faulty numbers, so that they never become categories unless asked to.
    """
    times = [match for cell in cells if (match := _ISO_TIME.fullmatch(cell))]
    if 2 * len(times) > len(cells):
        digits = max(len(match["fraction"] or ".") - 1 for match in times)
        return pa.timestamp("ns" if digits > _MICROSECOND_DIGITS else "us", "UTC" if times[0]["zone"] else None)
    dressed = sum(bool(_DRESSED_NUMBER.fullmatch(cell) or LOCAL_DATE.fullmatch(cell)) for cell in cells)
    return pa.float64() if 2 * dressed > len(cells) else pa.string()


def tidied(column: Any, *, holds_labels: bool) -> Any:
    """A column of text without the spaces around its cells, and with null for each spelling of a missing value."""
    from pyarrow import compute

    column = compute.utf8_trim_whitespace(column)
    missing = compute.is_in(column, value_set=_spellings(holds_labels))
    return compute.if_else(missing, pa.nulls(1, pa.string())[0], column) if missing.true_count else column


@cache
def _spellings(holds_labels: bool) -> Any:
    others = () if holds_labels else (*MISSING, *map(str.upper, MISSING), "None", "NaT")
    return text_array([*_MISSING_LABELS, *others])
