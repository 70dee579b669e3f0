"""Object stores, and any other file system that fsspec knows."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar
from urllib.request import getproxies_environment

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import REMOTE_READS_IN_FLIGHT, OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError, require
from oocsolve.storage.stores.address import Address
from oocsolve.storage.stores.blob import Transport
from oocsolve.storage.stores.faults import Fault, is_refusal, s3_error_code
from oocsolve.storage.stores.remote import CHANGED, KeyStatus, RemoteStore, check_length, create_client

T = TypeVar("T")

# The module that each scheme needs, and the extra that installs it.
_BACK_ENDS = {"s3": ("s3fs", "s3"), "s3a": ("s3fs", "s3"), "gs": ("gcsfs", "gcs"), "gcs": ("gcsfs", "gcs")}
_VERSION_FIELDS = ("ETag", "etag", "generation", "mtime", "LastModified", "updated", "created")
# These file systems send every request over one connection, which threads must therefore use in turn.
_ONE_CONNECTION = ("ftp", "sftp", "ssh")
_turns = threading.Lock()


class BucketStore(RemoteStore):
    """A store in a cloud bucket, or in another remote file system that fsspec can reach."""

    # The client gathers a response body in pieces and then joins them, so it holds two copies.
    transport = Transport(remote=True, piece=4 << 20, copies=2, fixed=192 * 1024)

    def __init__(self, address: Address, open_options: OpenOptions) -> None:
        self._place = address.place
        scheme, _, rest = address.location.partition("://")
        module, extra = _BACK_ENDS.get(scheme.lower(), ("fsspec", "http"))
        require(module, extra, f"Reading {self._place}")
        import fsspec

        if scheme not in (*fsspec.available_protocols(), *fsspec.registry):
            raise InputError(f"{self._place} has a scheme that fsspec does not know. Use s3, gs, http or https.")
        options = dict(open_options.storage_options or {})
        if module != "fsspec":
            if self._place != f"{scheme}://{rest.partition('?')[0]}":
                raise InputError(f"Give the credentials for {self._place} as storage options, not in its URL.")
            # A listing that was cached before a write would hide new chunks.
            options.setdefault("use_listings_cache", False)
        if module == "s3fs":
            # botocore's own retries would multiply ours, and its default of ten connections would limit the reads in
            # flight.
            connections = 2 * (open_options.reads_in_flight or REMOTE_READS_IN_FLIGHT)
            defaults = {"max_pool_connections": connections, "retries": {"total_max_attempts": 1}}
            options["config_kwargs"] = {**defaults, **options.get("config_kwargs", {})}
        if module == "gcsfs" and {"http", "https"} & getproxies_environment().keys():
            # botocore reads the proxy variables by itself, and gcsfs only when it is told to.
            options["session_kwargs"] = {"trust_env": True, **(options.get("session_kwargs") or {})}
        self._scheme, self._module = scheme, module
        self._turn: AbstractContextManager[Any] = _turns if scheme in _ONE_CONNECTION else nullcontext()
        self._files, self._root = create_client(self._place, lambda: fsspec.core.url_to_fs(address.location, **options))
        if module == "s3fs":
            # s3fs has two nested retry loops of its own, which no option controls.
            self._files.retries = 1
        # fsspec hands out one instance again and again, with the listings and sizes that it has cached.
        self._retry("", self._files.invalidate_cache)

    def children(self, prefix: str) -> list[str] | None:
        def names() -> list[str] | None:
            path = self._path(prefix).rstrip("/")
            try:
                found = [entry.rstrip("/") for entry in self._files.ls(path, detail=False)]
            except FileNotFoundError:
                return []
            except (OSError, NotImplementedError) as error:
                if _cannot_list(error):
                    return None
                raise
            return sorted({entry.rpartition("/")[2] for entry in found if entry != path})

        return self._retry(prefix, names)

    def glob(self) -> list[str]:
        """The URLs that match this store's URL, taken as a glob pattern."""
        return [f"{self._scheme}://{path}" for path in self._retry("", lambda: self._files.glob(self._root))]

    def sizes(self) -> dict[str, int]:
        """The size of every file below this store's URL, by its key. Empty if the store cannot be listed."""

        def listed() -> dict[str, int]:
            try:
                found = self._files.find(top, detail=True)
            except (OSError, NotImplementedError) as error:
                if isinstance(error, FileNotFoundError) or _cannot_list(error):
                    return {}
                raise
            below = {path[len(top) + 1 :]: details for path, details in found.items() if path.startswith(top + "/")}
            return {key: int(details["size"]) for key, details in below.items() if key and not key.endswith("/")}

        top = self._root.rstrip("/")
        return self._retry("", listed)

    def _retry(self, key: str, request: Callable[[], T], counter: IOCounter | None = None) -> T:
        def in_turn() -> T:
            with self._turn:
                return request()

        return super()._retry(key, in_turn, counter)

    def _status(self, key: str) -> KeyStatus | None:
        try:
            details = self._files.info(self._path(key))
        except FileNotFoundError:
            return None
        return None if details["type"] == "directory" else _status_of(details)

    def _fetch(self, key: str, limit: int, counter: IOCounter) -> Array | None:
        try:
            # Asking for a range limits how much can arrive, and saves s3fs a request for the size.
            return self._cat(key, 0, limit + 1, counter)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
            # A missing bucket is an error. Only a missing key may be a chunk that the writer left out.
            if s3_error_code(error.__cause__) == "NoSuchBucket":
                raise Fault("its bucket does not exist. Check the URL") from None
            return None
        except Exception as error:
            if _is_beyond_the_end(error):
                return np.empty(0, np.uint8)
            raise

    def _fetch_range(self, key: str, status: KeyStatus, out: Array, offset: int, counter: IOCounter) -> int:
        fetch = self._cat_from_s3 if self._module == "s3fs" else self._cat_and_confirm
        try:
            data = fetch(key, status, offset, offset + out.size, counter)
        except Exception as error:
            if _is_beyond_the_end(error):  # The object has become shorter.
                raise Fault(CHANGED) from None
            raise
        check_length(data.size, out.size)
        out[:] = data
        return out.size

    def _cat(self, key: str, start: int, stop: int, counter: IOCounter) -> Array:
        data = self._files.cat_file(self._path(key), start=start, end=stop)
        counter.read(len(data))
        return np.frombuffer(data, np.uint8)

    def _cat_and_confirm(self, key: str, status: KeyStatus, start: int, stop: int, counter: IOCounter) -> Array:
        """Fetch a range, and then ask whether the object has been replaced, which `cat_file` does not tell."""
        from fsspec.asyn import sync

        data, files, path = self._cat(key, start, stop, counter), self._files, self._path(key)
        counter.read(0)
        # gcsfs's `info` would also list the bucket, which is slower and costs more.
        details = sync(files.loop, files._get_object, path) if self._module == "gcsfs" else files.info(path)
        if _status_of(details) != status:
            raise Fault(CHANGED)
        return data

    def _cat_from_s3(self, key: str, status: KeyStatus, start: int, stop: int, counter: IOCounter) -> Array:
        """Fetch a range from S3, unless the object has been replaced. s3fs's `cat_file` would discard the ETag."""
        from fsspec.asyn import sync

        bucket, name, version = self._files.split_path(self._path(key))
        request = {"Bucket": bucket, "Key": name, "Range": f"bytes={start}-{stop - 1}", **self._files.req_kw}

        async def fetch() -> bytes:
            response = await self._files._call_s3("get_object", **request, **{"VersionId": version} if version else {})
            try:
                if response.get("ETag") and response["ETag"].strip('"') != status.version.strip('"'):
                    raise Fault(CHANGED)
                return bytes(await response["Body"].read())
            finally:
                response["Body"].close()

        data = sync(self._files.loop, fetch)
        counter.read(len(data))
        return np.frombuffer(data, np.uint8)

    def _path(self, key: str) -> str:
        return f"{self._root.rstrip('/')}/{key}" if key else str(self._root)


def _status_of(details: dict[str, Any]) -> KeyStatus:
    version = next((str(details[field]) for field in _VERSION_FIELDS if details.get(field)), "")
    return KeyStatus(int(details["size"]), version)


def _cannot_list(error: Exception) -> bool:
    return isinstance(error, NotImplementedError) or is_refusal(error)


def _is_beyond_the_end(error: Exception) -> bool:
    """Whether s3fs or gcsfs says that a range starts after the last byte, as every range of an empty object does."""
    return s3_error_code(error.__cause__) == "InvalidRange" or getattr(error, "code", None) == 416
