"""Reading over HTTP and HTTPS, with the session and the options of fsspec's HTTP file system.

Requests are made here because that file system logs whole URLs, reports any failure to find a size as a
missing file, and does not check that the bytes which came are the range that was asked for.
"""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import require
from oocsolve.storage.stores.address import Address
from oocsolve.storage.stores.blob import Transport
from oocsolve.storage.stores.faults import Fault, status_fault
from oocsolve.storage.stores.remote import CHANGED, RANGES_IGNORED, KeyStatus, RemoteStore, create_client
from oocsolve.storage.stores.store import check_limit

T = TypeVar("T")

# A request is retried when the server has been silent this long. A transfer that makes progress has no time limit.
_SECONDS_TO_CONNECT = 10
_SECONDS_OF_SILENCE = 30
# A server that ignores Range sends the whole file for every read, which is tolerable only up to this many bytes.
_LARGEST_WITHOUT_RANGES = 4 << 20
# The most bytes that a caching proxy may add to a range by rounding both of its ends to its own blocks.
_MOST_ROUNDING = 8 << 20
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+|\*)", re.IGNORECASE)
# HTML, XML and JSON begin with one of these characters, and no array format does.
_STARTS_OF_PAGES = (b"<", b"{", b"[")


class HttpStore(RemoteStore):
    """A store on an HTTP or HTTPS server."""

    # Bodies are streamed into their destination, so the client holds at most what has just arrived.
    transport = Transport(remote=True, piece=4 << 20, copies=1, fixed=96 * 1024)

    def __init__(self, address: Address, open_options: OpenOptions) -> None:
        purpose = f"Reading {address.place}"
        aiohttp, fsspec = (require(module, "http", purpose) for module in ("aiohttp", "fsspec"))
        self._place = address.place
        self._base, mark, query = address.location.partition("?")
        self._query = mark + query
        options = dict(open_options.storage_options or {})
        session_options = dict(options.get("client_kwargs") or {})
        # If the storage options choose a proxy, or a way to find one, the environment's proxy variables are ignored.
        chosen = {"proxy", "get_client", "trust_env", "request_class"} & {*options, *session_options}
        self._proxies_from_environment = not chosen
        if self._proxies_from_environment:
            from oocsolve.storage.stores.proxies import ProxiedRequest

            options["client_kwargs"] = {**session_options, "request_class": ProxiedRequest}
        self._files = create_client(self._place, lambda: fsspec.filesystem("http", **options))
        self._options = dict(self._files.kwargs)
        self._headers = {**self._options.pop("headers", {}), "Accept-Encoding": "identity"}
        if "timeout" not in session_options:
            patience = aiohttp.ClientTimeout(sock_connect=_SECONDS_TO_CONNECT, sock_read=_SECONDS_OF_SILENCE)
            self._options.setdefault("timeout", patience)
        self._session = create_client(self._place, lambda: fsspec.asyn.sync(self._files.loop, self._files.set_session))

    def children(self, prefix: str) -> None:
        return None

    def _status(self, key: str) -> KeyStatus | None:
        async def read(response: Any) -> KeyStatus:
            if response.status == 206:
                _, last, size = _range(response)
                if last == 0:
                    await response.read()  # The connection can be reused only once the body has been read.
            else:
                size = 0 if response.status == 416 else response.content_length
            return KeyStatus(size or 0, _version(response), size_known=size is not None)

        # GET is used instead of HEAD, because a signed URL is valid for one method only.
        return self._get(key, {"Range": "bytes=0-0"}, read)

    def _measure(self, key: str, counter: IOCounter) -> KeyStatus | None:
        """Find a size that the server did not state.

        If the server ignores ranges, count the bytes of the whole body. Otherwise, ask for the last byte.
        """

        async def read(response: Any) -> KeyStatus:
            empty = KeyStatus(0, _version(response))
            if response.status == 206:
                return replace(empty, size_known=False)
            size = 0
            try:
                while response.status == 200 and (run := await response.content.readany()):
                    # A page generated on demand, such as a folder's listing, is not a data file, so it counts as
                    # empty.
                    if not (key or size) and (_is_encoded(response) or run.lstrip().startswith(_STARTS_OF_PAGES)):
                        return empty
                    size += len(run)
                    if size > _LARGEST_WITHOUT_RANGES:
                        raise Fault(RANGES_IGNORED)
            finally:
                counter.read(size)
            return replace(empty, size=size)

        async def read_end(response: Any) -> KeyStatus:
            return KeyStatus(_range(response)[1] + 1, _version(response))

        status = self._get(key, {"Range": "bytes=0-0"}, read)
        return status if status is None or status.size_known else self._get(key, {"Range": "bytes=-1"}, read_end)

    def _fetch(self, key: str, limit: int, counter: IOCounter) -> Array | None:
        async def read(response: Any) -> Array:
            if response.status != 200:
                raise status_fault(response.status)
            size = None if _is_encoded(response) else response.content_length
            check_limit(self.name(key), size or 0, limit)
            if size is not None:
                data = np.empty(size, np.uint8)
                await _receive(response, size, data, 0, counter)
                return data
            body = bytearray()
            try:
                while len(body) <= limit and (run := await response.content.readany()):
                    body += run
            finally:
                counter.read(len(body))
            return np.frombuffer(body, np.uint8)

        return self._get(key, {}, read)

    def _fetch_range(self, key: str, status: KeyStatus, out: Array, offset: int, counter: IOCounter) -> int:
        async def read(response: Any) -> int:
            if _is_encoded(response):
                raise Fault("the server compresses its answers, so a range of bytes cannot be trusted")
            ranged = response.status == 206
            first, last, size = _range(response) if ranged else (0, status.size - 1, response.content_length)
            if response.status == 416 or size not in (None, status.size) or _version(response) != status.version:
                raise Fault(CHANGED)
            # A server may send fewer bytes than were asked for, and a cache may round the range outwards.
            if not first <= offset <= last:
                raise Fault("the server sent another range of bytes than was asked for", transient=True)
            length = last + 1 - first
            if length > (out.size + _MOST_ROUNDING if ranged else max(out.size, _LARGEST_WITHOUT_RANGES)):
                raise Fault(RANGES_IGNORED)
            part = out[: last + 1 - offset]
            await _receive(response, length, part, offset - first, counter)
            return part.size

        filled = self._get(key, {"Range": f"bytes={offset}-{offset + out.size - 1}"}, read)
        if filled is None:
            raise FileNotFoundError
        return filled

    def _route(self) -> str:
        from yarl import URL

        from oocsolve.storage.stores.proxies import describe_route

        if self._proxies_from_environment:
            with suppress(ValueError):
                return describe_route(URL(self._place))
        return ""

    def _get(self, key: str, headers: dict[str, str], read: Callable[[Any], Awaitable[T]]) -> T | None:
        """Make one GET request, and return what `read` makes of the response. None if the server answers 404."""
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
                    raise status_fault(response.status, response.headers)
                return await read(response)

        result: T | None = sync(self._files.loop, request)
        return result


async def _receive(response: Any, length: int, out: Array, skip: int, counter: IOCounter) -> None:
    """Receive a body of `length` bytes, and fill `out` from byte `skip` of it.

    The bytes that arrive are counted even if the transfer then fails.
    """
    arrived = 0
    try:
        while arrived <= length and (run := await response.content.readany()):
            low, high = max(arrived, skip), min(arrived + len(run), skip + out.size)
            if low < high:
                out[low - skip : high - skip] = np.frombuffer(run, np.uint8)[low - arrived : high - arrived]
            arrived += len(run)
    finally:
        counter.read(arrived)
    if arrived != length:
        raise Fault(f"{arrived} bytes came instead of {length}", transient=True)


def _range(response: Any) -> tuple[int, int, int | None]:
    """The offsets of the body's first and last bytes, and the size of the whole file if the server states it."""
    match = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
    if match is None:
        raise Fault("the server does not say which range of bytes it sent")
    return int(match[1]), int(match[2]), None if match[3] == "*" else int(match[3])


def _version(response: Any) -> str:
    return str(response.headers.get("ETag") or response.headers.get("Last-Modified") or "")


def _is_encoded(response: Any) -> bool:
    return response.headers.get("Content-Encoding", "identity") not in ("identity", "")
