"""What dense and sparse matrices share once opened: a name, open files, an identity and a way back."""

from __future__ import annotations

import hashlib
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import REMOTE_READS_IN_FLIGHT, Matrix, OpenOptions
from oocsolve.errors import StorageError
from oocsolve.storage.arrays.base import Grid, complex_fields, tiles
from oocsolve.storage.stores.blob import PIECE, bytes_of


@dataclass(eq=False)
class Origin:
    """Where an open matrix came from. Only `notes` changes after the opening."""

    name: str
    source: object = field(repr=False)
    """What `open_source` takes to open the same matrix in another process."""
    access: OpenOptions = field(default_factory=OpenOptions)
    paths: tuple[Path, ...] = ()
    stamp: Callable[[], str] | None = None
    """Text that changes with the data. Without one, the data itself is hashed."""
    close: Callable[[], None] = lambda: None
    notes: tuple[str, ...] = ()
    """What had to be assumed in order to open it, and the warnings of other openings of the same source."""
    before_sharing: tuple[Callable[[], object], ...] = ()
    """Checks that need all of the data, which other processes that each read a part could never finish."""

    def __post_init__(self) -> None:
        self._opened = [_version(path) for path in self.paths]

    def is_current(self) -> bool:
        """Whether its paths still lead to the files that were opened, with no write since."""
        return self._opened == [_version(path) for path in self.paths]

    def reads_in_flight(self, remote: bool) -> int:
        return self.access.reads_in_flight or (REMOTE_READS_IN_FLIGHT if remote else 1)

    def fingerprint(self, grids: Iterable[Grid], *traits: object) -> str:
        content = self.stamp() if self.stamp else [hash_cells(grid, self.access.counter) for grid in grids]
        return digest(content, *traits)

    def finish_checks(self) -> None:
        for check in self.before_sharing:
            check()

    def recipe(self, transpose: bool) -> tuple[Any, ...]:
        """What `__reduce__` returns. The tally stays behind: it belongs to this process."""
        self.finish_checks()
        access = self.access
        options = (access.strict, access.storage_options, access.reads_in_flight, access.scratch, access.memory)
        return _reopen, (self.source, transpose, *options)


def _version(path: Path) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    # A folder's size and time change whenever another array is put in it.
    return (status.st_ino,) if stat.S_ISDIR(status.st_mode) else (status.st_ino, status.st_size, status.st_mtime_ns)


def _reopen(source: object, transpose: bool, *options: Any) -> Matrix:
    from oocsolve.storage.opening.sources import open_source

    return open_source(source, OpenOptions(*options), transpose=transpose)


def digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def hash_cells(grid: Grid, counter: IOCounter) -> str:
    """A digest of the values, read in stored order, a chunk or a piece at a time."""
    grid = grid.flipped() if grid.by_column else grid
    is_complex = grid.dtype.kind == "c" or complex_fields(grid.dtype)
    dtype = np.dtype(np.complex128 if is_complex else np.float64)
    content = hashlib.sha256()
    down, across = grid.chunks or (1, 1)
    blocks = (-(-grid.shape[0] // down), -(-grid.shape[1] // across))
    for rows, columns in tiles(blocks, max(1, PIECE // dtype.itemsize // (down * across))):
        top, left = rows.start * down, columns.start * across
        bottom, right = min(rows.stop * down, grid.shape[0]), min(columns.stop * across, grid.shape[1])
        values = np.empty((bottom - top, right - left), dtype)
        grid.read(values, top, left, counter)
        content.update(bytes_of(values).data)
    return content.hexdigest()


@contextmanager
def reading_rows(name: str, start: int, stop: int) -> Iterator[None]:
    """Put the place in front of a failure. Grids cannot: they do not know which way they are presented."""
    try:
        yield
    except (StorageError, OSError) as error:
        raise StorageError(f"Cannot read rows {start} to {stop - 1} of {name}: {error}") from error
