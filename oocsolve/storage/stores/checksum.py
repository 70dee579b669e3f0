"""Checking the CRC-32 of a blob from the reads that are made anyway, in whatever order they come."""

from __future__ import annotations

import threading
import zlib
from array import array
from bisect import bisect_right
from dataclasses import replace
from functools import cache

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import StorageError
from oocsolve.storage.stores.blob import Blob, bytes_of

# A span takes 20 bytes, so the table of spans stays below 100 kB.
_MOST_SPANS = 4096
# The smallest buffer, in bytes, for reading the parts of a blob that no caller has asked for.
_SMALLEST_RUN = 32 * 1024
# CRC-32 works on polynomials over GF(2) with the bits reflected: the top bit is the coefficient of x^0.
_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31


class RunningCrc:
    """The CRC of a blob, accumulated from reads in any order.

    It keeps a table of the spans of bytes seen so far, each with its own CRC. Adjacent spans are joined into one.
    """

    def __init__(self, size: int, expected: int) -> None:
        self.matches: bool | None = None if size else expected == 0
        """Whether the CRC is the expected one. None until every byte has been seen."""
        self._size, self._expected = size, expected
        self._starts, self._stops, self._crcs = array("q"), array("q"), array("I")
        self._lock = threading.Lock()

    @property
    def is_full(self) -> bool:
        """Whether the table of spans has reached its size limit."""
        return len(self._starts) >= _MOST_SPANS

    def add(self, data: Array, offset: int) -> None:
        """Add the bytes `data`, which start at `offset` in the blob, skipping any that were seen before."""
        position, end = offset, offset + data.size
        with self._lock:
            while position < end and self.matches is None:
                after = bisect_right(self._starts, position)
                if after and position < self._stops[after - 1]:
                    position = self._stops[after - 1]
                    continue
                stop = min(end, self._starts[after]) if after < len(self._starts) else end
                self._insert(after, position, data[position - offset : stop - offset])
                position = stop

    def first_gap(self) -> range:
        """The first range of offsets that has not been seen. It is empty once the whole blob has been seen."""
        with self._lock:
            if not self._starts or self._starts[0]:
                return range(self._starts[0] if self._starts else self._size)
            return range(self._stops[0], self._starts[1] if len(self._starts) > 1 else self._size)

    def _insert(self, after: int, start: int, data: Array) -> None:
        """Enter unseen bytes before the span with index `after`, and join them to the spans that they touch."""
        starts, stops, crcs = self._starts, self._stops, self._crcs
        if not after or stops[after - 1] != start:
            for column, value in ((starts, start), (stops, start), (crcs, 0)):
                column.insert(after, value)
            after += 1
        span = after - 1
        stops[span], crcs[span] = start + data.size, zlib.crc32(data.data, crcs[span])
        if after < len(starts) and starts[after] == stops[span]:
            stops[span], crcs[span] = stops[after], _join(crcs[span], crcs[after], stops[after] - starts[after])
            del starts[after], stops[after], crcs[after]
        if stops[span] - starts[span] == self._size:
            self.matches = crcs[span] == self._expected


class CheckedBlob(Blob):
    """A blob whose CRC is computed as it is read.

    The read that sees the last unseen byte fails if the CRC does not match, and so does every later one.
    """

    def __init__(self, blob: Blob, crc: RunningCrc, *, insist: bool) -> None:
        """`insist` decides what happens when reads are so scattered that the table of spans fills up.

        If it is true, the rest of the blob is read to finish the check. Otherwise the check is abandoned.
        """
        self.name, self.size, self.transport = blob.name, blob.size, blob.transport
        if insist:
            run = min(_SMALLEST_RUN, blob.size)
            self.transport = replace(blob.transport, fixed=blob.transport.overhead(run) + run)
        self._blob, self._crc, self._insist = blob, crc, insist
        self._finishing = threading.Lock()

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        if self._insist and self._crc.is_full:
            self._finish(bytes_of(out) if out.nbytes >= _SMALLEST_RUN else self._buffer(_SMALLEST_RUN), counter)
        self._blob.read_into(out, offset, counter)
        if self._crc.matches is None and (self._insist or not self._crc.is_full):
            self._crc.add(bytes_of(out), offset)
        self._check()

    def verify(self, counter: IOCounter, memory: int) -> None:
        """Read the bytes that have not been seen yet, using about `memory` bytes at most, and check the CRC now."""
        if self._crc.matches is None:
            room = max(_SMALLEST_RUN, memory // (2 + self.transport.copies))
            self._finish(self._buffer(min(room, self.transport.piece)), counter)
        self._check()

    def prefetch(self, offset: int, length: int) -> None:
        self._blob.prefetch(offset, length)

    def _buffer(self, most: int) -> Array:
        return np.empty(min(most, self.size), np.uint8)

    def _finish(self, buffer: Array, counter: IOCounter) -> None:
        with self._finishing:
            while gap := self._crc.first_gap():
                run = buffer[: len(gap)]
                self._blob.read_into(run, gap.start, counter)
                self._crc.add(run, gap.start)

    def _check(self) -> None:
        if self._crc.matches is False:
            raise mismatch(self.name)


def mismatch(name: str) -> StorageError:
    return StorageError(f"{name} is corrupt: it does not match its checksum (CRC-32). Copy it again.")


def _join(first: int, second: int, length: int) -> int:
    """The CRC of two byte strings end to end, from their CRCs and the `length` of the second.

    As polynomials, the result is first · x^(8 · length) + second.
    """
    for bit in range(length.bit_length()):
        if length >> bit & 1:
            first = _multiply(first, _power_of_x(bit + 3))
    return first ^ second


@cache
def _power_of_x(doublings: int) -> int:
    """x^(2^doublings), modulo the CRC's polynomial."""
    return _multiply(_power_of_x(doublings - 1), _power_of_x(doublings - 1)) if doublings else _ONE >> 1


def _multiply(left: int, right: int) -> int:
    """The product of two polynomials, modulo the CRC's polynomial."""
    product = 0
    for degree in range(32):
        if left & _ONE >> degree:
            product ^= right
        right = right >> 1 ^ (_POLYNOMIAL if right & 1 else 0)
    return product
