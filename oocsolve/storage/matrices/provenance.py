"""The provenance of an open matrix: its name, its files, its fingerprint, and how to open it again."""

from __future__ import annotations

import hashlib
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import REMOTE_READS_IN_FLIGHT, Matrix, OpenOptions
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.arrays.base import StoredArray, chunk_tiles, complex_fields
from oocsolve.storage.stores.blob import PIECE, bytes_of

Reopener = Callable[..., Matrix]
"""The type of `open_source`. That function lies in a higher layer, which passes it down."""


@dataclass(eq=False)
class Provenance:
    """Where an open matrix, or a scratch copy of one, came from. Only `notes` changes after the opening."""

    name: str
    paths: tuple[Path, ...] = ()
    _: KW_ONLY
    is_vector: bool = False
    trailing_shape: tuple[int, ...] | None = None
    column_names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    """Warnings on what was assumed in opening the matrix, and warnings from other openings of its source."""
    stamp: Callable[[], str] | None = None
    """Returns text that changes with the data. Without a stamp, the data itself is hashed."""
    folder_stamps: tuple[Callable[[], str], ...] = ()
    """Each returns text that changes with the chunks of one array in a local folder."""
    remote_version: str = ""
    """The version that a server reported for the file, if the matrix is in one remote file."""
    source_fingerprint: Callable[[], str] | None = None
    """Returns the fingerprint that a scratch copy takes over. The call may read all of the source."""
    close: Callable[[], None] = lambda: None
    open_options: OpenOptions = field(default_factory=OpenOptions)
    source: object = field(default=None, repr=False)
    reopen: Reopener | None = None
    """Opens `source` in another process. A matrix in scratch has no such function."""
    before_sharing: tuple[Callable[[], object], ...] = ()
    """Checks that need all the data. They run before the matrix is shared with processes that each read a part."""

    @classmethod
    def of_copy(cls, matrix: Matrix) -> Provenance:
        """The provenance for a scratch copy. Call this after reading the matrix, when its warnings are complete."""
        return cls(
            matrix.name,
            matrix.paths,
            is_vector=matrix.is_vector,
            trailing_shape=matrix.trailing_shape,
            column_names=matrix.column_names,
            notes=matrix.warnings(),
            source_fingerprint=matrix.fingerprint,
        )

    def __post_init__(self) -> None:
        self.opened = versions_of(self.paths)
        """The versions that its files had when they were opened."""
        self._folders: list[str] | None = None

    @property
    def version(self) -> tuple[object, ...]:
        """A value that differs between two openings of a source if one of its files has changed in between."""
        return (self.remote_version, *self.opened)

    def is_current(self) -> bool:
        """Whether its paths still lead to the files that were opened, with no write since.

        Folders of chunks are compared with their state at the first call, so that opening one does not list it.
        """
        folders = [stamp() for stamp in self.folder_stamps]
        if self._folders is None:
            self._folders = folders
        return self.opened == versions_of(self.paths) and folders == self._folders

    def reads_in_flight(self, remote: bool) -> int:
        return self.open_options.reads_in_flight or (REMOTE_READS_IN_FLIGHT if remote else 1)

    def fingerprint(self, stored_arrays: Iterable[StoredArray], *traits: object) -> str:
        if self.source_fingerprint:
            return self.source_fingerprint()
        content = (
            self.stamp()
            if self.stamp
            else [hash_cells(stored_array, self.open_options.counter) for stored_array in stored_arrays]
        )
        return digest(content, *traits)

    def finish_checks(self) -> None:
        for check in self.before_sharing:
            check()

    def recipe(self, transpose: bool) -> tuple[Any, ...]:
        """The `__reduce__` value that opens the source again in another process, with an I/O counter of its own."""
        if self.reopen is None:
            raise InputError(
                f"{self.name} is held in this process's scratch, which no other can open. "
                "Write it to HDF5 or Zarr first (oocsolve convert)."
            )
        self.finish_checks()
        open_options = self.open_options
        options = (
            open_options.strict,
            open_options.storage_options,
            open_options.reads_in_flight,
            open_options.scratch,
            open_options.memory,
        )
        return _reopen, (self.reopen, self.source, transpose, *options)


class ArrayBackedMatrix(Matrix):
    """Base class of the matrices that consist of stored arrays and a provenance."""

    def __init__(self, provenance: Provenance, *stored_arrays: StoredArray) -> None:
        self.name, self.paths = provenance.name, provenance.paths
        self.is_vector, self.column_names = provenance.is_vector, provenance.column_names
        self.trailing_shape = provenance.trailing_shape
        self._stored_arrays, self._provenance = stored_arrays, provenance

    def warnings(self) -> tuple[str, ...]:
        return self._provenance.notes + tuple(
            warning for stored_array in self._stored_arrays for warning in stored_array.warnings()
        )

    def close(self) -> None:
        self._provenance.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._provenance.recipe(transpose=False)


def versions_of(paths: Iterable[Path]) -> tuple[tuple[int, ...], ...]:
    """A value that changes when one of these files is written to, replaced or removed."""
    return tuple(map(_version, paths))


def is_overwritten(path: Path, opened: tuple[int, ...]) -> bool:
    """Whether an open file has been written to. One that was replaced or removed still gives its old bytes."""
    present = _version(path)
    return present != opened and present[:1] == opened[:1]


def _version(path: Path) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    # A folder's size and time change whenever another array is put in it.
    return (status.st_ino,) if stat.S_ISDIR(status.st_mode) else (status.st_ino, status.st_size, status.st_mtime_ns)


def _reopen(open_source: Reopener, source: object, transpose: bool, *options: Any) -> Matrix:
    return open_source(source, OpenOptions(*options), transpose=transpose)


def digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def hash_cells(stored_array: StoredArray, counter: IOCounter) -> str:
    """A digest of the values, read in stored order, a chunk or a piece at a time."""
    stored_array = stored_array.transposed() if stored_array.by_column else stored_array
    is_complex = stored_array.dtype.kind == "c" or complex_fields(stored_array.dtype)
    dtype = np.dtype(np.complex128 if is_complex else np.float64)
    content = hashlib.sha256()
    chunk = stored_array.chunks or (1, 1)
    for tile in chunk_tiles(
        (0, 0), stored_array.shape, chunk, max(1, PIECE // dtype.itemsize // (chunk[0] * chunk[1]))
    ):
        values = np.empty((tile.rows.stop - tile.rows.start, tile.columns.stop - tile.columns.start), dtype)
        stored_array.read(values, tile.rows.start, tile.columns.start, counter)
        content.update(bytes_of(values).data)
    return content.hexdigest()


@contextmanager
def reading_rows(name: str, start: int, stop: int) -> Iterator[None]:
    """Add the matrix's name and the rows to the message of a failed read.

    A stored array cannot do this, because it does not know whether it is presented transposed.
    """
    try:
        yield
    except (StorageError, OSError) as error:
        raise StorageError(f"Cannot read rows {start} to {stop - 1} of {name}: {error}") from error
