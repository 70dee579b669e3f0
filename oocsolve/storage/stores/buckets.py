"""Object stores, and any other file system that fsspec knows."""

from __future__ import annotations

from urllib.request import getproxies_environment

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import REMOTE_READS_IN_FLIGHT, OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError, require
from oocsolve.storage.stores.address import Address
from oocsolve.storage.stores.blob import Transport
from oocsolve.storage.stores.faults import Fault, s3_error_code
from oocsolve.storage.stores.remote import CHANGED, KeyStatus, RemoteStore, check_length, create_client

# The module that each scheme needs, and the extra that installs it.
_BACK_ENDS = {"s3": ("s3fs", "s3"), "s3a": ("s3fs", "s3"), "gs": ("gcsfs", "gcs"), "gcs": ("gcsfs", "gcs")}
_VERSION_FIELDS = ("ETag", "etag", "generation", "mtime", "LastModified", "updated", "created")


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

        if scheme not in fsspec.available_protocols():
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
        self._scheme, self._is_s3 = scheme, module == "s3fs"
        self._files, self._root = create_client(self._place, lambda: fsspec.core.url_to_fs(address.location, **options))
        if module == "s3fs":
            # s3fs has two nested retry loops of its own, which no option controls.
            self._files.retries = 1

    def children(self, prefix: str) -> list[str] | None:
        def names() -> list[str] | None:
            path = self._path(prefix).rstrip("/")
            try:
                found = [entry.rstrip("/") for entry in self._files.ls(path, detail=False)]
            except FileNotFoundError:
                return []
            except (PermissionError, NotImplementedError):
                return None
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
            except (FileNotFoundError, PermissionError, NotImplementedError):
                return {}
            below = {path[len(top) + 1 :]: details for path, details in found.items() if path.startswith(top + "/")}
            return {key: int(details["size"]) for key, details in below.items() if key and not key.endswith("/")}

        top = self._root.rstrip("/")
        return self._retry("", listed)

    def _status(self, key: str) -> KeyStatus | None:
        try:
            details = self._files.info(self._path(key))
        except FileNotFoundError:
            return None
        if details["type"] == "directory":
            return None
        version = next((str(details[field]) for field in _VERSION_FIELDS if details.get(field)), "")
        return KeyStatus(int(details["size"]), version)

    def _fetch(self, key: str, limit: int, counter: IOCounter) -> Array | None:
        try:
            # Asking for a range limits how much can arrive, and saves s3fs a request for the size.
            return self._cat(key, 0, limit + 1, counter)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
            # A missing bucket is an error. Only a missing key may be a chunk that the writer left out.
            if s3_error_code(error.__cause__) == "NoSuchBucket":
                raise Fault("its bucket does not exist. Check the URL") from None
            return None
        except OSError as error:
            if s3_error_code(error.__cause__) == "InvalidRange":
                return np.empty(0, np.uint8)
            raise

    def _fetch_range(self, key: str, status: KeyStatus, out: Array, offset: int, counter: IOCounter) -> int:
        if self._is_s3:
            data = self._cat_unchanged(key, status, offset, offset + out.size, counter)
        else:
            data = self._cat(key, offset, offset + out.size, counter)
        check_length(data.size, out.size)
        out[:] = data
        return out.size

    def _cat(self, key: str, start: int, stop: int, counter: IOCounter) -> Array:
        data = self._files.cat_file(self._path(key), start=start, end=stop)
        counter.read(len(data))
        return np.frombuffer(data, np.uint8)

    def _cat_unchanged(self, key: str, status: KeyStatus, start: int, stop: int, counter: IOCounter) -> Array:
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

        try:
            data = sync(self._files.loop, fetch)
        except OSError as error:
            if s3_error_code(error.__cause__) == "InvalidRange":  # The object has become shorter.
                raise Fault(CHANGED) from None
            raise
        counter.read(len(data))
        return np.frombuffer(data, np.uint8)

    def _path(self, key: str) -> str:
        return f"{self._root.rstrip('/')}/{key}" if key else str(self._root)
