"""Noticing that a chunk of a remote Zarr array was rewritten between two reads of it."""

from __future__ import annotations

import math
import zlib

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import Pair
from oocsolve.storage.stores.blob import Blob, Fetched

# If an array has more keys than this, an evenly spaced sample of them is watched.
_MOST_WATCHED = 2**14
_UNREAD, _ABSENT = 0, 1


class Sightings:
    """A checksum of what each key held when it was last read. Keeping it costs no request."""

    def __init__(self, name: str, counts: Pair) -> None:
        """`counts` is the number of keys along each axis."""
        self._name, self._across = name, counts[1]
        self._step = math.prod(counts) // _MOST_WATCHED + 1
        self._marks: Array = np.zeros(math.prod(counts) // self._step + 1, np.uint32)
        self._has_changed = False

    def note(self, i: int, j: int, blob: Blob | None) -> None:
        """Record what a read found under key (i, j). None means that the key is absent."""
        slot, is_skipped = divmod(i * self._across + j, self._step)
        if not is_skipped:
            mark = _ABSENT if blob is None else max(_ABSENT + 1, _checksum(blob))
            if self._marks.item(slot) not in (_UNREAD, mark):
                self._has_changed = True
            self._marks[slot] = mark

    def warnings(self) -> tuple[str, ...]:
        if not self._has_changed:
            return ()
        return (
            f"A chunk of {self._name} changed between two reads of it, so the result may fit a mixture of the old "
            "data and the new. Wait for its writer to finish, and open the array again.",
        )


def _checksum(blob: Blob) -> int:
    """The CRC of the bytes if all were fetched, and otherwise of the size and version that the server gave."""
    return zlib.crc32(blob.data.data if isinstance(blob, Fetched) else ascii((blob.size, blob.version)).encode())
