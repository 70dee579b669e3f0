"""A short description of a run of consecutive rows, by which the run, its start or its end can be recognised."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array

# A sequence of this many distinct rows recurs by chance at a given place with probability at most 16⁻¹⁶.
WINDOW = 16
# Runs with fewer distinct rows than this, such as logs of a few kinds of event, are often equal by nature.
_VARIED = 8
# Distinct rows are counted in this many rows at the start of a run.
_SAMPLE = 1024
# The lengths of the prefixes that are hashed, in tenths of a power of ten. None is over 4/3 of the one before.
_MARK_TENTHS = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
_MARK_DIGITS = 8
_DIGEST_DIGITS = 32


@saveable("Signature")
@dataclass(frozen=True)
class Signature:
    """Hashes that identify a run of rows and its prefixes. It grows by ten marks for each tenfold increase in rows."""

    rows: int
    digest: str
    """A hash of all the row hashes, in order."""
    marks: str
    """Short digests of the first 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, ... rows, joined."""
    varied_from: int | None
    """The length of the shortest prefix that is too varied to recur by chance, if there is one."""
    head: int | None
    """The sum of the hashes of the first `WINDOW` rows, if they all differ."""
    tail: int | None
    """The sum of the hashes of the last `WINDOW` rows, if they all differ."""

    @property
    def first(self) -> str:
        """The mark of the first row."""
        return self.marks[:_MARK_DIGITS]

    @property
    def marked_rows(self) -> int:
        """The length of the longest prefix that has a mark."""
        return max(itertools.takewhile(lambda length: length <= self.rows, _mark_lengths()))

    @property
    def has_varied_marks(self) -> bool:
        """Whether the marks cover enough distinct rows that matching them is no coincidence."""
        return self.varied_from is not None and self.varied_from <= self.marked_rows

    def begins(self, longer: Signature) -> bool:
        """Whether this run is the start of a longer one, as far as `marked_rows` can show."""
        return self.rows < longer.rows and longer.marks.startswith(self.marks)


class Signer:
    """Makes the signature of a run from its row hashes, a piece at a time."""

    def __init__(self) -> None:
        self.rows = 0
        self._hash = hashlib.sha256()
        self._lengths = _mark_lengths()
        self._next_mark = next(self._lengths)
        self._marks = ""
        self._start: Array = np.empty(0, np.uint64)
        self._end: Array = np.empty(0, np.uint64)

    def update(self, hashes: Array) -> None:
        if len(self._start) < _SAMPLE:
            self._start = np.concatenate([self._start, hashes[: _SAMPLE - len(self._start)]])
        self._end = np.concatenate([self._end, hashes[-WINDOW:]])[-WINDOW:]
        while len(hashes):
            piece, hashes = hashes[: self._next_mark - self.rows], hashes[self._next_mark - self.rows :]
            self._hash.update(as_bytes(piece))
            self.rows += len(piece)
            if self.rows == self._next_mark:
                self._marks += self._hash.hexdigest()[:_MARK_DIGITS]
                self._next_mark = next(self._lengths)

    def signature(self) -> Signature:
        debuts = np.sort(np.unique(self._start, return_index=True)[1])
        return Signature(
            rows=self.rows,
            digest=digest_of(self._hash),
            marks=self._marks,
            varied_from=int(debuts[_VARIED - 1]) + 1 if len(debuts) >= _VARIED else None,
            head=_window_sum(self._start[:WINDOW]),
            tail=_window_sum(self._end),
        )


def as_bytes(hashes: Array) -> bytes:
    return hashes.astype("<u8", copy=False).tobytes()


def digest_of(running: Any) -> str:
    """A signature's digest, from the SHA-256 object that was given the bytes of its row hashes."""
    return str(running.hexdigest()[:_DIGEST_DIGITS])


def mark_of(hashes: Array) -> str:
    """The short digest that `Signature.marks` holds for a prefix with these row hashes."""
    return hashlib.sha256(as_bytes(hashes)).hexdigest()[:_MARK_DIGITS]


def _window_sum(hashes: Array) -> int | None:
    return int(hashes.sum()) if len(np.unique(hashes)) == WINDOW else None


def _mark_lengths() -> Iterator[int]:
    for power in itertools.count():
        yield from (tenths * 10**power // 10 for tenths in _MARK_TENTHS if tenths * 10**power % 10 == 0)
