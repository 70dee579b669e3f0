"""Stores behind a network: retries, and the line between a key that is absent and a request that failed.

The exceptions of client libraries repeat URLs, headers and keys. None of their text is kept, and none is
chained to the errors raised here.
"""

from __future__ import annotations

import logging
import random
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.address import Address
from oocsolve.storage.base import Access, Array, Tally
from oocsolve.storage.media.blob import Blob, Fetched, bytes_of
from oocsolve.storage.media.store import Store, check_limit

T = TypeVar("T")
_log = logging.getLogger("oocsolve.storage")

# Where one request in five fails, fewer than three in a million fail this many times running.
ATTEMPTS = 8
# Doubling from here, the attempts span about five seconds.
FIRST_PAUSE = 0.05
_PASSING_STATUSES = (408, 425, 429)
# Client libraries share no base class, but they agree on these words for a fault of the network.
_PASSING_WORDS = (
    "Connect",
    "Timeout",
    "Payload",
    "IncompleteRead",
    "Disconnected",
    "HTTPClientError",
    "ResponseStreaming",
)
# Its own generator, so that retries leave the caller's random numbers alone.
_jitter = random.Random()


class Denied(StorageError):
    """The server refused a request, and would refuse it again."""


class Fault(Exception):
    """A failed request, in words that are safe to show."""

    def __init__(self, reason: str, *, passing: bool = False, denied: bool = False) -> None:
        super().__init__(reason)
        self.passing, self.denied = passing, denied


@dataclass(frozen=True)
class Status:
    size: int
    version: str
    """An ETag or a time, where the server gives one."""


def connect(address: Address, access: Access) -> RemoteStore:
    """The store whose key "" is the address itself."""
    if address.location.lower().startswith(("http://", "https://")):
        from oocsolve.storage.media.http import HttpStore

        return HttpStore(address, access)
    from oocsolve.storage.media.buckets import BucketStore

    return BucketStore(address, access)


def create(place: str, make: Callable[[], T]) -> T:
    """Make a client. Its complaints about options would quote them."""
    try:
        return make()
    except OocsolveError:
        raise
    except Exception as error:
        kind = type(error).__name__
    raise InputError(f"Cannot set up a client for {place} ({kind}). Check the URL and the storage options.")


def status_fault(status: int) -> Fault:
    passing = status >= 500 or status in _PASSING_STATUSES
    return Fault(f"HTTP status {status}", passing=passing, denied=status in (401, 403))


def check_length(received: int, wanted: int) -> None:
    if received < wanted:
        raise Fault(f"{received} bytes came instead of {wanted}", passing=True)
    if received > wanted:
        raise Fault("the server ignores requests for a range of bytes. Download the data, or use another server")


class RemoteStore(Store):
    _place: str

    def name(self, key: str) -> str:
        return f"{self._place.rstrip('/')}/{key}" if key else self._place

    def open(self, key: str, tally: Tally, limit: int, *, whole: bool) -> Blob | None:
        if whole:
            data = self._retry(key, partial(self._fetch, key, limit, tally))
            blob: Blob | None = None if data is None else Fetched(data, self.name(key))
        else:
            status = self._retry(key, partial(self._status, key))
            blob = None if status is None else _RemoteBlob(self, key, status)
        if blob is None or not whole:
            tally.read(0)
        if blob is not None:
            check_limit(blob.name, blob.size, limit)
        return blob

    def stamp(self, prefix: str, samples: Sequence[str]) -> str:
        return f"{self.name(prefix)} {[self._retry(key, partial(self._status, key)) for key in samples]}"

    def read_range(self, key: str, status: Status, out: Array, offset: int, tally: Tally) -> None:
        for start in range(0, out.size, self.medium.piece):
            part = out[start : start + self.medium.piece]
            self._retry(key, partial(self._fetch_range, key, status, part, offset + start, tally))

    @abstractmethod
    def _status(self, key: str) -> Status | None:
        """One attempt. None only if the server says that there is no such key."""

    @abstractmethod
    def _fetch(self, key: str, limit: int, tally: Tally) -> Array | None:
        """One attempt at a whole value, or at more than `limit` bytes of it."""

    @abstractmethod
    def _fetch_range(self, key: str, status: Status, out: Array, offset: int, tally: Tally) -> None:
        """One attempt to fill a vector of bytes."""

    def _retry(self, key: str, request: Callable[[], T]) -> T:
        for attempt in range(1, ATTEMPTS + 1):
            try:
                return request()
            except (OocsolveError, MemoryError):
                raise
            except Exception as error:
                fault = _classify(error)
                reason, passing, denied = str(fault), fault.passing, fault.denied
                del fault
            if not passing or attempt == ATTEMPTS:
                break
            _log.debug("Attempt %d at %s failed: %s", attempt, self.name(key), reason)
            time.sleep(FIRST_PAUSE * 2 ** (attempt - 1) * _jitter.uniform(0.5, 1))
        if denied:
            raise Denied(
                f"Access to {self.name(key)} is denied ({reason}). Check the credentials and storage "
                "options. A bucket that may not be listed gives this answer for a missing key, too."
            )
        tries = f" in {ATTEMPTS} attempts" if passing else ""
        advice = ". Check the server and the network, and run again" if passing else ""
        raise StorageError(f"Cannot fetch {self.name(key)}{tries}: {reason}{advice}.")


class _RemoteBlob(Blob):
    def __init__(self, store: RemoteStore, key: str, status: Status) -> None:
        self.name, self.size, self.medium = store.name(key), status.size, store.medium
        self._store, self._key, self._status = store, key, status

    def read_into(self, out: Array, offset: int, tally: Tally) -> None:
        self.check_range(offset, out.nbytes)
        self._store.read_range(self._key, self._status, bytes_of(out), offset, tally)

    def stamp(self) -> str:
        return self._store.stamp(self._key, [self._key])


def _classify(error: BaseException) -> Fault:
    if isinstance(error, Fault):
        return error
    kind = type(error).__name__
    names = " ".join(base.__name__ for cause in _causes(error) for base in type(cause).__mro__)
    # Before looking for a status: aiohttp's parser labels a body that was cut short with 400.
    if any(word in names for word in _PASSING_WORDS):
        return Fault(kind, passing="Certificate" not in names)
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        details = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        status = details.get("HTTPStatusCode") or getattr(cause, "status", None) or getattr(cause, "code", None)
        if isinstance(status, int) and status >= 400:
            return status_fault(status)
    if isinstance(error, FileNotFoundError):
        return Fault("it is no longer there")
    return Fault(kind, denied=isinstance(error, PermissionError) or "Credential" in kind)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__
