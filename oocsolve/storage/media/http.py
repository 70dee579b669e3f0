"""HTTP and HTTPS, on the session and with the options of fsspec's file system.

Requests are made here because that file system logs whole URLs, reports any failure to find a size as a
missing file, and does not check that the bytes which came are the range that was asked for.
"""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import numpy as np

from oocsolve.errors import require
from oocsolve.storage.address import Address
from oocsolve.storage.base import Access, Array, Tally
from oocsolve.storage.media.blob import Medium
from oocsolve.storage.media.remote import Fault, RemoteStore, Status, check_length, create, status_fault
from oocsolve.storage.media.store import check_limit

T = TypeVar("T")

# A server that has been silent this long is asked again. There is no limit on a transfer that is moving.
_SECONDS_TO_CONNECT = 10
_SECONDS_OF_SILENCE = 30
# A server that ignores Range sends the whole file for every read, which only a small file can afford.
_LARGEST_WITHOUT_RANGES = 4 << 20
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")


class HttpStore(RemoteStore):
    # Bodies are streamed into their destination, so the client holds at most what has just arrived.
    medium = Medium(remote=True, piece=4 << 20, copies=1, fixed=96 * 1024)

    def __init__(self, address: Address, access: Access) -> None:
        purpose = f"Reading {address.place}"
        aiohttp, fsspec = (require(module, "http", purpose) for module in ("aiohttp", "fsspec"))
        self._place = address.place
        self._base, mark, query = address.location.partition("?")
        self._query = mark + query
        options = dict(access.storage_options or {})
        self._files = create(self._place, lambda: fsspec.filesystem("http", **options))
        self._options = dict(self._files.kwargs)
        self._headers = {**self._options.pop("headers", {}), "Accept-Encoding": "identity"}
        if "timeout" not in options.get("client_kwargs", {}):
            patience = aiohttp.ClientTimeout(sock_connect=_SECONDS_TO_CONNECT, sock_read=_SECONDS_OF_SILENCE)
            self._options.setdefault("timeout", patience)
        self._session = create(self._place, lambda: fsspec.asyn.sync(self._files.loop, self._files.set_session))

    def children(self, prefix: str) -> None:
        return None

    def _status(self, key: str) -> Status | None:
        async def read(response: Any) -> Status:
            if response.status == 206:
                size = _range(response)[2]
                await response.read()  # An unread body would cost the connection.
            elif response.status == 416:
                size = 0
            elif (size := response.content_length) is None:
                # A page that is made on demand, such as a folder's listing, has no length.
                size = 0
            return Status(size, _version(response))

        # Not HEAD: a signed URL is good for one method only.
        return self._get(key, {"Range": "bytes=0-0"}, read)

    def _fetch(self, key: str, limit: int, tally: Tally) -> Array | None:
        async def read(response: Any) -> Array:
            if response.status != 200:
                raise status_fault(response.status)
            size = None if _is_encoded(response) else response.content_length
            check_limit(self.name(key), size or 0, limit)
            if size is not None:
                data = np.empty(size, np.uint8)
                await _receive(response, data, 0, tally)
                return data
            body = bytearray()
            try:
                while len(body) <= limit and (run := await response.content.readany()):
                    body += run
            finally:
                tally.read(len(body))
            return np.frombuffer(body, np.uint8)

        return self._get(key, {}, read)

    def _fetch_range(self, key: str, status: Status, out: Array, offset: int, tally: Tally) -> None:
        last = offset + out.size - 1

        async def read(response: Any) -> bool:
            if _is_encoded(response):
                raise Fault("the server compresses its answers, so a range of bytes cannot be trusted")
            ranged = response.status == 206
            first, end, size = _range(response) if ranged else (0, status.size - 1, response.content_length)
            if response.status == 416 or size not in (None, status.size) or _version(response) != status.version:
                raise Fault("it changed while it was being read. Wait for its writer to finish")
            if ranged and (first, end) != (offset, last):
                raise Fault("the server sent another range of bytes than was asked for", passing=True)
            if not ranged and status.size > max(out.size, _LARGEST_WITHOUT_RANGES):
                check_length(status.size, out.size)
            await _receive(response, out, offset - first, tally)
            return True

        if not self._get(key, {"Range": f"bytes={offset}-{last}"}, read):
            raise FileNotFoundError

    def _get(self, key: str, headers: dict[str, str], read: Callable[[Any], Awaitable[T]]) -> T | None:
        from urllib.parse import quote

        from fsspec.asyn import sync
        from yarl import URL

        text = (f"{self._base.rstrip('/')}/{quote(key)}" if key else self._base) + self._query
        # Quoting a signed URL afresh could change what was signed.
        url = URL(text, encoded="%" in text and text.isascii() and " " not in text)

        async def request() -> T | None:
            async with self._session.get(url, headers={**self._headers, **headers}, **self._options) as response:
                if response.status == 404:
                    return None
                if response.status not in (200, 206, 416):
                    raise status_fault(response.status)
                return await read(response)

        result: T | None = sync(self._files.loop, request)
        return result


async def _receive(response: Any, out: Array, skip: int, tally: Tally) -> None:
    """Put the body, from byte `skip`, into `out`. What arrives is counted even if the rest does not."""
    arrived = 0
    try:
        while run := await response.content.readany():
            low, high = max(arrived, skip), min(arrived + len(run), skip + out.size)
            if low < high:
                out[low - skip : high - skip] = np.frombuffer(run, np.uint8)[low - arrived : high - arrived]
            arrived += len(run)
            if arrived > skip + out.size + _LARGEST_WITHOUT_RANGES:
                break
    finally:
        tally.read(arrived)
    check_length(arrived if response.status == 206 else min(arrived - skip, out.size), out.size)


def _range(response: Any) -> tuple[int, int, int]:
    match = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
    if match is None:
        raise Fault("the server does not say which range of bytes it sent")
    return int(match[1]), int(match[2]), int(match[3])


def _version(response: Any) -> str:
    return str(response.headers.get("ETag") or response.headers.get("Last-Modified") or "")


def _is_encoded(response: Any) -> bool:
    return response.headers.get("Content-Encoding", "identity") not in ("identity", "")
