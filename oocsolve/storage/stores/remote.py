"""The base of remote stores, which retries requests and tells an absent key from a failed request.

The exceptions of client libraries quote URLs, headers and keys, which may be secret. None of their text is kept, and
none is chained to the errors raised here.
"""

from __future__ import annotations

import logging
import random
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from time import sleep
from typing import TypeVar

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.stores.blob import Blob, Fetched, bytes_of
from oocsolve.storage.stores.faults import Fault, classify
from oocsolve.storage.stores.pauses import stretches
from oocsolve.storage.stores.store import Store, check_limit

T = TypeVar("T")
_log = logging.getLogger("oocsolve.storage")

# If one request in five fails, fewer than three in a million fail this many times in a row.
ATTEMPTS = 8
# The seconds before the first retry. The pause doubles each time, so the attempts span about five seconds.
FIRST_PAUSE = 0.05
# For one request, the pauses that a server asks for with Retry-After may total this many seconds.
MOST_SECONDS_ASKED = 60
RANGES_IGNORED = "the server ignores requests for a range of bytes. Download the data, or use another server"
CHANGED = "it changed while it was being read. Wait for its writer to finish"
# The jitter has its own generator, so that retries do not disturb the caller's random numbers.
_jitter = random.Random()


class Denied(StorageError):
    """The server refused a request, and would refuse it again."""


@dataclass(frozen=True)
class KeyStatus:
    """The size and version that a server reports for a key."""

    size: int
    version: str
    """An ETag or a modification time. Empty if the server gives neither."""
    size_known: bool = True
    """Whether the server stated the size. If it did not, `size` is 0."""

    def __repr__(self) -> str:
        """Fingerprints are digests of this text, and checkpoints hold them, so the text must never change."""
        return f"Status(size={self.size!r}, version={self.version!r})"


def create_client(place: str, make: Callable[[], T]) -> T:
    """Call `make`. A failure is reported by its type alone, because its text may quote secret options."""
    try:
        return make()
    except OocsolveError:
        raise
    except Exception as error:
        kind = type(error).__name__
    raise InputError(f"Cannot set up a client for {place} ({kind}). Check the URL and the storage options.")


def check_length(received: int, wanted: int) -> None:
    if received < wanted:
        raise Fault(f"{received} bytes came instead of {wanted}", transient=True)
    if received > wanted:
        raise Fault(RANGES_IGNORED)


class RemoteStore(Store):
    """Base class of stores whose requests can fail for a while, and are therefore retried."""

    _place: str

    def name(self, key: str) -> str:
        return f"{self._place.rstrip('/')}/{key}" if key else self._place

    def open(self, key: str, counter: IOCounter, limit: int, *, whole: bool) -> Blob | None:
        if whole:
            data = self._retry(key, partial(self._fetch, key, limit, counter), counter)
            blob: Blob | None = None if data is None else Fetched(data, self.name(key))
        else:
            status = self._retry(key, partial(self._status, key), counter)
            if status is not None and not status.size_known:
                status = self._retry(key, partial(self._measure, key, counter), counter)
            blob = None if status is None else _RemoteBlob(self, key, status)
        if blob is None or not whole:
            counter.read(0)
        if blob is not None:
            check_limit(blob.name, blob.size, limit)
        return blob

    def stamp(self, prefix: str, samples: Sequence[str]) -> str:
        return f"{self.name(prefix)} {[self._retry(key, partial(self._status, key)) for key in samples]}"

    def holds(self, key: str) -> bool:
        return self._retry(key, partial(self._status, key)) is not None

    def read_range(self, key: str, status: KeyStatus, out: Array, offset: int, counter: IOCounter) -> None:
        while out.size:
            part = out[: self.transport.piece]
            filled = self._retry(key, partial(self._fetch_range, key, status, part, offset, counter), counter)
            out, offset = out[filled:], offset + filled

    @abstractmethod
    def _status(self, key: str) -> KeyStatus | None:
        """Make one attempt to get a key's status. Return None only if the server says that the key is absent."""

    @abstractmethod
    def _fetch(self, key: str, limit: int, counter: IOCounter) -> Array | None:
        """Make one attempt to fetch a whole value. Return None if the key is absent.

        The transfer may stop as soon as more than `limit` bytes have arrived.
        """

    @abstractmethod
    def _fetch_range(self, key: str, status: KeyStatus, out: Array, offset: int, counter: IOCounter) -> int:
        """Make one attempt to fill the byte vector `out`. Return the bytes filled, as a server may send fewer."""

    def _measure(self, key: str, counter: IOCounter) -> KeyStatus | None:
        """Make one attempt to get the status of a key whose size `_status` could not tell."""
        raise NotImplementedError

    def _route(self) -> str:
        """A phrase for an error message that says how the server is reached. Empty for a direct connection."""
        return ""

    def _retry(self, key: str, request: Callable[[], T], counter: IOCounter | None = None) -> T:
        """Make a request until it succeeds. The run that `counter` belongs to may end a pause between attempts."""
        granted = 0.0
        for attempt in range(1, ATTEMPTS + 1):
            try:
                return request()
            except (OocsolveError, MemoryError):
                raise
            except Exception as error:
                fault = classify(error)
            if not fault.transient or attempt == ATTEMPTS:
                break
            _log.debug("Attempt %d at %s failed: %s", attempt, self.name(key), str(fault))
            pause = FIRST_PAUSE * 2 ** (attempt - 1) * _jitter.uniform(0.5, 1)
            # A requested pause that would exceed the total is skipped, since waiting for part of it would not help.
            if granted + fault.retry_after <= MOST_SECONDS_ASKED:
                granted, pause = granted + fault.retry_after, pause + fault.retry_after
            for seconds in stretches(pause, counter):
                sleep(seconds)
        raise self._failure(key, fault)

    def _failure(self, key: str, fault: Fault) -> StorageError:
        place = self.name(key) + self._route()
        if fault.denied:
            return Denied(
                f"Access to {place} is denied ({fault}). Check the credentials and storage "
                "options. A bucket that may not be listed gives this answer for a missing key, too."
            )
        if not fault.transient:
            return StorageError(f"Cannot fetch {place}: {fault}.")
        advice = "Check the server and the network, and run again"
        if fault.retry_after:
            advice = f"The server asks for a pause of {fault.retry_after:.0f} s (Retry-After). Run again later"
        return StorageError(f"Cannot fetch {place} in {ATTEMPTS} attempts: {fault}. {advice}.")


class _RemoteBlob(Blob):
    """One value of a remote store, read by requests for ranges of bytes."""

    def __init__(self, store: RemoteStore, key: str, status: KeyStatus) -> None:
        self.name, self.size, self.transport = store.name(key), status.size, store.transport
        self._store, self._key, self._status = store, key, status
        self.version = status.version

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        self.check_range(offset, out.nbytes)
        self._store.read_range(self._key, self._status, bytes_of(out), offset, counter)

    def stamp(self) -> str:
        return self._store.stamp(self._key, [self._key])
