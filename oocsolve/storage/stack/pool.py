"""Keeping only a few parts of a stack open, since there may be more of them than file descriptors."""

from __future__ import annotations

import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from oocsolve.core.matrix import Layout, Matrix, OpenOptions
from oocsolve.errors import StorageError
from oocsolve.storage.matrices.components import components
from oocsolve.storage.matrices.provenance import Provenance, Reopener, is_overwritten, versions_of
from oocsolve.storage.matrices.read_log import ReadLog, absorb, log_of
from oocsolve.storage.matrices.scan import ScannableMatrix
from oocsolve.storage.stack.shortcuts import Shortcut, Shortcuts
from oocsolve.storage.stores.address import Address, parse_address

PartOpener = Callable[[Any, OpenOptions], Matrix]
T = TypeVar("T")

# An open HDF5 file takes two descriptors and about half a megabyte, and parsing it again a millisecond.
_MOST_OPEN = 16
# A stack's allowance is the descriptor limit divided by this, since a solve may hold two stacks and needs descriptors
# of its own.
_SHARE_OF_DESCRIPTORS = 8
_DESCRIPTORS_IF_UNKNOWN = 512
# The bytes that reopening a part allocates: the start of the file, its metadata and a small index of chunks.
_BYTES_TO_REOPEN = 64 * 1024


@dataclass(frozen=True, eq=False, slots=True)
class StackPart:
    """One matrix of a stack, described by the facts that are needed while it is closed."""

    source: Any = field(repr=False)
    name: str
    shape: tuple[int, int]
    is_complex: bool
    is_vector: bool
    trailing_shape: tuple[int, ...] | None
    layout: Layout
    column_names: tuple[str, ...] | None
    paths: tuple[Path, ...]
    workspaces: tuple[tuple[int, ...], tuple[int, ...]]
    """The workspace for reads of 1, 2, 4, ... rows: one table for the part, and one for its transpose."""
    scan_workspace: int
    versions: tuple[object, ...]
    """The versions of its files when it was first opened."""
    watched: tuple[tuple[int, ...], ...] | None
    """The versions of `paths`, if the values are read from those files and the caller is not writing to them."""
    shortcut: Shortcut | None

    def workspace(self, rows: int, *, transposed: bool = False) -> int:
        table = self.workspaces[transposed]
        return table[min(max(rows - 1, 0).bit_length(), len(table) - 1)]


