"""A scratch file that holds whichever rows of a matrix have been written to it, and may lose them all at any time."""

from __future__ import annotations

import bisect
import logging
import threading
from pathlib import Path

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import OocsolveError, StorageError
from oocsolve.storage.stores.direct import bypassing_cache
from oocsolve.storage.stores.scratch import PositionalFile, default_folder, memory_warning, scratch_file

logger = logging.getLogger("oocsolve")


class RowCache:
    """The file of a working copy. Threads may share it.

    It raises no error. If the disk fills or fails, the file is emptied, and every later read is a miss.
    """

    def __init__(self, folder: Path | None, nbytes: int, counter: IOCounter) -> None:
        self._counter, self._lock = counter, threading.Lock()
        self._edges: list[int] = []
        """The first row of each run of rows that is held, and the row after it, in order."""
        self._file: PositionalFile | None = None
        self._failed = False
        try:
            self._file = _file_on_disk(folder, nbytes) if nbytes else None
        except (OocsolveError, OSError) as error:
            self._fail(error)

    def has(self, start: int, stop: int) -> bool:
        with self._lock:
            place = bisect.bisect_right(self._edges, start)
            return not self._failed and place % 2 == 1 and stop <= self._edges[place]

    def read(self, out: Array, offset: int) -> bool:
        """Fill `out`, from rows that the cache `has`. Returns False if they were lost meanwhile."""
        assert self._file is not None
        try:
            with bypassing_cache(False):
                self._file.read_into(out, offset, self._counter)
        except OocsolveError as error:
            self._fail(error)
        return not self._failed

    def write(self, values: Array, offset: int) -> None:
        if self._file is None or self._failed:
            return
        try:
            self._file.write(values, offset, self._counter)
        except OocsolveError as error:
            self._fail(error)
        if self._failed:
            self._file.discard()

    def add(self, start: int, stop: int) -> None:
        """Note that all of these rows have been written."""
        with self._lock:
            first, last = bisect.bisect_left(self._edges, start), bisect.bisect_right(self._edges, stop)
            self._edges[first:last] = [start] * (first % 2 == 0) + [stop] * (last % 2 == 0)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _fail(self, error: Exception) -> None:
        if not self._failed:
            self._failed = True  # Readers must see this before the file is emptied.
            logger.warning("The run carries on without its working copy, and so reads more. %s", error)
        if self._file is not None:
            self._file.discard()


def _file_on_disk(folder: Path | None, nbytes: int) -> PositionalFile:
    """A plan puts no copy in a folder that is really memory, but a run may resume with such a folder."""
    if warning := memory_warning(folder or default_folder()):
        raise StorageError(warning)
    return scratch_file(folder, nbytes)
