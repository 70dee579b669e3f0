"""The interface of a store, which maps keys to blobs, and its implementation for a local folder."""

from __future__ import annotations

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import closing

from oocsolve.core.counter import IOCounter
from oocsolve.errors import StorageError
from oocsolve.storage.stores.blob import LOCAL, Blob, LocalFile, Transport


class Store(ABC):
    """A collection of blobs, each under a key."""

    transport: Transport = LOCAL
    ranged: bool = True
    """Whether a part of a value can be fetched without the rest."""

    @abstractmethod
    def open(self, key: str, counter: IOCounter, limit: int, *, whole: bool) -> Blob | None:
        """Open the value of a key, or return None if the key is known to be absent.

        `whole` says that all of the value will be read. A value of more than `limit` bytes raises StorageError before
        it is held in memory.
        """

    @abstractmethod
    def children(self, prefix: str) -> list[str] | None:
        """The names just below a prefix, or None where the store cannot be listed."""

    @abstractmethod
    def stamp(self, prefix: str, samples: Sequence[str]) -> str:
        """Text that changes when the data below a prefix does. A remote store examines only the keys in `samples`."""

    def holds(self, key: str) -> bool:
        blob = self.open(key, IOCounter(), 2**63, whole=False)
        if blob is not None:
            blob.close()
        return blob is not None

    def overhead(self, size: int) -> int:
        """The memory that fetching a whole value of `size` bytes allocates, not counting the value."""
        return self.transport.fixed + self.transport.copies * size

    def prefetch(self, key: str) -> None:  # noqa: B027
        """Hint that all of this value is read next."""


def check_limit(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise StorageError(f"{name} is corrupt: it should hold at most {limit} bytes, and holds more.")


class FolderStore(Store):
    """The files in a local folder, as a store."""

    def __init__(self, folder: str) -> None:
        self._folder = os.path.abspath(folder)

    def open(self, key: str, counter: IOCounter, limit: int, *, whole: bool) -> Blob | None:
        path = os.path.join(self._folder, key)
        try:
            file = LocalFile(path)
        except (FileNotFoundError, NotADirectoryError):
            # A broken link or a missing store is an error. Only an absent file may be a chunk that was left out.
            if os.path.islink(path) or not os.path.isdir(self._folder):
                raise StorageError(f"{path} is gone, or is a link to something that is gone.") from None
            return None
        except OSError as error:
            raise StorageError(f"Cannot open {path}: {error.strerror}.") from error
        if file.size > limit:
            file.close()
        check_limit(path, file.size, limit)
        return file

    def children(self, prefix: str) -> list[str]:
        try:
            return sorted(os.listdir(os.path.join(self._folder, prefix)))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def stamp(self, prefix: str, samples: Sequence[str]) -> str:
        top = os.path.realpath(os.path.join(self._folder, prefix))
        total = 0  # A sum does not depend on the order in which a folder is listed.
        for folder, _, names in os.walk(top, followlinks=True):
            for name in names:
                try:
                    status = os.stat(path := os.path.join(folder, name))
                except OSError as error:
                    raise StorageError(f"Cannot examine {path}: {error.strerror}.") from error
                entry = ascii((path, status.st_size, status.st_mtime_ns)).encode()
                total += int.from_bytes(hashlib.blake2b(entry, digest_size=16).digest())
        return f"{top} {total}"

    def stamp_keys(self, keys: Iterable[str]) -> str:
        """Text that changes when one of these keys is written, added or removed."""
        found = hashlib.blake2b(digest_size=16)
        for key in keys:
            try:
                status = os.stat(os.path.join(self._folder, key))
            except OSError:
                continue  # If the key is not simply absent, the read of it reports the cause.
            found.update(ascii((key, status.st_size, status.st_mtime_ns)).encode())
        return found.hexdigest()

    def prefetch(self, key: str) -> None:
        try:
            with closing(LocalFile(os.path.join(self._folder, key))) as file:
                file.prefetch(0, file.size)
        except OSError:
            pass  # If this is an error, the read that follows reports it.
