"""A hash table from the text of a level to its number, in a few dozen bytes a level.

A Python dict would take over a hundred bytes a level, and would hold the GIL for every row.
"""

from __future__ import annotations

import numpy as np

from oocsolve.core.compiled import scalar_kernel
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.regression.reading.rows import Keys, Texts

_MOST_LEVELS = np.iinfo(np.int32).max
_EMPTY = -1
_UNSEEN = -2


class Levels:
    """The levels of one column, numbered from 0 in the order in which they first appeared."""

    def __init__(self, known: Texts | None = None) -> None:
        self._offsets: Array = np.zeros(1, np.int64) if known is None else known.offsets.astype(np.int64, copy=False)
        self._data: Array = np.zeros(0, np.uint8) if known is None else known.data.astype(np.uint8, copy=False)
        self._count = len(self._offsets) - 1
        self._slots = self._table(self._count)

    def __len__(self) -> int:
        return self._count

    @property
    def text_bytes(self) -> int:
        return int(self._offsets[self._count])

    def texts(self) -> Texts:
        return Texts(self._offsets[: self._count + 1], self._data[: self.text_bytes])

    def number(self, keys: Keys) -> Array:
        """The number of each row's level. A new level gets the next number."""
        most = self._count + len(keys.texts)
        if most > _MOST_LEVELS:
            raise InputError(f"A column cannot have more than {_MOST_LEVELS:,} levels.")
        self._offsets = _with_room(self._offsets, most + 1)
        self._data = _with_room(self._data, self.text_bytes + len(keys.texts.data))
        if 2 * most > len(self._slots):
            self._slots = self._table(most)
        codes, self._count = self._look_up(keys, add=True)
        return codes

    def find(self, keys: Keys) -> Array:
        """The number of each row's level, or −1 if it is missing or new. Threads may call this side by side."""
        return self._look_up(keys, add=False)[0]

    def _look_up(self, keys: Keys, *, add: bool) -> tuple[Array, int]:
        given, codes = keys.texts, np.empty(len(keys.places), np.int32)
        table = self._slots, self._offsets, self._data, self._count
        return codes, _look_up(*table, given.offsets, given.data, hashes_of(given), keys.places, codes, add)

    def _table(self, levels: int) -> Array:
        """The slots for the present levels, of which at most half are in use when there are this many."""
        slots = np.full(2 << levels.bit_length(), _EMPTY, np.int32)
        _fill(slots, hashes_of(self.texts()))
        return slots


def hashes_of(texts: Texts) -> Array:
    """A 53-bit hash of each string. Saved models recognise their rows by these, so they may never change."""
    hashes = np.empty(len(texts), np.int64)
    _hash(texts.offsets, texts.data, hashes)
    return hashes


def _with_room(array: Array, length: int) -> Array:
    if length <= len(array):
        return array
    longer = np.empty(length + length // 2, array.dtype)
    longer[: len(array)] = array
    return longer


@scalar_kernel
def _hash(offsets: Array, data: Array, hashes: Array) -> None:
    """FNV-1a, followed by a round of SplitMix64's mixing, since the slots are chosen by the low bits."""
    for i in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for place in range(offsets[i], offsets[i + 1]):
            value = (value ^ np.uint64(data[place])) * np.uint64(0x100000001B3)
        value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        hashes[i] = (value ^ (value >> np.uint64(27))) >> np.uint64(11)


@scalar_kernel
def _fill(slots: Array, hashes: Array) -> None:
    mask = len(slots) - 1
    for code in range(len(hashes)):
        slot = hashes[code] & mask
        while slots[slot] != _EMPTY:
            slot = (slot + 1) & mask
        slots[slot] = code


@scalar_kernel
def _in_first_slots(
    slots: Array, offsets: Array, data: Array, key_offsets: Array, key_data: Array, hashes: Array
) -> Array:
    """The number of each key that lies in the first slot that it would probe, as most do, and _UNSEEN for the others.

    Each step is a loop without branches over all keys, so the processor waits for many cache misses at once.
    """
    mask, n_keys = len(slots) - 1, len(hashes)
    found, starts = np.empty(n_keys, np.int32), np.empty(n_keys, np.int64)
    if not len(data):
        found[:] = _UNSEEN
        return found
    fits = np.empty(n_keys, np.bool_)
    for key in range(n_keys):
        found[key] = slots[hashes[key] & mask]
    for key in range(n_keys):
        code = max(found[key], 0)
        starts[key], length = offsets[code], key_offsets[key + 1] - key_offsets[key]
        fits[key] = (found[key] >= 0) & (offsets[code + 1] - offsets[code] == length)
    for key in range(n_keys):
        start, differences = key_offsets[key], 0
        for place in range((key_offsets[key + 1] - start) * fits[key]):
            differences |= data[starts[key] + place] ^ key_data[start + place]
        found[key] = found[key] if fits[key] & (differences == 0) else _UNSEEN
    return found


@scalar_kernel
def _look_up(
    slots: Array,
    offsets: Array,
    data: Array,
    count: int,
    key_offsets: Array,
    key_data: Array,
    hashes: Array,
    places: Array,
    codes: Array,
    add: bool,
) -> int:
    """Fill `codes` by linear probing, once for each distinct key that a row uses. Returns the new count of levels."""
    mask = len(slots) - 1
    known = _in_first_slots(slots, offsets, data, key_offsets, key_data, hashes)
    for row in range(len(places)):
        key = places[row]
        if key >= 0 and known[key] == _UNSEEN:
            start, slot = key_offsets[key], hashes[key] & mask
            length = key_offsets[key + 1] - start
            while slots[slot] != _EMPTY:
                code = slots[slot]
                if offsets[code + 1] - offsets[code] == length:
                    same = 0
                    while same < length and data[offsets[code] + same] == key_data[start + same]:
                        same += 1
                    if same == length:
                        break
                slot = (slot + 1) & mask
            if slots[slot] == _EMPTY and add:
                for place in range(length):
                    data[offsets[count] + place] = key_data[start + place]
                offsets[count + 1] = offsets[count] + length
                slots[slot] = count
                count += 1
            known[key] = slots[slot]
        codes[row] = known[key] if key >= 0 else _EMPTY
    return count