class Pool:
    """The open parts of a stack. The pool closes the least recently used parts, and opens them again on demand."""

    def __init__(self, open_options: OpenOptions, opener: PartOpener, reopen_stack: Reopener) -> None:
        self.open_options, self._opener, self.reopen_stack = open_options, opener, reopen_stack
        self._lock = threading.Lock()
        self._kept: dict[StackPart, Matrix] = {}
        self._recent: dict[StackPart, Matrix] = {}
        self._users: Counter[StackPart] = Counter()
        # The read log and the warnings that each part had when it was last closed.
        self._logs: dict[StackPart, ReadLog] = {}
        self._warnings: dict[StackPart, tuple[str, ...]] = {}
        self._first_notes: dict[StackPart, ReadLog] = {}
        """The notes that an open part had before any read. Every opening has them again, under its own name."""
        self._unchecked: set[StackPart] = set()
        """The parts with checks that must be finished before other processes read them."""
        self._first_changed: StackPart | None = None
        """The first part whose file was found to have changed. Its values may be the same, so it gets a warning."""
        self._spare = max(2, _descriptor_limit() // _SHARE_OF_DESCRIPTORS)
        self._most_open = min(_MOST_OPEN, self._spare // 2)
        self._closed = False
        self._shortcuts = Shortcuts(open_options)
        self._shared: dict[Any, Any] = {}

    def add(self, source: Any) -> StackPart:
        written = self.open_options.counter.scratch_bytes
        matrix = self._opener(source, self.open_options)
        if isinstance(source, str | os.PathLike):
            source = parse_address(source).absolute()
        unpacked = self.open_options.counter.scratch_bytes > written
        # Opening again would mean unpacking again, so such parts stay open for as long as descriptors last.
        keep = not isinstance(source, Address) or (unpacked and len(self._kept) < 2 * self._spare)
        crowded = len(self._recent) >= self._most_open
        extra = 0 if keep else self.open_options.memory if unpacked else _BYTES_TO_REOPEN * crowded
        provenances = components(matrix, Provenance)
        tables = [
            tuple(extra + view.workspace(2**power) for power in range(view.shape[0].bit_length() + 1))
            for view in (matrix, matrix.transposed() if matrix.layout.nonzeros is None else matrix)
        ]
        is_watched = not keep and [each.stamp and each.paths for each in provenances] == [matrix.paths]
        part = StackPart(
            source,
            matrix.name,
            matrix.shape,
            matrix.dtype.kind == "c",
            matrix.is_vector,
            matrix.trailing_shape,
            self._share(matrix.layout),
            self._share(matrix.column_names),
            matrix.paths,
            self._share((tables[0], tables[1])),
            extra + matrix.scan_workspace() if isinstance(matrix, ScannableMatrix) else 0,
            tuple(provenance.version for provenance in provenances),
            provenances[0].opened if is_watched else None,
            self._shortcuts.make(matrix, provenances[0]) if is_watched and not unpacked else None,
        )
        with self._lock:
            (self._kept if keep else self._recent)[part] = matrix
            self._first_notes[part] = ReadLog(notes=matrix.warnings())
            if any(provenance.before_sharing for provenance in provenances):
                self._unchecked.add(part)
            self._trim()
        return part

    @contextmanager
    def borrow(self, part: StackPart) -> Iterator[Matrix]:
        matrix = self._take(part, None)
        if matrix is None:
            # The part is opened outside the lock, so that a slow open delays no other read.
            opened = self._reopen(part)
            if (matrix := self._take(part, opened)) is not opened:
                opened.close()
        assert matrix is not None
        try:
            yield matrix
        finally:
            with self._lock:
                self._users[part] -= 1
                self._trim()

    @contextmanager
    def reading(self, part: StackPart) -> Iterator[Matrix]:
        """Borrow a part to read its values. If its file has been written to by then, the part gets a warning."""
        with self.borrow(part) as matrix:
            yield matrix
            if part.watched is not None and any(map(is_overwritten, part.paths, part.watched)):
                self._first_changed = self._first_changed or part

    def finish_checks(self, part: StackPart) -> None:
        """Finish the part's checks that need all of its data. A part with no such check is not opened."""
        if part in self._unchecked:
            with self.borrow(part) as matrix:
                for provenance in components(matrix, Provenance):
                    provenance.finish_checks()
            self._unchecked.discard(part)

    def is_current(self) -> bool:
        """Whether the address of every open part still leads to the files that were opened, unchanged."""
        with self._lock:
            matrices = (*self._kept.values(), *self._recent.values())
        return all(provenance.is_current() for matrix in matrices for provenance in components(matrix, Provenance))

    def is_open(self, part: StackPart) -> bool:
        return part in self._kept or part in self._recent

    def warnings(self, part: StackPart) -> tuple[str, ...]:
        with self._lock:
            matrix = self._kept.get(part) or self._recent.get(part)
            return (matrix.warnings() if matrix else self._warnings.get(part, ())) + self._change_warnings(part)

    def read_log(self, part: StackPart) -> ReadLog:
        with self._lock:
            matrix = self._kept.get(part) or self._recent.get(part)
            log = log_of(matrix) - self._first_notes[part] if matrix else self._logs.get(part, ReadLog())
            return log | ReadLog(notes=self._change_warnings(part))

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for part, matrix in (*self._kept.items(), *self._recent.items()):
                if not isinstance(part.source, Matrix):
                    matrix.close()

    def _take(self, part: StackPart, opened: Matrix | None) -> Matrix | None:
        with self._lock:
            matrix = self._kept.get(part)
            if matrix is None and (matrix := self._recent.pop(part, opened)) is not None:
                self._recent[part] = matrix
                if matrix is opened:
                    self._first_notes[part] = ReadLog(notes=matrix.warnings())
                    absorb(matrix, self._logs.pop(part, ReadLog()))
            self._users[part] += matrix is not None
            return matrix

    def _reopen(self, part: StackPart) -> Matrix:
        if self._closed:
            raise StorageError(f"{part.name} has been closed. Open it again.")
        if part.shortcut is not None:
            with suppress(OSError):
                matrix = self._shortcuts.follow(part.shortcut, part.name, part.paths[0])
                if versions_of(part.paths) == part.watched:
                    return matrix
                matrix.close()
        # If the shortcut has failed, this opening finds the cause, such as a missing file or a writer's lock.
        matrix = self._opener(part.source, self.open_options)
        if (matrix.shape, matrix.layout) != (part.shape, part.layout):
            matrix.close()
            raise StorageError(
                f"{part.name} changed while it was being read. Wait for its writer to finish, and open the files again."
            )
        if tuple(provenance.version for provenance in components(matrix, Provenance)) != part.versions:
            self._first_changed = self._first_changed or part
        return matrix

    def _change_warnings(self, part: StackPart) -> tuple[str, ...]:
        if part is not self._first_changed:
            return ()
        return (
            f"{part.name} changed after the stack was opened: its file was written to, touched or replaced. The result "
            "may fit a mixture of the old data and the new. Wait for its writer to finish, and open the files again.",
        )

    def _share(self, value: T) -> T:
        """An equal value that an earlier part holds, if there is one, so that thousands of parts need one copy."""
        shared: T = self._shared.setdefault(value, value)
        return shared

    def _trim(self) -> None:
        excess = len(self._recent) - self._most_open
        for part in [part for part in self._recent if not self._users[part]][: max(0, excess)]:
            matrix = self._recent.pop(part)
            if warnings := matrix.warnings():
                self._warnings[part], self._logs[part] = warnings, log_of(matrix) - self._first_notes[part]
            del self._first_notes[part]
            matrix.close()


def _descriptor_limit() -> int:
    if sys.platform == "win32":
        return _DESCRIPTORS_IF_UNKNOWN
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit
