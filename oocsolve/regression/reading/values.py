"""Matching a level that is stored as a number with one that is written as text, as 0.5 with "0.50".

Two texts are never matched by their value, since "1.1" and "1.10" may be different versions or codes.
"""

from __future__ import annotations

import numpy as np

from oocsolve.core.types import Array
from oocsolve.regression.reading.coding import value_of
from oocsolve.regression.reading.rows import Keys, Texts

_UNKNOWN = -1


class LevelsByValue:
    """The levels of one column of a model, by the numbers that they spell."""

    def __init__(self, levels: Texts, *, given_numbers: bool) -> None:
        """With `given_numbers`, the new rows store numbers, which cannot choose between two spellings."""
        values = np.fromiter((_double(levels[code]) for code in range(len(levels))), float, len(levels))
        self._values, self._codes, counts = np.unique(values, return_index=True, return_counts=True)
        self._codes[counts > 1] = _UNKNOWN
        self._is_ambiguous = np.isin(values, self._values[counts > 1]) & given_numbers

    def completed(self, codes: Array, keys: Keys) -> Array:
        """The codes that were found by text, with those that only the value finds, and without the ambiguous ones."""
        sought = np.flatnonzero((codes < 0) & (keys.places >= 0))
        codes = np.where(self._is_ambiguous[codes], _UNKNOWN, codes)
        distinct, of_row = np.unique(keys.places[sought], return_inverse=True)
        values = np.fromiter((_double(keys.texts[place]) for place in distinct), float, len(distinct))
        nearest = np.minimum(np.searchsorted(self._values, values), len(self._values) - 1)
        codes[sought] = np.where(self._values[nearest] == values, self._codes[nearest], _UNKNOWN)[of_row]
        return codes


def _double(text: str) -> float:
    """The number that a level spells. It is NaN if there is none, or if a float would merge it with its neighbours."""
    if (value := value_of(text)) is None:
        return np.nan
    number = float(value)
    return number if value == value_of(repr(number)) else np.nan
