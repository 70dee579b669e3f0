"""Rows as the text of CSV or JSON, in which a user's names stay text."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Sequence

FORMULA = r"\s*[-+=@＝＋－＠]|^[\t\r]"
"""How text starts if a spreadsheet would run it as a formula. The pattern suits both Python and pyarrow."""
NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
"""Text that starts like a formula, but is only a number."""


def csv_line(cells: Iterable[str | float]) -> str:
    """One line of CSV. NaN is empty, text is quoted, and text that would be a formula gets an apostrophe in front."""
    # Readers skip an empty line, so a missing value that is alone in its row is written as "".
    return (",".join(map(_csv_cell, cells)) or '""') + "\n"


class JsonRecords:
    """The text of a JSON list with one object for each row, made a few rows at a time."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._is_open = names, False

    def text(self, rows: Iterable[Sequence[object]]) -> str:
        pieces = []
        for row in rows:
            record = dict(zip(self._names, map(_json_value, row), strict=True))
            pieces.append((",\n" if self._is_open else "[\n") + json.dumps(record, allow_nan=False, default=str))
            self._is_open = True
        return "".join(pieces)

    def end(self) -> str:
        return "\n]\n" if self._is_open else "[]\n"


def _csv_cell(cell: str | float) -> str:
    if not isinstance(cell, str):
        return "" if math.isnan(cell) else repr(cell)
    text = cell.encode(errors="backslashreplace").decode()
    if re.match(FORMULA, text) and not re.fullmatch(NUMBER, text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"'


def _json_value(value: object) -> object:
    if isinstance(value, list):
        return list(map(_json_value, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
