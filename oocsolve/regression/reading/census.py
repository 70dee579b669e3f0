"""Counting the levels of a column that has too many to hold, from a sample of fixed size."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.regression.reading.rows import Keys, Texts

# The sample is the levels with the smallest hashes. The relative error of the count is the inverse root of its size.
_SAMPLE = 4096
# Four such errors are added, so that a budget which is made for the count is almost never too small.
_MARGIN = 1 + 4 / math.sqrt(_SAMPLE)
_HASHES = 2**53


@dataclass(frozen=True)
class Extent:
    """The number of a column's levels, and the bytes of their texts."""

    levels: int
    text_bytes: int
    is_exact: bool = True


class Census:
    """An estimate from above of the extent of a column's levels, which is exact for a few thousand."""

    def __init__(self, known: Texts) -> None:
        self._hashes: Array = np.zeros(0, np.int64)
        self._lengths: Array = np.zeros(0, np.int64)
        for start in range(0, len(known), _SAMPLE):
            self._add(Texts(known.offsets[start : start + _SAMPLE + 1], known.data), slice(None))

    def add(self, keys: Keys) -> None:
        """Count the levels that these rows have. A dictionary may list others too."""
        is_used = np.zeros(len(keys.texts) + 1, bool)
        is_used[keys.places] = True
        self._add(keys.texts, is_used[:-1])

    def extent(self) -> Extent:
        if len(self._hashes) < _SAMPLE:
            return Extent(len(self._hashes), int(self._lengths.sum()))
        levels = math.ceil(_MARGIN * _SAMPLE * _HASHES / int(self._hashes[-1]))
        return Extent(levels, math.ceil(levels * self._lengths.mean()), is_exact=False)

    def _add(self, texts: Texts, chosen: slice | Array) -> None:
        from oocsolve.regression.reading.levels import hashes_of  # It imports numba, which other models do without.

        hashes, lengths = hashes_of(texts)[chosen], np.diff(texts.offsets)[chosen]
        small = hashes < (self._hashes[-1] if len(self._hashes) == _SAMPLE else _HASHES)
        distinct, places = np.unique(np.append(self._hashes, hashes[small]), return_index=True)
        self._hashes, self._lengths = distinct[:_SAMPLE], np.append(self._lengths, lengths[small])[places[:_SAMPLE]]
