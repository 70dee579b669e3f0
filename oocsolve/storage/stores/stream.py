"""A blob as a seekable file, for libraries that parse metadata."""

from __future__ import annotations

import gc
import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import OocsolveError
from oocsolve.storage.stores.blob import Blob

# Metadata is read in small, scattered pieces. Caching half a megabyte of blocks saves most remote requests.
_BLOCK = 32 * 1024
_BLOCKS_KEPT = 16


class BlobStream(io.RawIOBase):
    """A blob presented as a read-only file object, for libraries such as h5py and zipfile."""

    def __init__(self, blob: Blob) -> None:
        self._blob = blob
        self._position = 0
        self._blocks: dict[int, Array] | None = {} if blob.transport.remote else None
        self._failure: OocsolveError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._blob.size)[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        out = np.frombuffer(buffer, np.uint8)[: max(0, self._blob.size - self._position)]
        if out.size:
            try:
                self._fill(out)
            except OocsolveError as error:
                self._failure = error
                raise
        self._position += out.size
        return out.size

    def finish(self) -> None:
        """Drop the cache, and raise the last read error, which a library may have mistaken for a missing item."""
        self._blocks = None
        if self._failure is not None:
            raise self._failure

    def _fill(self, out: Array) -> None:
        number, start = divmod(self._position, _BLOCK)
        if self._blocks is None or start + out.size > _BLOCK:
            with _collector_paused() if self._blob.transport.remote else nullcontext():
                self._blob.read_into(out, self._position, IOCounter())
            return
        block = self._blocks.pop(number, None)
        if block is None:
            with _collector_paused():
                block = self._blob.read(number * _BLOCK, min(_BLOCK, self._blob.size - number * _BLOCK), IOCounter())
        self._blocks[number] = block
        if len(self._blocks) > _BLOCKS_KEPT:
            del self._blocks[next(iter(self._blocks))]
        out[:] = block[start : start + out.size]


class _Pause:
    """The shared state of the threads that have paused the garbage collector."""

    lock = threading.Lock()
    holders = 0
    was_enabled = False


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Disable the garbage collector during a remote read, to avoid a deadlock.

    h5py holds its lock while it waits for fsspec's thread. If the collector ran in that thread and freed an h5py
    object, the thread would wait for the same lock.
    """
    with _Pause.lock:
        if not _Pause.holders:
            _Pause.was_enabled = gc.isenabled()
            gc.disable()
        _Pause.holders += 1
    try:
        yield
    finally:
        with _Pause.lock:
            _Pause.holders -= 1
            if not _Pause.holders and _Pause.was_enabled:
                gc.enable()
