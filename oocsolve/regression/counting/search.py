"""Finding known runs of rows among the rows of a new source, as the rows go by."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

import numpy as np

from oocsolve.core.types import Array
from oocsolve.regression.counting.signature import WINDOW, Signature, as_bytes, digest_of, mark_of


class Runs:
    """Known runs, by their first row and by the windows at their ends."""

    def __init__(self) -> None:
        self.by_first: dict[str, list[Signature]] = {}
        self.by_window: dict[int, list[Signature]] = {}
        """In both tables, the runs that were added last come first."""
        self.windows: Array = np.empty(0, np.uint64)
        """The keys of `by_window`, sorted."""

    def add(self, runs: Iterable[Signature]) -> None:
        """Enter runs that are not known yet."""
        windows = []
        for run in runs:
            self.by_first.setdefault(run.first, []).insert(0, run)
            for window in {run.head, run.tail}:
                if window is not None:
                    self.by_window.setdefault(window, []).insert(0, run)
                    windows.append(window)
        new = np.sort(np.array(windows, np.uint64))
        self.windows = np.insert(self.windows, np.searchsorted(self.windows, new), new)


class Search:
    """A streaming search for known runs (sequences of consecutive rows), in memory independent of the source's size.

    Each run is reported once. Any run is found at the start of the source, or straight after the known rows there.
    Only a run with a `head` is found elsewhere, because any other could occur in a large source by chance.
    """

    def __init__(self, known: Runs) -> None:
        self.found: dict[Signature, range] = {}
        """For each run that was found, the rows of the source that match it."""
        self.glimpsed: list[tuple[Signature, int]] = []
        """The runs whose first or last `WINDOW` rows were seen, each with the row at which those began."""
        self.prefix = 0
        """The number of leading rows of the source that all belong to known runs."""
        self._known = known
        self._seen_windows: set[int] = set()
        self._comparisons: list[_Comparison] = []
        self._tried_prefix = -1
        self._recent: Array = np.empty(0, np.uint64)
        self._rows = 0

    def update(self, hashes: Array) -> None:
        """Continue the search with the hashes of the next rows."""
        self._rows += len(hashes)
        hashes = np.concatenate([self._recent, hashes])  # A window may begin in the piece before.
        self._recent, offset = hashes[1 - WINDOW :], self._rows - len(hashes)
        self._look_for_windows(hashes, offset)
        while True:
            for comparison in self._comparisons:
                for run in comparison.advance(hashes, offset):
                    self.found.setdefault(run, range(comparison.start, comparison.start + run.rows))
            self._comparisons = [comparison for comparison in self._comparisons if comparison.pending]
            for rows in sorted(self.found.values(), key=lambda rows: rows.start):
                self.prefix = max(self.prefix, rows.stop) if rows.start <= self.prefix else self.prefix
            if self.prefix in (self._tried_prefix, self._rows):
                return
            self._tried_prefix, first = self.prefix, hashes[self.prefix - offset :][:1]
            runs = self._known.by_first.get(mark_of(first), ())
            self._comparisons.append(_Comparison(self.prefix, [run for run in runs if run not in self.found]))

    def _look_for_windows(self, hashes: Array, offset: int) -> None:
        windows = self._known.windows
        if not len(windows) or len(hashes) < WINDOW:
            return
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(hashes)])
        sums = running[WINDOW:] - running[:-WINDOW]
        nearest = windows.take(np.searchsorted(windows, sums), mode="clip")
        for place in np.flatnonzero(nearest == sums):
            if (window := int(sums[place])) in self._seen_windows:
                continue
            self._seen_windows.add(window)
            runs = self._known.by_window[window]
            self.glimpsed += [(run, offset + int(place)) for run in runs]
            if starting := [run for run in runs if run.head == window]:
                self._comparisons.append(_Comparison(offset + int(place), starting))


class _Comparison:
    """A running comparison of the source's rows from `start` on with the known runs that may begin there."""

    def __init__(self, start: int, runs: list[Signature]) -> None:
        self.start = start
        self.pending = sorted(runs, key=lambda run: run.rows, reverse=True)
        self._hash, self._row = hashlib.sha256(), start

    def advance(self, hashes: Array, offset: int) -> list[Signature]:
        """The runs that end among these rows and match. `offset` is the row of the first hash."""
        matches = []
        while self.pending:
            end = self.start + self.pending[-1].rows
            piece = hashes[self._row - offset : end - offset]
            self._hash.update(as_bytes(piece))
            self._row += len(piece)
            if self._row < end:
                break
            if (run := self.pending.pop()).digest == digest_of(self._hash):
                matches.append(run)
        return matches
