"""Deciding which rows of an arriving source a fit already holds, and what to warn of."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array
from oocsolve.regression.counting.catalogue import Catalogue
from oocsolve.regression.counting.hashes import Digest, RowHasher
from oocsolve.regression.counting.search import Search
from oocsolve.regression.counting.signature import Signature, Signer
from oocsolve.regression.counting.sources import (
    Counted,
    alike_warning,
    backup_warning,
    changed_warning,
    location_of,
    overlap_warning,
    removed_warning,
    too_few_warning,
)

# Hashing and searching take at most this many bytes for each value. The shortest rows are the worst case.
_BYTES_A_VALUE = 128
# A piece of this many values stays in the processor's cache.
_LARGEST_PIECE = 1 << 16


@dataclass(frozen=True)
class Arrival:
    """What is known of a source before its rows are read."""

    name: str
    location: str | None
    fingerprint: str
    n_cols: int
    n_rhs: int
    is_stored: bool
    in_one_file: bool = True

    @classmethod
    def of(cls, matrix: Matrix, rhs: Matrix) -> Arrival:
        return cls(
            matrix.name,
            location_of(matrix, rhs),
            matrix.fingerprint() + rhs.fingerprint(),
            matrix.shape[1],
            rhs.shape[1],
            is_stored=bool(matrix.paths) or matrix.layout.remote,
            in_one_file=matrix.paths == rhs.paths,
        )


class Recognition:
    """Finds, in one pass over a source, the rows that the fit already holds.

    Give `read` every row in order, and then ask for `new_rows`.
    With `keep_alike`, only the earlier sources at the same location count as known.
    """

    def __init__(self, arrival: Arrival, earlier: Catalogue, *, keep_alike: bool) -> None:
        self._name, self._location, self._fingerprint = arrival.name, arrival.location, arrival.fingerprint
        self._in_one_file, self._is_stored, self._keep_alike = arrival.in_one_file, arrival.is_stored, keep_alike
        self._all, self._unchanged = earlier, earlier.with_fingerprint(self._fingerprint)
        self._hasher = RowHasher(arrival.n_cols, arrival.n_rhs)
        self._digest, self._whole, self._new = Digest(), Signer(), Signer()
        self._matched_digests: list[Counted] = []

    @property
    def is_unchanged(self) -> bool:
        """Whether these very files have been counted, so that they need not be read."""
        if self._keep_alike:
            return self._is_stored and any(not source.alike for source in self._unchanged)
        return bool(self._unchanged)

    @property
    def edges(self) -> list[int]:
        """The rows at which groups must end, so that an earlier source with only a whole digest can be matched."""
        return sorted({source.rows for source in self._by_digest.values()})

    @property
    def prefix(self) -> int:
        """The number of leading rows, among those read so far, that the fit already holds."""
        return self._search.prefix

    def read(self, rows: Any, rhs: Array, memory: int) -> None:
        """Hash and search the next rows, allocating no more than `memory` bytes."""
        self._digest.update(rows, rhs)
        for hashes in self._hashes(rows, rhs, min(memory // _BYTES_A_VALUE, _LARGEST_PIECE)):
            start, known = self._whole.rows, self.prefix
            self._whole.update(hashes)
            self._search.update(hashes)
            if self.prefix > known:
                self._new = Signer()
            self._new.update(hashes[max(self.prefix - start, 0) :])
        if (source := self._by_digest.get(self._digest.text())) is not None:
            self._matched_digests.append(source)
            self._search.prefix, self._new = source.rows, Signer()

    def new_rows(self) -> list[range]:
        """The ranges of rows that the fit does not hold yet."""
        return _without([range(self._rows)], self._own_rows() if self._keep_alike else self._known_rows())

    def record(self) -> Counted:
        """The record of this source that the fit keeps, once every row has been read."""
        new = self.new_rows()
        added = sum(map(len, new))
        alike = _without([range(self._rows)], [*new, *self._own_rows()])
        is_tail = 0 < added < self._rows and new == [range(self.prefix, self._rows)]
        return Counted(
            name=self._name,
            fingerprint=self._fingerprint,
            rows=self._rows,
            digest=self._digest.text(),
            location=self._location,
            signature=self._whole.signature(),
            added=added,
            added_signature=self._new.signature() if is_tail else None,
            alike=tuple((rows.start, rows.stop) for rows in alike),
            warnings=(*self._warnings_of_left_out(alike), *self._warnings_of_added(added)),
        )

    @property
    def _rows(self) -> int:
        return self._whole.rows

    @cached_property
    def _here(self) -> list[Counted]:
        """The earlier sources at the location of this one."""
        return list(filter(self._is_here, self._all.sources))

    @cached_property
    def _earlier(self) -> Catalogue:
        return Catalogue(self._here) if self._keep_alike else self._all

    @cached_property
    def _by_digest(self) -> dict[str, Counted]:
        return {source.digest: source for source in self._earlier.with_signature(None)}

    @cached_property
    def _search(self) -> Search:
        return Search(self._earlier.runs)

    def _hashes(self, rows: Any, rhs: Array, piece: int) -> Iterator[Array]:
        """The row hashes, for about `piece` values at a time."""
        values = rows.size if isinstance(rows, np.ndarray) else rows.nnz
        step = max(1, piece * len(rhs) // (values + rhs.size))
        for start in range(0, len(rhs), step):
            yield self._hasher(rows[start : start + step], rhs[start : start + step])

    def _is_here(self, source: Counted) -> bool:
        """Whether an earlier source was at the location of this one."""
        if self._location is None:
            return self._is_stored and source.fingerprint == self._fingerprint
        if source.signature is None:  # Such a record has no location, only the name of A.
            return source.name == self._name and self._in_one_file
        return source.location == self._location

    def _leading(self) -> list[Counted]:
        """The earlier sources with which this one begins."""
        first = (run for run, rows in self._search.found.items() if not rows.start)
        return [*self._matched_digests, *(source for run in first for source in self._earlier.with_signature(run))]

    def _longer(self) -> Signature | None:
        """A known run that begins with all of this source, as a file does with its older backup."""
        whole = self._whole.signature()
        return next((run for run in self._earlier.runs.by_first.get(whole.first, ()) if whole.begins(run)), None)

    def _is_backup(self) -> bool:
        """Whether this source is the start of a longer known run, and too varied for that to be chance."""
        return self._whole.signature().has_varied_marks and self._longer() is not None

    def _known_rows(self) -> list[range]:
        return [range(self._rows if self._is_backup() else self.prefix), *self._search.found.values()]

    def _own_rows(self) -> list[range]:
        """The rows that were counted for earlier sources at this location."""
        sources, whole = self._leading(), self._whole.signature()
        if whole.has_varied_marks:
            sources += [source for source in self._here if source.signature and whole.begins(source.signature)]
        return [
            rows
            for source in filter(self._is_here, sources)
            for rows in _without([range(source.rows)], (range(*pair) for pair in source.alike))
        ]

    def _warnings_of_left_out(self, alike: list[range]) -> Iterator[str]:
        whole, found = self._whole.signature(), self._search.found
        if self._is_backup():
            if _without([range(whole.marked_rows, self._rows)], [range(self.prefix), *found.values()]):
                yield backup_warning(self._name, whole)
            return
        certain = [rows for run, rows in found.items() if run.varied_from is not None]
        if whole.varied_from is not None and whole.varied_from <= self.prefix:
            certain.append(range(self.prefix))
        if _without(alike, certain):
            yield alike_warning(self._name)

    def _has_changed(self) -> bool:
        """Whether the source that was last at this location has rows that this one lacks."""
        latest = next(reversed(self._here), None)
        if latest is None or latest.signature in self._search.found:
            return False
        return latest.digest not in (self._digest.text(), *(source.digest for source in self._matched_digests))

    def _warnings_of_added(self, added: int) -> Iterator[str]:
        if self._has_changed():
            yield changed_warning(self._name) if added else removed_warning(self._name)
        elif added and not self._keep_alike:
            if (longer := self._longer()) is not None:
                yield too_few_warning(self._name, self._earlier.holders[longer].name)
            elif (run := self._overlapped()) is not None:
                yield overlap_warning(self._name, self._earlier.holders[run].name)

    def _overlapped(self) -> Signature | None:
        """A known run of which the first or the last rows are among the new rows."""
        new = self.new_rows()
        return next((run for run, row in self._search.glimpsed if any(row in rows for rows in new)), None)


def _without(ranges: Iterable[range], holes: Iterable[range]) -> list[range]:
    """The parts of the ranges that lie in none of the holes."""
    kept = [rows for rows in ranges if rows]
    for hole in filter(None, holes):
        sides = (
            side
            for rows in kept
            for side in (range(rows.start, min(rows.stop, hole.start)), range(max(rows.start, hole.stop), rows.stop))
        )
        kept = [side for side in sides if side]
    return kept
